"""Exact optimal transport on the real line, where the best plan matches quantiles."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._arrays.samples import Matching, Samples, match_ranks
from kms_jax._compiling.programs import program
from kms_jax._inputs.checks import check_order
from kms_jax._inputs.samples import Data, as_samples
from kms_jax._numerics.arithmetic import nan_unless, rescale, safe_root
from kms_jax._numerics.ordering import argsort, unsort
from kms_jax._numerics.rounding import share_tolerance


def match_weighted_ranks(x_weights: Array, y_weights: Array) -> Matching:
    """The plan between two sorted samples with these weights. Its indices rise."""

    def cumulative(weights: Array) -> Array:
        # A parallel sum rounds unevenly. It must not fall, nor rise at a row without weight.
        sums = jnp.cumsum(weights)
        fixed = lax.stop_gradient(sums)
        sums += lax.cummax(jnp.where(weights > 0, fixed, 0)) - fixed
        return sums / sums[-1]

    x_levels, y_levels = cumulative(x_weights), cumulative(y_weights)
    merged = jnp.concatenate([x_levels, y_levels])
    order = argsort(merged)
    levels, is_x = merged[order], order < len(x_levels)
    mass = jnp.diff(levels, prepend=0)
    # A piece belongs to the first row of either sample whose level it has not passed.
    x_passed = jnp.cumsum(is_x, dtype=jnp.int32) - is_x
    y_passed = jnp.arange(len(order), dtype=jnp.int32) - x_passed
    x_index, y_index = (
        jnp.minimum(passed, jnp.argmax(sums))
        for passed, sums in ((x_passed, x_levels), (y_passed, y_levels))
    )
    # Levels that should coincide differ by rounding, and the p-th root would magnify the sliver.
    smaller_atom = jnp.minimum(x_weights[x_index], y_weights[y_index])
    sliver = (mass <= share_tolerance(levels)) & (mass < smaller_atom / 2)
    return Matching(x_index, y_index, jnp.where(sliver, 0, mass))


def match_counts(n: Array, m: Array, size: int, dtype: Any) -> Matching:
    """`match_ranks` for traced int32 counts, with pieces of no mass up to `size`."""
    pieces, total = jnp.arange(size, dtype=jnp.int32), n + m
    # Piece `k` starts after `(k + 1) n // (n + m)` rows of x. Such products overflow, but their
    # small differences are still exact.
    near = ((pieces + 1) * (n / total)).astype(jnp.int32)
    x_index = near + ((pieces + 1) * n - near * total) // total
    # In units of `1 / (n m)`, how far that row of x starts after its row of y.
    lead = x_index * total - pieces * n
    overlap = jnp.where(pieces < total - 1, jnp.minimum(lead + m, n) - jnp.maximum(lead, 0), 0)
    indices = jnp.minimum(x_index, n - 1), jnp.minimum(pieces - x_index, m - 1)
    return Matching(*indices, overlap.astype(dtype) / n / m)


def match_sorted(
    x_order: Array, y_order: Array, x_weights: Array | None, y_weights: Array | None, dtype: Any
) -> Matching:
    """The plan between two samples, once each is sorted into this order."""
    n, m = len(x_order), len(y_order)
    if x_weights is None and y_weights is None:
        return (
            Matching(None, None, jnp.full(n, 1 / n, dtype)) if n == m else match_ranks(n, m, dtype)
        )
    return match_weighted_ranks(
        jnp.full(n, 1 / n, dtype) if x_weights is None else x_weights[x_order],
        jnp.full(m, 1 / m, dtype) if y_weights is None else y_weights[y_order],
    )


def match(
    x: Array, y: Array, x_weights: Array | None = None, y_weights: Array | None = None
) -> Matching:
    """The optimal plan between two vectors."""
    x_order, y_order = argsort(x), argsort(y)
    x_rank, y_rank, mass = match_sorted(x_order, y_order, x_weights, y_weights, x.dtype)
    if x_rank is None:
        return Matching(x_order, y_order, mass)
    return Matching(x_order[x_rank], y_order[y_rank], mass)


def gap_norm(gaps: Array, mass: Array, p: float) -> Array:
    """`sum(mass * |gaps|**p) ** (1 / p)`, without overflow or underflow of the power."""
    sizes, largest = rescale(jnp.where(mass > 0, jnp.abs(gaps), 0))
    power = int(p) if p == int(p) else p
    return largest * safe_root(jnp.sum(mass * sizes**power), p)


def line_distance(
    x: Array, y: Array, p: float, x_weights: Array | None = None, y_weights: Array | None = None
) -> Array:
    """`wasserstein_1d` for vectors and normalised weights that are known to be good."""
    x_index, y_index, mass = match(x, y, x_weights, y_weights)
    return gap_norm(x[x_index] - y[y_index], mass, p)


def labelled_distance(sorted_values: Array, labels: Array, plan: Matching, p: float) -> Array:
    """The distance between the values labelled True and the rest, without sorting again.

    The plan's indices count through the first of these, and then on through the rest.
    """
    in_x, places = jnp.cumsum(labels, dtype=jnp.int32), jnp.arange(len(labels), dtype=jnp.int32)
    grouped = unsort(sorted_values, jnp.where(labels, in_x - 1, in_x[-1] + places - in_x))
    return gap_norm(grouped[plan.x_index] - grouped[plan.y_index], plan.mass, p)


def wasserstein_1d(
    x: Data, y: Data, *, p: float = 2, x_weights: Data | None = None, y_weights: Data | None = None
) -> Array:
    """The exact p-Wasserstein distance between two samples of numbers.

    Args:
        x: [n] values.
        y: [m] values.
        p: The order, at least 1.
        x_weights: [n] non-negative weights, which need not sum to 1. Uniform by default.
        y_weights: [m] likewise.

    >>> from kms_jax import transport
    >>> float(transport.wasserstein_1d([0, 1], [2, 3, 3, 2], p=1))
    2.0
    """
    samples = as_samples(x, y, x_weights, y_weights)
    if samples.x.shape[1] != 1:
        raise ValueError(f"x and y must have one column, but have {samples.x.shape[1]}.")
    return _wasserstein_1d(samples, p=check_order(p))


@program()
def _wasserstein_1d(samples: Samples, *, p: float) -> Array:
    samples, valid = samples.sanitized()
    x, y = samples.x[:, 0], samples.y[:, 0]
    return nan_unless(valid, line_distance(x, y, p, samples.x_weights, samples.y_weights))
