"""`local`: the squared MMD under narrow kernels, which sees clumps and fine structure.

    MMD^2 = d @ inverse(k(L, L)) @ d,    d = the difference of the means of k(z, L)

That is Nyström's form, on the landmarks `L` (Williams and Seeger, 2001). One bandwidth is half the
distance to the fifth neighbour, and the other lies between that and the median distance.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from kms_jax._base import linalg
from kms_jax._base.numerics import matmul
from kms_jax._base.pytree import pytree_dataclass
from kms_jax._testing.pooled.geometry import Block, Geometry, ridge_root
from kms_jax._testing.pooled.ingredients.protocol import (
    Context,
    Differences,
    Form,
    Ingredient,
    Tests,
    WitnessTarget,
)

_ODDS = {"middle": 3.5, "narrow": 1.0}
_RIDGE = 1e-4


@pytree_dataclass
class Local(Ingredient):
    source: ClassVar[str] = "local"

    # [landmarks, landmarks] for each width, the Cholesky factor of k(L, L).
    roots: tuple[Array, ...]

    @classmethod
    def fit(cls, geometry: Geometry, among: Array) -> "Local":
        grams = (geometry.at(width, among) for width in _ODDS)
        return cls(tuple(ridge_root(gram, geometry.weights, _RIDGE) for gram in grams))

    def features(self, geometry: Geometry, block: Block) -> Array:
        return jnp.concatenate([geometry.at(width, block.to_landmarks) for width in _ODDS], axis=1)

    def transform(self, geometry: Geometry, features: Array) -> Array:
        parts = zip(self.roots, jnp.split(features, len(_ODDS), axis=1), strict=True)
        return jnp.hstack([linalg.solve_lower(root, geometry.centre(a).T).T for root, a in parts])

    def tests(self, context: Context) -> Tests:
        geometry, count = context.geometry, len(context.landmarks)
        masks = jnp.repeat(jnp.eye(len(_ODDS), dtype=context.landmarks.dtype), count, axis=1)

        def target(differences: Differences) -> WitnessTarget:
            # Under no difference, the squares are about those of the units over their number.
            excess = matmul(masks, differences.means**2) / (
                matmul(masks, context.moments.squares) + 1e-30
            )
            best = jnp.argmax(excess)
            means = differences.means.reshape(-1, count)
            values = jnp.stack(list(map(matmul, self.roots, means)))[best]
            return WitnessTarget(values, jnp.stack([geometry.width(name) for name in _ODDS])[best])

        return Tests(target, forms=list(map(Form, masks, _ODDS.values())))
