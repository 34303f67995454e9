"""What runs on the host, around the method: files, tables, reports, streams and commands."""
