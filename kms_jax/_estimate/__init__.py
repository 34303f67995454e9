"""The distance between distributions, from witnesses that are measured on rows they never saw."""
