"""The paper's six baselines: tests on the shared permutation engine, and plain divergences.

Every divergence is a distance, not its square, and is differentiable by both samples.
"""

from kms_jax.baselines._mean_embedding import mean_embedding_test
from kms_jax.baselines._mmd import mmd, mmd_test
from kms_jax.baselines._sinkhorn import sinkhorn_divergence, sinkhorn_test
from kms_jax.baselines._sliced import (
    generalized_sliced_test,
    generalized_sliced_wasserstein,
    max_sliced_test,
    max_sliced_wasserstein,
    sliced_test,
    sliced_wasserstein,
)

__all__ = [
    "generalized_sliced_test",
    "generalized_sliced_wasserstein",
    "max_sliced_test",
    "max_sliced_wasserstein",
    "mean_embedding_test",
    "mmd",
    "mmd_test",
    "sinkhorn_divergence",
    "sinkhorn_test",
    "sliced_test",
    "sliced_wasserstein",
]
