"""Turns a witness's values into scores, whose difference of means is the distance along it.

The distance is not a mean, so rows that were held out would show it with a noise floor of their
own. But it is the difference of the means of a *potential*: the function of the values whose slope
is how far the plan moves the mass that passes there. Fitted on some rows, that can be averaged over
others.
"""

import jax.numpy as jnp
from jax import Array

from kms_jax._distance.objective import Objective
from kms_jax._numerics.arithmetic import epsilon, safe_divide
from kms_jax._numerics.ordering import sort, unsort
from kms_jax.transport._line import gap_norm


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
