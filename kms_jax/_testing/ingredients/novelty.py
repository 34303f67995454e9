"""`novelty`: whether one sample's rows are harder to predict from the other rows.

    score(z) = k(z, z) - k(z, L) @ inverse(k(L, L) + ridge) @ k(L, z)        for landmarks L

This is a Gaussian process's variance at `z`, which orders rows as their ridge leverage does (Alaoui
and Mahoney, 2015). It is large off the surfaces and clusters that the rows lie on, so it sees added
noise, and changes in the many directions of little variance. A landmark is scored without itself.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from kms_jax._base.numerics import matmul
from kms_jax._base.pytree import pytree_dataclass
from kms_jax._testing.evidence import as_normal
from kms_jax._testing.ingredients.protocol import (
    Context,
    Ingredient,
    Lead,
    Tests,
)
from kms_jax._testing.scene import Scene, View

_RIDGE = 0.02
_ODDS = 1.5
# Equal rows must tie, whatever their rounding.
_LEVELS = 1e5


@pytree_dataclass
class Novelty(Ingredient):
    source: ClassVar[str] = "novelty"

    def features(self, scene: Scene, view: View) -> Array:
        inverses, included = 1 / (scene.eigenvalues + _RIDGE), scene.weights > 0
        # The constant vector is among the eigenvectors, but is no function of the centred kernel.
        precisions = matmul(scene.eigenvectors**2, inverses) - scene.weights[0] / _RIDGE
        left_out = jnp.round((1 / precisions - _RIDGE) * _LEVELS)
        variances = matmul(scene.means - 2 * view.similarities, scene.weights)
        variances = jnp.round((variances - matmul(view.coordinates**2, inverses)) * _LEVELS)
        as_landmark = jnp.max(jnp.where(included & ~view.are_others, left_out, -jnp.inf), axis=1)
        variances = jnp.where(as_landmark > -jnp.inf, as_landmark, variances)
        return as_normal(variances, left_out, included)[:, None]

    def tests(self, context: Context) -> Tests:
        return Tests(
            lambda reading: Lead(
                reading.z * context.landmarks[:, 0], context.scene.width("middle")
            ),
            jnp.full_like(context.moments.factors, _ODDS),
        )
