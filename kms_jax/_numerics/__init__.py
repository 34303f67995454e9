"""Arithmetic, sorting, sums and factorisations that are accurate and fast on every platform."""
