"""Distances between rows, kernels, and the features that they give."""
