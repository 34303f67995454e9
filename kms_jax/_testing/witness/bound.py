"""The test of the paper's Theorem 3.2, which compares the distance with a critical value."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kms_jax._arrays.samples import Samples
from kms_jax._boundary.checks import (
    check_at_least_one,
    check_order,
    check_positive,
    check_probability,
)
from kms_jax._boundary.tracing import when_known
from kms_jax._distance.effort import Ascent
from kms_jax._distance.search import search
from kms_jax._kernels.embedding import embed_samples
from kms_jax._kernels.kernels import Radial
from kms_jax._numerics.arithmetic import nan_unless, safe_divide, safe_root
from kms_jax._testing.result import TwoSampleResult
from kms_jax._testing.settings import Settings


def critical_value(
    n: ArrayLike,
    alpha: ArrayLike = 0.05,
    p: float = 2,
    *,
    constant: ArrayLike = 1.0,
    kernel_bound: ArrayLike = 1.0,
) -> Array:
    """The paper's `Delta(n, alpha) = 4 A (C + 4 sqrt(log(2 / alpha)))**(1/p) n**(-1/(2p))`.

    Two samples of `n` rows from one source are further apart with probability at most `alpha`.

    Args:
        n: The size of each sample.
        alpha: The level.
        p: The order of the distance.
        constant: `C`, of which the paper shows only that it exists and is at least 1.
        kernel_bound: `A`, a bound on `sqrt(kernel(z, z))`. It is 1 for every radial kernel.

    >>> import kms_jax as kms
    >>> round(float(kms.critical_value(10_000, 0.05, 2)), 3)
    1.179
    """
    check_at_least_one("n", n)
    check_probability("alpha", alpha)
    check_at_least_one("constant", constant)
    check_positive("kernel_bound", kernel_bound)
    n, alpha, constant, bound = (jnp.asarray(a, float) for a in (n, alpha, constant, kernel_bound))
    deviation = (constant + 4 * jnp.sqrt(jnp.log(2 / alpha))) / jnp.sqrt(n)
    valid = (n >= 1) & (alpha > 0) & (alpha < 1) & (constant >= 1) & (bound > 0)
    return nan_unless(valid, 4 * bound * deviation ** (1 / check_order(p)))


def check_can_reject(sizes: tuple[int, int], settings: Settings) -> None:
    """No two samples are further apart than `2 A`, or under a radial kernel `sqrt(2)`."""
    p, farthest = settings.p, 2**0.5 if isinstance(settings.kernel, Radial) else 2

    def check(alpha: float, constant: float) -> None:
        scale = 4 * (constant + 4 * math.sqrt(math.log(2 / alpha))) ** (1 / p) / farthest
        if scale * sum(size ** (-0.5 / p) for size in sizes) / 2 >= 1:
            raise ValueError(
                f'method="bound" cannot reject with {sizes[0]:,} and {sizes[1]:,} rows, however '
                f"far apart they are: it needs {math.ceil(scale ** (2 * p)):,} in each sample. "
                "Take the default method."
            )

    when_known(check, settings.alpha, settings.constant)


def bound_test(samples: Samples, settings: Settings) -> TwoSampleResult:
    kernel, key, p, constant = settings.kernel, settings.key, settings.p, settings.constant
    embedding, _ = embed_samples(samples, kernel, key, settings.rank)
    found = search(embedding, samples, key, p, Ascent()).as_distance(embedding, samples)
    value, witness = found.value, found.witness
    rows, are_present = samples.pooled, [weights > 0 for weights in samples.weights]
    if kernel.ignores_origin:
        rows -= rows.mean(axis=0, where=jnp.concatenate(are_present)[:, None])
    kernel_bound = safe_root(witness.kernel.diagonal(rows).max())
    # Each sample adds half of its own critical value. Solved for alpha, that gives the p-value.
    rates = sum(is_present.sum(dtype=rows.dtype) ** (-0.5 / p) for is_present in are_present)
    deviation = safe_divide(value, 2 * kernel_bound * rates) ** p
    excess = jnp.maximum(deviation - jnp.asarray(constant, deviation.dtype), 0)
    pvalue = nan_unless(jnp.asarray(constant) >= 1, jnp.minimum(2 * jnp.exp(-(excess**2) / 16), 1))
    no_null = jnp.zeros(0, pvalue.dtype)
    return TwoSampleResult(value, pvalue, jnp.array(False), no_null, witness)
