"""Flags and printing of the `kms-jax` command."""
