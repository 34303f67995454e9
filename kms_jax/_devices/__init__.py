"""Where a value lives: on the host, on a device or a mesh, or only in a trace."""
