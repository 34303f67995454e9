"""`local`: the squared MMD under narrow kernels, which sees clumps and fine structure.

    MMD^2 = d @ inverse(k(L, L)) @ d,    d = the difference of the means of k(z, L)

That is Nyström's form, on the landmarks `L` (Williams and Seeger, 2001). One bandwidth is half the
distance to the fifth neighbour, and the other lies between that and the median distance.
"""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._numerics import linalg
from kms_jax._numerics.arithmetic import matmul
from kms_jax._two_sample.pooled.geometry import Block, Geometry, ridge_root
from kms_jax._two_sample.pooled.ingredients.protocol import (
    Context,
    Differences,
    Form,
    Ingredient,
    Tests,
    WitnessTarget,
)

# Prior odds. The narrow kernel sees only the finest structure, which is the rarer change.
_ODDS = {"middle": 3.5, "narrow": 1.0}
# As a share of the matrix's trace, which keeps its factorisation sound in float32.
_RIDGE = 1e-4


@pytree_dataclass
class Local(Ingredient):
    source: ClassVar[str] = "local"

    # [widths, landmarks, landmarks] the Cholesky factors of k(L, L).
    roots: Array

    @classmethod
    def fit(cls, geometry: Geometry, among: Array) -> "Local":
        root = functools.partial(ridge_root, weights=geometry.weights, ridge=_RIDGE)
        return cls(jax.vmap(root)(jnp.stack([geometry.at(width, among) for width in _ODDS])))

    def features(self, geometry: Geometry, block: Block) -> Array:
        return jnp.concatenate([geometry.at(width, block.to_landmarks) for width in _ODDS], axis=1)

    def transform(self, geometry: Geometry, features: Array) -> Array:
        parts = geometry.centre(features.reshape(len(features), len(_ODDS), -1))
        solved = jax.vmap(linalg.solve_lower)(self.roots, parts.transpose(1, 2, 0))
        return solved.reshape(-1, len(features)).T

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
            values = jax.vmap(matmul)(self.roots, means)[best]
            return WitnessTarget(values, jnp.stack([geometry.width(name) for name in _ODDS])[best])

        return Tests(target, forms=list(map(Form, masks, _ODDS.values())))
