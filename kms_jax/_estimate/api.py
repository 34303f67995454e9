"""`estimate`: how far apart the distributions behind two samples are."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._boundary.checks import check_key, check_probability
from kms_jax._boundary.inputs import Data
from kms_jax._boundary.labels import label_codes
from kms_jax._boundary.padding import Padding, crop
from kms_jax._boundary.programs import program
from kms_jax._boundary.tracing import when_known
from kms_jax._estimate.errors import cluster_sums
from kms_jax._estimate.folds import NUM_FOLDS
from kms_jax._estimate.method import estimate_between
from kms_jax._estimate.result import Estimate
from kms_jax._kernels.embedding import choose_rank, embed_samples
from kms_jax._kernels.kernels import Kernel, KernelLike, ignores_zero_columns, kernel_and_samples
from kms_jax._numerics.arithmetic import nan_unless, no_derivative

_constant = no_derivative(
    "estimate has no derivative: train on kms.distance. To report an estimate from within a loss, "
    "pass its inputs through jax.lax.stop_gradient."
)


def estimate(
    x: Data,
    y: Data,
    *,
    key: Array,
    alpha: float = 0.05,
    kernel: KernelLike = None,
    rank: int | None = None,
    clusters: tuple[Data, Data] | None = None,
) -> Estimate:
    """Estimates the KMS distance of order 2 between the distributions that two samples came from.

    `distance` measures the samples themselves, which chance alone keeps apart by an amount that
    depends on their sizes. This has no such floor, comes with a confidence interval, and scores
    every row. It has no derivative.

    Args:
        x: [n, d] one sample, of at least 5 rows. A vector is one column, and further axes are
            flattened.
        y: [m, d] the other sample.
        key: Splits the rows into folds, and draws the starting points and landmarks.
        alpha: The interval should miss the distance at most this often.
        kernel: By default Gaussian, with the median distance between the pooled rows. Estimates
            can be compared only under one kernel: pass on the `kernel` of the first.
        rank: The number of landmarks of a low-rank kernel, as in `distance`.
        clusters: A label for each row of `x` and of `y`, where rows with one label are not
            independent, such as a patient's visits. A label may be in both samples, and each
            sample needs 5 labels. Every row still has the same weight.

    Raises:
        ValueError: On bad input. Under `jit`, bad values give NaN instead.

    >>> import jax, numpy as np, kms_jax as kms
    >>> x, y = np.random.default_rng(0).normal(size=(2, 500, 3))
    >>> found = kms.estimate(x, y + [0, 0, 2], key=jax.random.key(0), kernel=kms.Linear())
    >>> bool(1.5 < found.lower < 2 < found.upper < 2.5)
    True
    """
    kernel, samples = kernel_and_samples(kernel, x, y)
    check_probability("alpha", alpha)
    key, rank, (n, m) = check_key(key), choose_rank(sum(samples.sizes), rank), samples.sizes
    codes = np.arange(n + m, dtype=np.int32)
    if clusters is not None:
        codes = label_codes("clusters", clusters, (n, m))
    for name, part in (("x", codes[:n]), ("y", codes[n:])):
        _check_enough(name, part, "rows" if clusters is None else "clusters")
    padding = Padding(samples, kernel, key, alpha, codes, columns=ignores_zero_columns(kernel))
    found = _estimate(padding.samples, kernel, alpha, padding.pad_codes(codes), key, rank=rank)
    return replace(found, x_scores=crop(found.x_scores, n), y_scores=crop(found.y_scores, m))


def _check_enough(name: str, codes: Any, units: str) -> None:
    count = when_known(lambda known: len(np.unique(known)), codes) or len(codes)
    if count < NUM_FOLDS:
        raise ValueError(
            f"{name} is too small for an estimate: it needs {NUM_FOLDS} {units}, one to hold out "
            f"in each fold, but has {count}."
        )


def checked_estimate(
    samples: Samples, kernel: Kernel, alpha: Array, clusters: Array, key: Array, *, rank: int | None
) -> Estimate:
    """The work of `estimate`. Bad values give NaN."""
    samples, kernel, alpha = _constant((samples, kernel, alpha))
    samples, valid = samples.sanitized()
    alpha, (n, m) = jnp.asarray(alpha, samples.x.dtype), samples.sizes
    embed_key, key = jax.random.split(key)
    embedding, _ = embed_samples(samples, kernel, embed_key, rank)
    found = estimate_between(embedding, samples, clusters, key, alpha)
    for weights, ends in zip(samples.weights, ((0, m), (n, 0)), strict=True):
        valid &= jnp.count_nonzero(cluster_sums(jnp.pad(weights, ends), clusters)) >= NUM_FOLDS
    valid &= kernel.is_valid() & (alpha > 0) & (alpha < 1) & jnp.isfinite(found.value)
    return nan_unless(valid, found)


_estimate = program(checked_estimate)
