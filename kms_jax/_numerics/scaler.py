"""Measures each column in its own spread, in a way that outliers hardly move."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kms_jax._numerics.arithmetic import safe_divide

# Few enough to sort in every column, and enough that outliers do not move their median.
_MEDIAN_ROWS = 31
# In standard deviations of a normal column, about. Only outliers lie further out.
_REACH = 6.0


class Scaler(NamedTuple):
    """Each column's centre and spread, which outliers hardly move."""

    centre: Array
    inverse_spread: Array

    def __call__(self, rows: Array) -> Array:
        return jnp.clip((rows - self.centre) * self.inverse_spread, -1e6, 1e6)


def fit_scaler(rows: Array) -> Scaler:
    """The mean and mean deviation, after clipping far from the median of a few rows."""
    few = jnp.sort(rows[:_MEDIAN_ROWS], axis=0)
    centre = few[len(few) // 2]
    # A mostly constant column has no typical gap, and is not clipped.
    typical = jnp.minimum(
        *(abs(few[place] - centre) for place in (len(few) // 6, -1 - len(few) // 6))
    )
    reach = jnp.where(typical > 0, _REACH * typical, jnp.inf)
    clipped = jnp.clip(rows - centre, -reach, reach)
    shift = clipped.mean(axis=0)
    spread = (jnp.pi / 2) ** 0.5 * jnp.abs(clipped - shift).mean(axis=0)
    return Scaler(centre + shift, safe_divide(1, spread))
