"""`mean`: the squared MMD (Gretton et al., 2012), which sees shifts and changed proportions.

    MMD^2 = sum_k (difference of the means of kernel principal component k)^2

The kernel is Laplace at the median distance, unless the user has fixed one.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from kms_jax._base.numerics import matmul
from kms_jax._base.pytree import pytree_dataclass
from kms_jax._testing.ingredients.protocol import Context, Form, Ingredient, Lead, Tests
from kms_jax._testing.scene import Scene, View

_ODDS = 1.0


class OnComponents(Ingredient):
    source: ClassVar[str] = "components"

    def features(self, scene: Scene, view: View) -> Array:
        return view.coordinates

    def transform(self, scene: Scene, features: Array, landmarks: Array) -> Array:
        return scene.components(features)

    def along(self, context: Context, direction: Array, width: str) -> Lead:
        axes = context.scene.axes
        mixed = axes * direction if axes.ndim == 1 else matmul(axes, direction)
        return Lead(matmul(context.landmarks, mixed), context.scene.width(width))


@pytree_dataclass
class Mean(OnComponents):
    def tests(self, context: Context) -> Tests:
        return Tests(
            lambda reading: self.along(context, reading.differences, "median"),
            forms=[Form(jnp.ones_like(context.moments.squares), _ODDS)],
        )
