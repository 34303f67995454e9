"""Optimal transport that knows nothing of kernels."""

from kms_jax.transport._line import wasserstein_1d

__all__ = ["wasserstein_1d"]
