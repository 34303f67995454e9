"""The estimate and its interval, between embedded samples. docs/estimate.md gives the reasons."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.samples import Samples
from kms_jax._distance.ascent import climb
from kms_jax._distance.effort import schedule
from kms_jax._distance.starts import draw_starts
from kms_jax._estimate import folds
from kms_jax._estimate.errors import (
    cluster_sums,
    error_of_difference,
    inverse_counts,
    student_quantile,
)
from kms_jax._estimate.potential import kantorovich, potential
from kms_jax._estimate.result import Estimate
from kms_jax._kernels.embedding import Embedding
from kms_jax._kernels.kernels import Radial
from kms_jax._numerics.arithmetic import matmul, normal, safe_divide, safe_root
from kms_jax._numerics.ordering import sort

# Each pair of folds meets twice, as either is held out in turn. Near the null that doubles the
# variance, which would be a factor of 1.41; away from it, it adds nothing.
_OVERLAP = 1.35
# The root of noise is above 0 on average, so this many variances come off the square first.
_NOISE = 1.25
# A share `log(1 / alpha) / n` of rows can go unseen. It is taken to lie this much of the rows'
# mean squared radius away, which keeps `upper` below twice the samples' distance under the null.
_UNSEEN_REACH = 0.9
# The search on all rows starts from the folds' witnesses too, and so needs few steps.
_FRESH_STARTS, _STEPS = 3, 24


class _Folds(NamedTuple):
    # [rows] each one's fold.
    of_rows: Array
    # [folds] the distance on the rows that each witness was fitted to.
    fitted: Array
    # [folds, rows] the potentials, and the coefficients of each search's last direction.
    potentials: Array
    residuals: Array
    # [folds, 2] the potentials' means on the fitted rows of x and of y.
    means: Array

    @property
    def held_out(self) -> Array:
        """[rows] each one's potential, under the witness that was not fitted to it."""
        return jnp.take_along_axis(self.potentials, self.of_rows[None], axis=0)[0]


def _fit_folds(embedding: Embedding, samples: Samples, clusters: Array, key: Array) -> _Folds:
    fold_key, start_key = jax.random.split(key)
    of_rows = folds.assign_folds(fold_key, samples, clusters)

    def without(fold: Array) -> tuple[Array, ...]:
        objective = folds.objective_on(samples, of_rows != fold)
        values = folds.fit(embedding, objective, start_key, samples.sizes)
        fitted, residuals = objective(values)
        heights = potential(objective, values, residuals)
        means = matmul(jnp.stack([objective.x_weights, objective.y_weights]), heights)
        return fitted, heights, residuals, means

    return _Folds(of_rows, *jax.vmap(without)(jnp.arange(folds.NUM_FOLDS)))


def _held_out_scores(found: _Folds, weights: Array) -> Array:
    """[rows] scores whose difference of means is the held-out distance.

    It is a weighted mean of the differences within the folds, and so has mean 0 under the null.
    """
    present = (weights.sum(axis=0) > 0).astype(weights.dtype)
    members = (found.of_rows == jnp.arange(folds.NUM_FOLDS)[:, None]) * present
    averages = safe_divide(members, members.sum(axis=1, keepdims=True))
    scores = found.held_out - matmul(averages, found.held_out)[found.of_rows]
    scores *= safe_divide(found.fitted, found.fitted.mean())[found.of_rows]
    # Where clusters make the folds uneven, centring each takes part of the difference with it.
    in_x = (weights[0] > 0).astype(weights.dtype)
    kept = jnp.sum((weights[0] - weights[1]) * (in_x - matmul(averages, in_x)[found.of_rows]))
    return safe_divide(scores, kept)


def _squared_radius(embedding: Embedding, samples: Samples, key: Array) -> Array:
    """Half the mean squared distance between two rows that are not equal, as the kernel sees it."""
    rows, present = samples.pooled, jnp.concatenate(samples.weights) > 0
    weights = (present / present.sum()).astype(rows.dtype)
    marks = jnp.sum(rows * normal(key, rows.shape[1:], rows.dtype), axis=1)
    marks, order = sort(marks)
    runs = jnp.pad(jnp.cumsum(jnp.diff(marks) != 0, dtype=jnp.int32), (1, 0))
    shares = cluster_sums(present[order].astype(jnp.int32), runs) / present.sum()
    unequal = jnp.sum(shares * (1 - shares)).astype(rows.dtype)
    # If all rows are equal, only a bounded kernel limits how far an unseen one could be.
    unknown = 1 if isinstance(embedding.kernel, Radial) else jnp.inf
    return jnp.where(unequal > 0, safe_divide(embedding.variance(weights), unequal), unknown)


def estimate_between(
    embedding: Embedding, samples: Samples, clusters: Array, key: Array, alpha: Array
) -> Estimate:
    """`clusters` has a code for each pooled row, which is below their number."""
    fold_key, start_key, mark_key = jax.random.split(key, 3)
    sizes = samples.sizes
    found = _fit_folds(embedding, samples, clusters, fold_key)
    objective = folds.objective_on(samples, True)
    weights = jnp.stack([objective.x_weights, objective.y_weights])

    scores, fitted = _held_out_scores(found, weights), found.fitted.mean()
    held_out = jnp.sum(objective.contrast * scores)
    _, error, freedom = error_of_difference(scores, weights, clusters)
    # Centring each fold has used up a degree of freedom.
    num_rows = jnp.sum(weights > 0).astype(error.dtype)
    error *= jnp.sqrt((num_rows - 1) / (num_rows - folds.NUM_FOLDS))
    quantile = student_quantile(alpha / 2, freedom)

    starts = draw_starts(start_key, objective, _FRESH_STARTS, sizes)
    starts = jnp.concatenate([found.residuals[..., None], starts])
    best = climb(embedding, objective, starts, schedule(starts, _STEPS, sizes))
    distance, potentials = kantorovich(objective, embedding.values(best.best_parameters[:, 0]))
    # With ties, the potentials of one plan can miss a move that a few other rows would bring.
    seen = jnp.maximum(error_of_difference(potentials, weights, clusters).standard, fitted * error)
    unseen_share = -jnp.log(alpha) * inverse_counts(weights, clusters).sum()
    unseen = _UNSEEN_REACH * unseen_share * _squared_radius(embedding, samples, mark_key)

    upper = safe_root(distance**2 + jnp.hypot(quantile * seen, unseen))
    value = jnp.minimum(safe_root(fitted * held_out - _NOISE * error**2), upper)
    lower = jnp.clip(held_out - _OVERLAP * quantile * error, 0, value)
    x_mean, y_mean = found.means[found.of_rows].T
    parts = (found.held_out - y_mean)[: sizes[0]], (x_mean - found.held_out)[sizes[0] :]
    value, lower, upper, x_scores, y_scores = (
        embedding.unit * part for part in (value, lower, upper, *parts)
    )
    return Estimate(value, lower, upper, x_scores, y_scores, embedding.kernel)
