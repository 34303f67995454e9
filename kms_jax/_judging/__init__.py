"""Judges generative models: which of two is closer to the data, and whether one copies it."""
