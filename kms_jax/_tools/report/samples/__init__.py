"""How the result of `compare` is shown."""
