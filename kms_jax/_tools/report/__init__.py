"""What `compare` shows: text, plots and HTML."""
