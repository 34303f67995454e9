"""Turns a witness's values into scores, whose difference of means is the distance along it.

The distance is not a mean, so rows that were held out would show it with a noise floor of their
own. But it is the difference of the means of a *potential*: the function of the values whose slope
is how far the plan moves the mass that passes there. Fitted on some rows, that can be averaged over
others.
"""

import jax.numpy as jnp
from jax import Array

from kms_jax._distance.objective import Objective
from kms_jax._kernels.embedding import Embedding, choose_landmarks, variance
from kms_jax._kernels.nystrom import BLOCK_ROWS
from kms_jax._numerics.arithmetic import (
    epsilon,
    map_blocks,
    matmul,
    safe_divide,
)
from kms_jax._numerics.ordering import sort, unsort
from kms_jax.transport._line import gap_norm

# So many rows of either sample stand for its density, which keeps the cost linear in the rows.
_ANCHORS = 512


def potential(objective: Objective, values: Array, residuals: Array) -> Array:
    """The potential at all rows, up to a constant. `residuals` are the objective's at `values`.

    The slope is relative to the distance, so it is 1 throughout for a plain shift.
    """
    ordered, order = sort(values)
    # Through each gap between neighbours: the mass that passes, and that mass times its journey.
    mass, work = (jnp.cumsum(part[order])[:-1] for part in (objective.contrast, residuals))
    passes = jnp.abs(mass) > 8 * epsilon(mass)
    slopes = jnp.where(passes, work / jnp.where(passes, mass, 1), 0)
    # Beyond the fitted rows the slope stays, so that a row further out has a higher score.
    first, last = jnp.argmax(passes), len(passes) - 1 - jnp.argmax(passes[::-1])
    slopes = slopes[jnp.clip(jnp.arange(len(slopes)), first, last)]
    heights = jnp.pad(jnp.cumsum(slopes * jnp.diff(ordered)), (1, 0))
    return unsort(heights, order)


def kantorovich(objective: Objective, values: Array) -> tuple[Array, Array]:
    """The distance, and scores whose difference of means moves as its square does.

    They are Kantorovich's two potentials, of which that on y is negated. Along the plan the two add
    up to the squared gap, which fixes each step of theirs.
    """
    coupling = objective.couple(values)
    (x, y), mass = coupling.ends, coupling.plan.mass
    gaps = x - y
    steps = (jnp.diff(ends) * (gaps[1:] + gaps[:-1]) for ends in (x, y))
    scores = coupling.to_rows(*(mass * jnp.pad(jnp.cumsum(step), (1, 0)) for step in steps))
    return gap_norm(gaps, mass, 2), safe_divide(scores, objective.x_weights + objective.y_weights)


def local_contrast(
    embedding: Embedding, objective: Objective, key: Array, sizes: tuple[int, int]
) -> Array:
    """[rows] `(p - q) / (p + q)`, for the densities of x and of y in the embedding."""
    weights = objective.x_weights, objective.y_weights
    # A third of the rows' spread: narrow enough for a mode, and wide enough to hold many anchors.
    squared_width = variance(embedding, (weights[0] + weights[1]) / 2) / 8
    anchors = [choose_landmarks(key, sizes, min(_ANCHORS, sum(sizes)), own > 0) for own in weights]

    def density(places: Array, own: Array, mass: Array) -> Array:
        # A heavy tail keeps a row that is far from both samples nearer to one of them.
        nearness = (1 + safe_divide(embedding.squared_distances(places, own), squared_width)) ** -3
        return matmul(nearness, mass[own] / mass[own].sum())

    def contrast(places: Array) -> Array:
        p, q = (density(places, *own) for own in zip(anchors, weights, strict=True))
        return safe_divide(p - q, p + q)

    return map_blocks(contrast, jnp.arange(sum(sizes)), BLOCK_ROWS)
