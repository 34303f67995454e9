"""`local`: the squared MMD under narrow kernels, which sees clumps and fine structure.

    MMD^2 = d @ inverse(k(L, L)) @ d,    d = the difference of the means of k(z, L)

That is Nyström's form, on the landmarks `L` (Williams and Seeger, 2001). One bandwidth is half the
distance to the fifth neighbour, and the other lies between that and the median distance.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._base import linalg
from kms_jax._base.numerics import matmul
from kms_jax._base.pytree import pytree_dataclass
from kms_jax._testing.ingredients.protocol import Context, Form, Ingredient, Lead, Reading, Tests
from kms_jax._testing.scene import Scene, View, ridge_root

_ODDS = {"middle": 3.5, "narrow": 1.0}
_RIDGE = 1e-4


def _by_width(features: Array) -> Array:
    """[rows, widths * landmarks] -> [widths, rows, landmarks]."""
    return features.reshape(len(features), len(_ODDS), -1).swapaxes(0, 1)


@pytree_dataclass
class Local(Ingredient):
    source: ClassVar[str] = "local"

    def features(self, scene: Scene, view: View) -> Array:
        return jnp.concatenate([scene.at(width, view.to_landmarks) for width in _ODDS], axis=1)

    def transform(self, scene: Scene, features: Array, landmarks: Array) -> Array:
        def whiten(at_width: tuple[Array, Array]) -> Array:
            root = ridge_root(at_width[0], scene.weights, _RIDGE)
            return linalg.solve_lower(root, scene.centre(at_width[1]).T)

        whitened = lax.map(whiten, (_by_width(landmarks), _by_width(features)))
        return whitened.reshape(-1, len(features)).T

    def tests(self, context: Context) -> Tests:
        scene, count = context.scene, len(context.landmarks)
        masks = jnp.repeat(jnp.eye(len(_ODDS), dtype=context.landmarks.dtype), count, axis=1)

        def lead(reading: Reading) -> Lead:
            # Under no difference, the squares are about those of the units over their number.
            excess = matmul(masks, reading.differences**2) / (
                matmul(masks, context.moments.squares) + 1e-30
            )
            best = jnp.argmax(excess)
            gram = _by_width(context.landmarks)[best]
            root = ridge_root(gram, scene.weights, _RIDGE)
            values = matmul(root, reading.differences.reshape(-1, count)[best])
            return Lead(values, jnp.stack([scene.width(name) for name in _ODDS])[best])

        return Tests(lead, forms=list(map(Form, masks, _ODDS.values())))
