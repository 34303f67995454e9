"""Checks users' arguments, and turns their samples into arrays of one float type."""
