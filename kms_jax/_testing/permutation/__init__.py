"""The permutation engine: which labellings are drawn, and how their statistics are compared."""
