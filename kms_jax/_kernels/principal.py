"""Nyström features that are turned to the principal components of the rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._arrays.pytree import replace
from kms_jax._compiling.programs import program
from kms_jax._kernels.embedding import choose_landmarks
from kms_jax._kernels.kernels import Kernel, Linear
from kms_jax._kernels.nystrom import FeatureMap, feature_map, place_landmarks
from kms_jax._numerics import linalg
from kms_jax._numerics.arithmetic import first_order_only, matmul, nan_unless, rescale, safe_divide


@program()
def principal_map(
    rows: Array, kernel: Kernel, key: Array | None, *, count: int
) -> tuple[FeatureMap, Array]:
    is_valid = jnp.isfinite(rows).all() & kernel.is_valid()
    rows, dimension = jnp.where(is_valid, rows, 0), rows.shape[1]
    if isinstance(kernel, Linear) and dimension <= count:
        landmarks = jnp.eye(dimension, dtype=rows.dtype)
    elif count == len(rows):
        kernel, landmarks = kernel.fit(rows).kernel, rows
    else:
        seeds = choose_landmarks(jax.random.key(0) if key is None else key, (len(rows),), count)
        kernel, landmarks = place_landmarks(kernel, rows, seeds)

    source = feature_map(*lax.stop_gradient((kernel, landmarks)))
    values = source(lax.stop_gradient(rows))
    values, _ = rescale(values - values.mean(axis=0))
    rotation = linalg.eigh(matmul(values.T, values))[1][:, ::-1]
    # The landmarks' mean is the first function times its length. Summing coefficients would cancel.
    mean = safe_divide(rotation[0], len(landmarks) * source.basis[0, 0])
    basis, mean = _kept_orthonormal(
        matmul(source.basis, rotation), mean, kernel.cross(landmarks, landmarks)
    )
    source = replace(source, kernel=kernel, landmarks=landmarks, basis=basis)
    return source, nan_unless(is_valid, mean - source(landmarks).mean(axis=0))


@jax.custom_jvp
def _kept_orthonormal(basis: Array, mean: Array, gram: Array) -> tuple[Array, Array]:
    """The basis and the landmarks' mean in it, which follow their Gram matrix without turning.

    Eigenvectors have no usable derivative, as most eigenvalues of a Gram matrix nearly coincide.
    """
    return basis, mean


@_kept_orthonormal.defjvp
def _follow_gram(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[tuple, tuple]:
    basis, mean, _ = first_order_only(primals)
    change = matmul(tangents[2], basis)
    stretch = matmul(basis.T, change) / 2
    return (basis, mean), (-matmul(basis, stretch), change.mean(axis=0) - matmul(mean, stretch))
