"""`mean`: the squared MMD (Gretton et al., 2012), which sees shifts and changed proportions.

    MMD^2 = sum_k (difference of the means of kernel principal component k)^2

The kernel is Laplace at the median distance, unless the user has fixed one.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._numerics.arithmetic import matmul
from kms_jax._two_sample.pooled.geometry import Block, Geometry
from kms_jax._two_sample.pooled.ingredients.protocol import (
    Context,
    Form,
    Ingredient,
    Tests,
    WitnessTarget,
)


class OnComponents(Ingredient):
    source: ClassVar[str] = "components"

    def features(self, geometry: Geometry, block: Block) -> Array:
        return block.coordinates

    def transform(self, geometry: Geometry, features: Array) -> Array:
        return geometry.components(features)

    def along(self, context: Context, direction: Array, width: str) -> WitnessTarget:
        axes = context.geometry.axes
        mixed = axes * direction if axes.ndim == 1 else matmul(axes, direction)
        return WitnessTarget(matmul(context.landmarks, mixed), context.geometry.width(width))


@pytree_dataclass
class Mean(OnComponents):
    def tests(self, context: Context) -> Tests:
        return Tests(
            lambda differences: self.along(context, differences.means, "median"),
            forms=[Form(jnp.ones_like(context.moments.squares), odds=1.0)],
        )
