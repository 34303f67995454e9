"""`cluster`: whether a tight group of rows has grown or shrunk.

    T = sum_l (sum_i c[i] k(z[i], landmark[l]))^2        at the middle bandwidth

This is MMD under the square of the kernel's matrix, which leaves its leading eigenvectors: the
indicators of the tightest clusters (Shi, Belkin and Yu, 2009). The more one of them stands out in
the pooled rows, the higher the prior odds.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._base.numerics import matmul, normalize
from kms_jax._base.pytree import pytree_dataclass
from kms_jax._testing.ingredients.protocol import (
    Context,
    Form,
    Ingredient,
    Lead,
    Tests,
)
from kms_jax._testing.scene import Scene, View

_ODDS = 8.0
_POWER_STEPS = 12


@pytree_dataclass
class Cluster(Ingredient):
    source: ClassVar[str] = "cluster"

    def features(self, scene: Scene, view: View) -> Array:
        # A landmark's likeness to itself says nothing.
        return scene.centre((1 + scene.at("middle", view.to_landmarks)) * view.are_others)

    def tests(self, context: Context) -> Tests:
        scene = context.scene
        unit = normalize(scene.centre(context.landmarks.T))
        leading = lax.fori_loop(
            0, _POWER_STEPS, lambda _, v: normalize(matmul(unit, v)), context.moments.squares
        )
        # The leading eigenvalue's share of all their squares.
        prominence = jnp.sum(matmul(unit, leading) ** 2)
        return Tests(
            lambda reading: Lead(matmul(unit, reading.differences), scene.width("middle")),
            forms=[Form(jnp.ones_like(leading), _ODDS * prominence)],
        )
