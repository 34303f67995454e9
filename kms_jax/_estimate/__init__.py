"""The distance between two laws, from witnesses that are measured on rows they never saw."""
