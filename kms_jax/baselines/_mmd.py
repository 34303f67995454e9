"""The maximum mean discrepancy (Gretton et al., 2012)."""

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Batching
from kms_jax._arrays.samples import Samples
from kms_jax._boundary.inputs import Data
from kms_jax._distance.witness import make_witness
from kms_jax._kernels.embedding import embed
from kms_jax._kernels.kernels import Kernel, KernelLike, kernel_and_samples
from kms_jax._numerics.arithmetic import safe_root
from kms_jax._testing.permutation.engine import pool
from kms_jax._testing.result import TwoSampleResult, from_statistics
from kms_jax.baselines._common import run_divergence, run_test


def mmd(x: Data, y: Data, *, kernel: KernelLike = None) -> Array:
    """The biased estimate of MMD, not squared. The default kernel is that of `kms.distance`."""
    kernel, samples = kernel_and_samples(kernel, x, y)
    return run_divergence(_mmd, samples, kernel)


def _mmd(samples: Samples, kernel: Kernel) -> Array:
    embedding = embed(kernel, samples.pooled, None)
    x_weights, y_weights = samples.weights
    contrast = jnp.concatenate([x_weights, -y_weights])
    return embedding.unit * safe_root(embedding.squared_norm(contrast))


def mmd_test(
    x: Data,
    y: Data,
    *,
    key: Array,
    kernel: KernelLike = None,
    num_permutations: int = 499,
    alpha: ArrayLike = 0.05,
    mesh: Mesh | None = None,
) -> TwoSampleResult:
    """The permutation test of `mmd`. The arguments are those of `kms.two_sample_test`."""
    kernel, samples = kernel_and_samples(kernel, x, y, min_rows=2)
    return run_test(
        _test, samples, kernel, key=key, num_permutations=num_permutations, alpha=alpha, mesh=mesh
    )


def _test(
    samples: Samples, key: Array, kernel: Kernel, num_permutations: int, batching: Batching
) -> TwoSampleResult:
    rows, labellings = pool(key, samples, num_permutations, batching)
    embedding = embed(kernel, rows, None)
    squares = labellings.map(
        lambda labels: embedding.squared_norm(labellings.contrast(labels, rows))
    )
    expansion = embedding.expand(
        embedding.parameters(labellings.contrast(labellings.observed, rows))
    )
    witness = make_witness(embedding.kernel, expansion.points, expansion.coefficients, samples)
    return from_statistics(embedding.unit * safe_root(squares), witness)
