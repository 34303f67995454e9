"""How the result of `compare_groups` is shown."""
