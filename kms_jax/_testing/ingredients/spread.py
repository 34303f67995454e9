"""`spread` and `covariance`: changes of standard deviation along the kernel principal components.

Along any function, `W_2^2 >= (change of mean)^2 + (change of standard deviation)^2`. To first order
the change of standard deviation along a unit mix `u` of components is `u @ M @ u`, with

    M[a, b] = (difference of the means of z[a] z[b]) / (deviation[a] + deviation[b])

`spread` is the largest such change within a few components, as when a new factor appears.
`covariance` is the 4-norm of M's eigenvalues within many, for many small changes.
"""

import functools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._base.moments import leading_axis, spread_change
from kms_jax._base.numerics import matmul, safe_root
from kms_jax._base.pytree import pytree_dataclass
from kms_jax._testing.ingredients.protocol import (
    Context,
    Ingredient,
    Lead,
    Other,
    Reading,
    Tests,
    falling,
    shared,
)
from kms_jax._testing.scene import Scene, View

_FEW, _MANY = 4, 32
_LARGEST_ODDS, _SINGLE_ODDS, _MANY_ODDS = 1.3, 2.0, 0.7


class OnProducts(Ingredient):
    """The features are the components' squares, their other products, and the components."""

    source: ClassVar[str] = "products"

    def features(self, scene: Scene, view: View) -> Array:
        values = scene.components(view.coordinates, _MANY)
        rows, columns = np.triu_indices(values.shape[1], 1)
        return jnp.concatenate([values**2, values[:, rows] * values[:, columns], values], axis=1)

    def change(self, context: Context, reading: Reading, count: int) -> Array:
        """M for the first `count` components."""
        size = min(_MANY, len(context.landmarks))
        rows, columns = np.triu_indices(size, 1)
        entry = np.diag(np.arange(size))
        entry[rows, columns] = entry[columns, rows] = size + np.arange(len(rows))
        deviations = safe_root(matmul(context.scene.weights, context.landmarks[:, :size]))
        return spread_change(reading.differences[entry[:count, :count]], deviations[:count])

    def lead(self, context: Context, count: int, reading: Reading) -> Lead:
        axis = leading_axis(self.change(context, reading, count))
        values = context.landmarks[:, -min(_MANY, len(context.landmarks)) :][:, :count]
        return Lead(matmul(values, axis), context.scene.width("median"))


@pytree_dataclass
class Spread(OnProducts):
    def tests(self, context: Context) -> Tests:
        def largest(reading: Reading) -> Array:
            matrix = self.change(context, reading, _FEW)
            return jnp.sum(matmul(matrix, leading_axis(matrix)) ** 2)

        factors = context.moments.factors
        is_single = (jnp.arange(len(factors)) < min(_FEW, len(context.landmarks))) & (factors > 0)
        singles = shared(falling(len(factors), factors) * is_single, _SINGLE_ODDS)
        lead = functools.partial(self.lead, context, _FEW)
        return Tests(lead, singles, others=[Other(largest, _LARGEST_ODDS)])


@pytree_dataclass
class Covariance(OnProducts):
    def tests(self, context: Context) -> Tests:
        def norm(reading: Reading) -> Array:
            matrix = self.change(context, reading, _MANY)
            return safe_root(jnp.sum(matmul(matrix, matrix) ** 2))

        return Tests(functools.partial(self.lead, context, _MANY), others=[Other(norm, _MANY_ODDS)])
