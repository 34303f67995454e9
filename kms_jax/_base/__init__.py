"""Arrays, arguments and devices."""
