"""Passes over chunks of terms, which take a step of many searches at once without a sort.

One pass counts the functions' values in bins, between which the plan is found. The next adds up the
gradient, in which each row takes its bin's residual. Arrays have the axes [folds + 1, starts]: a
search without each fold, and then one on all rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._compiling.programs import program
from kms_jax._estimate.folds import NUM_FOLDS
from kms_jax._numerics.arithmetic import matmul, safe_divide
from kms_jax._numerics.segments import sum_by
from kms_jax.transport._line import gap_norm, match_weighted_ranks

# Bins are even in `z / (1 + |z|)`, where the pool's rows have `z` from -1 to 1. So they hold any
# value, and in the middle are about 0.007 standard deviations wide. Their number is odd, so that
# neither end of the pool lies on an edge, where rounding would choose its bin.
_BINS = 1023
_CENTRES = (lambda t: t / (1 - abs(t)))((2 * np.arange(_BINS) + 1) / _BINS - 1)


def times(matrix: Array, array: Array) -> Array:
    return matmul(matrix, array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])


def _values(terms: Array, coefficients: Array) -> Array:
    """[..., rows], as a TPU would pad a short last axis, and undo that in megabytes of code."""
    return jnp.moveaxis(times(terms, coefficients), 0, -1)


class Binned(NamedTuple):
    # [terms, ...] functions' coefficients; then the value at `z = 0`, and the rise to `z = 1`.
    coefficients: Array
    middle: Array
    reach: Array

    def bins(self, terms: Array, weights: Array) -> Array:
        """[..., rows] each value's bin, counted on through both samples and all searches."""
        values = _values(terms, self.coefficients)
        z = safe_divide(values - self.middle[..., None], self.reach[..., None])
        own = jnp.clip(((z / (1 + abs(z)) + 1) * (_BINS / 2)).astype(jnp.int32), 0, _BINS - 1)
        searches = jnp.arange(self.reach.size, dtype=jnp.int32).reshape(*self.reach.shape, 1)
        return own + _BINS * (2 * searches + (weights < 0))


def kept(weights: Array, of_rows: Array) -> Array:
    """[folds + 1, 1, rows] each row's weight in each search."""
    return jnp.abs(weights) * (of_rows != jnp.arange(NUM_FOLDS + 1)[:, None, None])


def _summed(residuals: Array, terms: Array) -> Array:
    return matmul(residuals.reshape(-1, len(terms)), terms)


@program("heavy")
def fold_sums(terms: Array, weights: Array, of_rows: Array, *, rank: int) -> tuple[Array, ...]:
    """[2 * folds, ...] weighted sums of the terms, the bells' cubes and 1, in x and then in y."""
    is_member = of_rows + NUM_FOLDS * (weights < 0) == jnp.arange(2 * NUM_FOLDS)[:, None]
    members = jnp.abs(weights) * is_member
    cubes = terms[:, :rank] ** 3
    return matmul(members, terms), matmul(members, cubes), members.sum(axis=1, keepdims=True)


@program("heavy")
def covariance_change(
    terms: Array, weights: Array, of_rows: Array, coefficients: Array, means: Array, totals: Array
) -> Array:
    """That of x less that of y, applied to functions with these [2, ..., 1] means and weights."""
    in_x = weights > 0
    deviations = _values(terms, coefficients) - jnp.where(in_x, means[0], means[1])
    residuals = kept(weights, of_rows) * deviations / jnp.where(in_x, totals[0], -totals[1])
    return _summed(residuals, terms)


@program("heavy")
def count(terms: Array, weights: Array, of_rows: Array, functions: Binned) -> Array:
    bins = functions.bins(terms, weights)
    each = jnp.broadcast_to(kept(weights, of_rows), bins.shape)
    return sum_by(each.ravel(), bins.ravel(), functions.reach.size * 2 * _BINS)


@program()
def plan(counts: Array, reach: Array) -> tuple[Array, Array]:
    """Each search's distance, and [bins, ...] residuals: a bin's move over its sample's weight."""

    def moves(sides: Array) -> tuple[Array, Array]:
        x_index, y_index, mass = match_weighted_ranks(*sides)
        gaps = jnp.subtract(*jnp.asarray(_CENTRES, mass.dtype)[jnp.stack([x_index, y_index])])
        index = jnp.concatenate([x_index, _BINS + y_index])
        sums = sum_by(jnp.concatenate([mass * gaps, -mass * gaps]), index, 2 * _BINS)
        return gap_norm(gaps, mass, 2), safe_divide(sums, sides.ravel())

    distances, residuals = jax.vmap(moves)(counts.reshape(-1, 2, _BINS))
    return reach * distances.reshape(reach.shape), residuals.T.reshape(-1, *reach.shape)


@program("heavy")
def gradient(
    terms: Array, weights: Array, of_rows: Array, functions: Binned, residuals: Array
) -> Array:
    of_bins = jnp.moveaxis(residuals, 0, -1).ravel()[functions.bins(terms, weights)]
    return _summed(kept(weights, of_rows) * of_bins, terms)


@program()
def evaluate(terms: Array, _: Array, __: Array, coefficients: Array) -> Array:
    return matmul(terms, coefficients)
