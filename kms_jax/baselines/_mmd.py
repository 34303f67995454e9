"""The maximum mean discrepancy (Gretton et al., 2012)."""

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.samples import Samples
from kms_jax._compiling.programs import program
from kms_jax._distance.witness import as_witness
from kms_jax._inputs.samples import Data
from kms_jax._kernels.arguments import kernel_and_samples
from kms_jax._kernels.embedding import embed
from kms_jax._kernels.kernels import Kernel, KernelLike
from kms_jax._numerics.arithmetic import nan_unless, safe_root
from kms_jax._two_sample.permutation.engine import Permutations
from kms_jax._two_sample.permutation.pool import pool_samples
from kms_jax._two_sample.result import TwoSampleResult, from_statistics
from kms_jax.baselines._common import run_test


def mmd(x: Data, y: Data, *, kernel: KernelLike = None) -> Array:
    """`sqrt(mean k(x, x') + mean k(y, y') - 2 mean k(x, y))`, the biased estimate of MMD.

    The default kernel is that of `kms.distance`.
    """
    return _mmd(*kernel_and_samples(kernel, x, y))


@program("heavy")
def _mmd(kernel: Kernel, samples: Samples) -> Array:
    samples, valid = samples.sanitized()
    embedding = embed(kernel, samples.pooled)
    x_weights, y_weights = samples.weights
    contrast = jnp.concatenate([x_weights, -y_weights])
    value = embedding.unit * safe_root(embedding.squared_norm(contrast))
    return nan_unless(valid & kernel.is_valid(), value)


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
    return run_test(_test, samples, key, num_permutations, alpha, mesh, kernel)


def _test(
    samples: Samples, key: Array, permutations: Permutations, kernel: Kernel
) -> TwoSampleResult:
    pool = pool_samples(key, samples, permutations)
    embedding = embed(kernel, pool.rows)
    squares = pool.map(lambda labels: embedding.squared_norm(pool.contrast(labels)))
    function = embedding.normalized(embedding.parameters(pool.contrast(pool.design.observed)))
    witness = as_witness(embedding, function.parameters[:, None], samples)
    return from_statistics(embedding.unit * safe_root(squares), witness)
