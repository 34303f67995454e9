"""The estimate, by cross-fitting, between embedded samples. docs/estimate.md derives the formulas.

value = sqrt(fitted distance * held-out distance - its standard error^2)
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._distance.ascent import assess
from kms_jax._estimate import folds
from kms_jax._estimate.bracket import Bracket, bracket, in_units, squared_mmd
from kms_jax._estimate.errors import error_of_difference, inverse_counts, student_quantile
from kms_jax._estimate.interval import distance_of_all, lower_end, spread_of, upper_end
from kms_jax._estimate.potential import local_contrast, potential
from kms_jax._estimate.proof import proved_lower
from kms_jax._estimate.result import Estimate
from kms_jax._kernels.embedding import Embedding, LowRank
from kms_jax._numerics.arithmetic import length, matmul, safe_divide, safe_root


class _Fit(NamedTuple):
    """The witnesses that were fitted without one fold. Every array has a last axis over them."""

    # On the rows that they were fitted to.
    distances: Array
    # [rows] the potentials, and the coefficients of each search's last direction.
    potentials: Array
    residuals: Array
    # [rows] the potentials above their mean on the other sample, and one score from all of them.
    parts: Array
    scores: Array


def _fit(embedding: Embedding, samples: Samples, kept: Array, key: Array, count: int) -> _Fit:
    objective, (n, m) = folds.objective_on(samples, kept), samples.sizes
    functions = folds.fit(embedding, objective, key, (n, m), count)
    distances, residuals = assess(embedding, objective, functions)
    heights = jax.vmap(functools.partial(potential, objective), 1, 1)(functions.values, residuals)
    # Along a function that is only rounding, no row stands out.
    heights *= distances > 0
    x_mean, y_mean = matmul(objective.weights, heights)
    parts = jnp.concatenate([heights[:n] - y_mean, x_mean - heights[n:]])
    scores = parts[:, 0]
    if count > 1:
        # A sum of potentials would hide a row that is typical along most witnesses. Their span
        # shows a faint difference best, and the whole space one that is too small to get a witness.
        values = functions.values * (distances > 0)
        span = LowRank(embedding.kernel, values, unit=jnp.ones(()), errors=jnp.zeros(count))
        signs = jnp.where(jnp.arange(n + m) < n, 1, -1)
        each = (signs * local_contrast(own, objective, key, (n, m)) for own in (span, embedding))
        scores = jnp.maximum(*each)
    return _Fit(distances, heights, residuals, parts, scores)


def _held_out_scores(potentials: Array, fitted: Array, of_rows: Array, weights: Array) -> Array:
    """[rows, k] scores whose difference of means is the held-out distance.

    It is a weighted mean of the differences within the folds, and so has mean 0 under the null.
    """
    # Each sample counts by the rows that it is worth.
    precisions = matmul(1 / jnp.sum(weights**2, axis=1), weights)
    members = (of_rows == jnp.arange(folds.NUM_FOLDS)[:, None]) * precisions
    averages = safe_divide(members, members.sum(axis=1, keepdims=True))
    scores = potentials - matmul(averages, potentials)[of_rows]
    scores *= safe_divide(fitted, fitted.mean(axis=0))[of_rows]
    # Where clusters make the folds uneven, centring each takes part of the difference with it.
    in_x = (weights[0] > 0).astype(weights.dtype)
    kept = jnp.sum((weights[0] - weights[1]) * (in_x - matmul(averages, in_x)[of_rows]))
    return safe_divide(scores, kept)


def _with_columns(array: Array, count: int) -> Array:
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count - array.shape[-1])])


def estimate_between(
    embedding: Embedding,
    samples: Samples,
    clusters: Array,
    key: Array,
    alpha: Array,
    num_witnesses: int,
    of_rows: Array,
    proved: bool,
) -> tuple[Estimate, Bracket]:
    """The estimate, and what it takes to compare it with another.

    `clusters` has a code for each pooled row, which is below their number, and `of_rows` its fold.
    """
    (fit_key, upper_key), n = jax.random.split(key), len(samples.x)
    count = min(num_witnesses, embedding.dimension)
    without = jax.vmap(lambda fold: _fit(embedding, samples, of_rows != fold, fit_key, count))
    fits, objective = without(jnp.arange(folds.NUM_FOLDS)), folds.objective_on(samples, True)
    potentials, parts, scores = (
        own[of_rows, jnp.arange(len(of_rows))] for own in (fits.potentials, fits.parts, fits.scores)
    )
    weights = objective.weights
    columns, fitted = (
        _held_out_scores(potentials, fits.distances, of_rows, weights),
        fits.distances.mean(axis=0),
    )
    # The first column is along all witnesses. Each of the others takes its share of the error.
    tails = alpha[None] / 2
    if count > 1:
        columns = jnp.column_stack([matmul(columns, safe_divide(fitted, length(fitted))), columns])
        tails = jnp.append(tails, jnp.full(count, alpha / 2 / count))
    held_out = matmul(objective.contrast, columns)
    errors = jax.vmap(error_of_difference, (1, None, None))(columns, weights, clusters)
    # Centring each fold has used up a degree of freedom.
    num_rows = jnp.sum(weights > 0).astype(weights.dtype)
    standard = errors.if_alike * jnp.sqrt((num_rows - 1) / (num_rows - folds.NUM_FOLDS))
    quantiles = jax.vmap(student_quantile)(tails, errors.freedom)
    inverse_count = inverse_counts(weights, clusters).sum()
    unseen = -jnp.log(alpha) * inverse_count

    values = safe_root(fitted * held_out[-count:] - standard[-count:] ** 2)
    lowers = lower_end(held_out, quantiles * standard, unseen)
    if proved:
        lowers = proved_lower(embedding, samples, of_rows, fit_key, tails, count)
    distance, error = distance_of_all(embedding, samples, clusters, fits.residuals, upper_key)
    # With ties, the potentials of one plan can miss a move that a few other rows would bring.
    error = error._replace(if_alike=jnp.maximum(error.standard, length(fitted) * standard[0]))
    spread = spread_of(embedding, samples, upper_key)
    upper = upper_end(embedding, spread, distance, error, quantiles[0], unseen, alpha)

    values *= jnp.where(length(values) > upper, upper / length(values), 1)
    value, each = jnp.minimum(length(values), upper), jnp.clip(lowers[-count:], 0, values)
    ends = value, jnp.minimum(jnp.maximum(lowers[0], length(each)), value), upper
    value, lower, upper, values, each, scores, parts = (
        embedding.unit * own for own in (*ends, values, each, scores, parts)
    )
    found = Estimate(value, lower, upper, scores[:n], scores[n:], embedding.kernel)
    if num_witnesses > 1:
        # The kernel has no room for further witnesses.
        spare = functools.partial(_with_columns, count=num_witnesses)
        both = spare(parts[:n]), spare(parts[n:])
        found = replace(found, _values=spare(values), _lowers=spare(each), _parts=both)
    mmd = squared_mmd(embedding, weights, of_rows)
    bounds = bracket(held_out[0], mmd, distance, error, spread, inverse_count)
    return found, in_units(bounds, embedding.unit)
