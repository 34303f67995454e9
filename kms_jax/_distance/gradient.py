"""Gradients of the distance by the envelope theorem, without differentiating the search.

At the optimum, the witnesses and their plans may be held fixed. With residuals `r` (the derivative
of a distance by its witness's values) and coefficients `c`, the change of that distance is that of
`r @ K @ c - (multipliers @ C.T @ K @ c) / 2`. The second term keeps the witnesses `C` orthonormal.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples, included_rows
from kms_jax._distance.search import Optimum
from kms_jax._distance.witness import Witness
from kms_jax._kernels.embedding import Placement
from kms_jax._kernels.geometry import frame
from kms_jax._kernels.kernels import Kernel, Linear
from kms_jax._kernels.landmarks import place
from kms_jax._kernels.span import inner_products
from kms_jax._numerics.arithmetic import first_order_only, matmul
from kms_jax.transport._line import line_distance

Found = tuple[Optimum, Witness, Placement | None]
"""An optimum, its witnesses, and what placed their landmarks, if they have any."""


def _lagrangian(found: Found, p: float, samples: Samples, kernel: Kernel) -> Array:
    optimum, witnesses, placement = found
    rows, coefficients, included = samples.pooled, witnesses._coefficients, included_rows(samples)
    if isinstance(kernel, Linear):
        values = witnesses._variation(rows - frame(rows)[0])
        products = jnp.zeros_like(optimum.multipliers)
    elif placement is None:
        values = matmul(kernel.fit(rows, included).matrix, coefficients)
        products = matmul(coefficients.T, values)
    elif placement.cells is not None:
        radial = placement.fit(kernel, rows)
        points, radii = landmarks = place(radial, rows[placement.places], placement.cells)
        values = replace(witnesses, kernel=radial, _offsets=points, _radii=radii)._variation(rows)
        products = inner_products(radial, landmarks, coefficients)
    else:
        points = rows[placement.places]
        values = replace(witnesses, kernel=kernel, _offsets=points)._variation(rows)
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
def differentiable_distances(p: float, found: Found, samples: Samples, kernel: Kernel) -> Array:
    """Those that were found, with derivatives by the samples, their weights and the kernel."""
    return found[0].distances


@differentiable_distances.defjvp
def _derivative(
    p: float, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    found, *inputs = first_order_only(primals)
    # This is traced after the program, so a user's kernel needs the setting again.
    with jax.default_matmul_precision("highest"):
        _, change = jax.jvp(functools.partial(_lagrangian, found, p), tuple(inputs), tangents[1:])
    return found[0].distances, change
