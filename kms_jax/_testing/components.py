"""The leading kernel principal components of the pooled sample."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._base.numerics import matmul, normal, safe_divide, safe_root
from kms_jax._base.rounding import is_resolved
from kms_jax._kernels.features import Dense, Embedding, LowRank

_ITERATIONS = 4
_OVERSAMPLING = 16


class Components(NamedTuple):
    """Orthonormal functions in order of falling variance. Those lost in rounding are 0."""

    # [rows, k] their centred values.
    values: Array
    # [rows, k] their coefficients over the rows.
    coefficients: Array


def _leading_eigenpairs(
    multiply: Callable[[Array], Array], start: Array, count: int
) -> tuple[Array, Array]:
    """Subspace iteration. An error in it can cost the test power, but never its level."""
    space = lax.fori_loop(0, _ITERATIONS, lambda _, space: jnp.linalg.qr(multiply(space))[0], start)
    eigenvalues, rotation = jnp.linalg.eigh(matmul(space.T, multiply(space)))
    return eigenvalues[::-1][:count], matmul(space, rotation[:, ::-1][:, :count])


def principal_components(embedding: Embedding, num_rows: int, count: int, key: Array) -> Components:
    def centre(array: Array) -> Array:
        return array - array.mean(axis=0)

    def multiply(space: Array) -> Array:
        return centre(embedding.values(embedding.parameters(centre(space))))

    def start(size: int) -> Array:
        shape = size, min(count + _OVERSAMPLING, size)
        return normal(key, shape, embedding.dtype)

    if isinstance(embedding, LowRank) and embedding.features.shape[1] < num_rows:
        features = centre(embedding.features)
        scatter = matmul(features.T, features)
        eigenvalues, axes = _leading_eigenpairs(
            lambda s: matmul(scatter, s), start(len(scatter)), count
        )
        vectors = safe_divide(matmul(features, axes), safe_root(eigenvalues))
    else:
        eigenvalues, vectors = _leading_eigenpairs(multiply, start(num_rows), count)
    resolved = is_resolved(
        eigenvalues, embedding.noise.spectral if isinstance(embedding, Dense) else 0
    )
    coefficients = safe_divide(centre(vectors), safe_root(eigenvalues * resolved))
    return Components(multiply(coefficients), coefficients)
