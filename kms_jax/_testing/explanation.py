"""The pooled test's witness: a unit-norm kernel function that imitates the strongest ingredient."""

import jax.numpy as jnp
from jax import Array

from kms_jax._base import linalg
from kms_jax._base.numerics import matmul, normalize, safe_root
from kms_jax._base.pytree import replace
from kms_jax._base.rounding import MAX_CANCELLATION, gram_noise
from kms_jax._kernels.features import Dense
from kms_jax._kernels.geometry import frame
from kms_jax._kernels.kernels import Kernel, Linear, Radial
from kms_jax._testing.ingredients.protocol import Lead
from kms_jax._testing.scene import Scene, ridge_root

_RIDGE = 1e-4
# Distances from a product are less exact than that only for a few close pairs.
_TYPICAL_ERROR = MAX_CANCELLATION**0.5


def imitate(scene: Scene, lead: Lead, points: Array, among: Array) -> tuple[Kernel, Array, Array]:
    """The kernel, points and coefficients of a ridge regression on the lead's values.

    Args:
        scene: The scene.
        lead: What to imitate.
        points: The landmarks.
        among: `View.to_landmarks` of the landmarks.
    """
    kernel, gram = scene.kernel, among
    if scene.widths is not None:
        assert isinstance(kernel, Radial)
        is_focused, chosen = lead.factors.any(), points[:, lead.columns].T
        gaps = (
            jnp.clip(f * (column[:, None] - column), -1e15, 1e15)
            for f, column in zip(lead.factors, chosen, strict=True)
        )
        apart = jnp.where(is_focused, safe_root(jnp.asarray(sum(gap**2 for gap in gaps))), among)
        focus = safe_root(jnp.zeros_like(points[0]).at[lead.columns].add(lead.factors**2))
        kernel = replace(
            kernel, bandwidth=lead.bandwidth, column_weights=jnp.where(is_focused, focus, 1)
        )
        gram = kernel.at_distances(apart)
    root = ridge_root(gram / scene.unit, scene.weights, _RIDGE)
    coefficients = scene.centre(linalg.solve_cholesky(root, normalize(scene.centre(lead.values))))
    coefficients = normalize(coefficients / jnp.maximum(jnp.abs(coefficients).max(), 1e-30))
    if isinstance(kernel, Linear):
        centre, unit = frame(points)
        direction = normalize(matmul(coefficients, (points - centre) / unit))
        return kernel, direction[None], jnp.ones(1, points.dtype)
    embedding = Dense(kernel, points, gram, gram_noise(gram, _TYPICAL_ERROR))
    return kernel, points, embedding.expand(coefficients).coefficients
