"""Two-sample tests along kernel witnesses."""
