"""Gradients of the distance by the envelope theorem, without differentiating the search.

At the optimum, the witness and the plan may be held fixed. With residuals `r` (the derivative of
the distance by the witness's values) and coefficients `c`, the change of the distance is that of
`r @ K @ c - value * (c @ K @ c) / 2`, whose second term keeps the norm at 1.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._base.inputs import Samples, included_rows
from kms_jax._base.numerics import first_order_only, matmul
from kms_jax._base.pytree import replace
from kms_jax._distance.witness import Witness
from kms_jax._kernels.geometry import frame
from kms_jax._kernels.kernels import Kernel, Linear
from kms_jax._kernels.nystrom import place_landmarks
from kms_jax.transport._line import line_distance


class Optimum(NamedTuple):
    value: Array
    witness: Witness
    residuals: Array
    # Indices of the rows that seeded the landmarks; None if the witness has all the rows.
    landmarks: Array | None


def _lagrangian(optimum: Optimum, p: float, samples: Samples, kernel: Kernel) -> Array:
    rows, coefficients = samples.pooled, optimum.witness.coefficients
    included = included_rows(samples)
    if isinstance(kernel, Linear):
        values = optimum.witness._variation(rows - frame(rows)[0])
        squared_norm = jnp.ones((), rows.dtype)
    elif optimum.landmarks is None:
        values = matmul(kernel.fit(rows, included).matrix, coefficients)
        squared_norm = jnp.sum(coefficients * values)
    else:
        kernel, points = place_landmarks(kernel, rows, optimum.landmarks, included)
        values = replace(optimum.witness, kernel=kernel, _offsets=points)._variation(rows)
        squared_norm = jnp.sum(coefficients * matmul(kernel.fit(points).matrix, coefficients))
        squared_norm += kernel.level() * coefficients.sum() ** 2
    total = jnp.sum(optimum.residuals * values) - optimum.value * squared_norm / 2
    if included is not None:
        x, y = jnp.split(lax.stop_gradient(values), [len(samples.x)])
        total += line_distance(x, y, p, samples.x_weights, samples.y_weights)
    # The distance has a cusp at 0, where 0 is the only even-handed choice.
    return jnp.where(optimum.value > 0, total, 0).astype(rows.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_value(p: float, optimum: Optimum, samples: Samples, kernel: Kernel) -> Array:
    """`optimum.value`, with derivatives by the samples, their weights and the kernel."""
    return optimum.value


@differentiable_value.defjvp
def _derivative(
    p: float, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    optimum, *inputs = first_order_only(primals)
    _, change = jax.jvp(functools.partial(_lagrangian, optimum, p), tuple(inputs), tangents[1:])
    return optimum.value, change
