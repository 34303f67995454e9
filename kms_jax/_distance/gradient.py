"""Gradients of the distance by the envelope theorem, without differentiating the search.

At the optimum, the witnesses and their plans may be held fixed. With residuals `r` (the derivative
of a distance by its witness's values) and coefficients `c`, the change of that distance is that of
`r @ K @ c - (multipliers @ C.T @ K @ c) / 2`. The second term keeps the witnesses `C` orthonormal.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples, included_rows
from kms_jax._distance.witness import Witness
from kms_jax._kernels.geometry import frame
from kms_jax._kernels.kernels import Kernel, Linear
from kms_jax._kernels.nystrom import place_landmarks
from kms_jax._numerics.arithmetic import first_order_only, matmul
from kms_jax.transport._line import line_distance


class Optimum(NamedTuple):
    """`k` witnesses, one to a column."""

    distances: Array
    witnesses: Witness
    residuals: Array
    # [k, k] entry `i, j` is the inner product of witness `i` with the gradient of distance `j`.
    multipliers: Array
    # Indices of the rows that seeded the landmarks; None if the witness has all the rows.
    landmarks: Array | None


def _lagrangian(optimum: Optimum, p: float, samples: Samples, kernel: Kernel) -> Array:
    rows, coefficients = samples.pooled, optimum.witnesses.coefficients
    included = included_rows(samples)
    if isinstance(kernel, Linear):
        values = optimum.witnesses._variation(rows - frame(rows)[0])
        products = jnp.zeros_like(optimum.multipliers)
    elif optimum.landmarks is None:
        values = matmul(kernel.fit(rows, included).matrix, coefficients)
        products = matmul(coefficients.T, values)
    else:
        kernel, points = place_landmarks(kernel, rows, optimum.landmarks, included)
        values = replace(optimum.witnesses, kernel=kernel, _offsets=points)._variation(rows)
        products = matmul(coefficients.T, matmul(kernel.fit(points).matrix, coefficients))
        sums = coefficients.sum(axis=0)
        products += kernel.level() * jnp.outer(sums, sums)
    totals = jnp.sum(optimum.residuals * values, axis=0)
    totals -= jnp.sum(optimum.multipliers * products, axis=0) / 2
    if included is not None:
        x, y = jnp.split(lax.stop_gradient(values), [len(samples.x)])
        along = functools.partial(
            line_distance, p=p, x_weights=samples.x_weights, y_weights=samples.y_weights
        )
        totals += jax.vmap(along, 1)(x, y)
    # A distance has a cusp at 0, where 0 is the only even-handed choice.
    return jnp.where(optimum.distances > 0, totals, 0).astype(rows.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_distances(p: float, optimum: Optimum, samples: Samples, kernel: Kernel) -> Array:
    """`optimum.distances`, with derivatives by the samples, their weights and the kernel."""
    return optimum.distances


@differentiable_distances.defjvp
def _derivative(
    p: float, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    optimum, *inputs = first_order_only(primals)
    # This is traced after the program, so a user's kernel needs the setting again.
    with jax.default_matmul_precision("highest"):
        _, change = jax.jvp(functools.partial(_lagrangian, optimum, p), tuple(inputs), tangents[1:])
    return optimum.distances, change
