"""`compare_groups`, and how its result is shown."""
