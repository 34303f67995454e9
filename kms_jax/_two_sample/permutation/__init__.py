"""The permutation engine: which permutations are drawn, and how their statistics are compared."""
