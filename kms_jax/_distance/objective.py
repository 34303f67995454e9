"""The distance along a function, given its values on the pooled rows, and its derivative by them.

A search knows the two samples only through this. So searches under many labellings share one
embedding, and under `vmap` a step of all of them is one product with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kms_jax._base.inputs import Samples
from kms_jax._base.numerics import safe_divide
from kms_jax.transport._line import Matching, gap_norm, match_pooled


class Objective(NamedTuple):
    # From values to the optimal plan, whose indices both count all pooled rows.
    match: Callable[[Array], Matching]
    p: float
    # [rows] each sample's weights, which are 0 on the other's rows.
    x_weights: Array
    y_weights: Array

    @classmethod
    def between(cls, samples: Samples, p: float) -> "Objective":
        (x_weights, y_weights), n, m = samples.weights, len(samples.x), len(samples.y)

        def match(values: Array) -> Matching:
            x_index, y_index, mass = match_pooled(values, samples)
            return Matching(x_index, n + y_index, mass)

        return cls(match, p, jnp.pad(x_weights, (0, m)), jnp.pad(y_weights, (n, 0)))

    @property
    def contrast(self) -> Array:
        """The coefficients of MMD's witness."""
        return self.x_weights - self.y_weights

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The distance, and the *residuals*: its derivative by the values."""
        x_index, y_index, mass = self.match(values)
        gaps, p = values[x_index] - values[y_index], self.p
        distance = gap_norm(gaps, mass, p)
        relative = jnp.where(mass > 0, safe_divide(gaps, distance), 0)
        pull = mass * (relative if p == 2 else jnp.sign(relative) * jnp.abs(relative) ** (p - 1))
        return distance, jnp.zeros_like(values).at[x_index].add(pull).at[y_index].add(-pull)

    def orientation(self, values: Array) -> Array:
        """The sign that makes the mean on x at least that on y."""
        return jnp.where(jnp.sum(self.contrast * (values - values[0])) < 0, -1, 1)
