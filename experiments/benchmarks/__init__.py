"""Benchmarks of the product. The paper's experiments are one folder up."""
