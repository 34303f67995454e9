"""`permutation_test`, for a statistic that the user wrote."""
