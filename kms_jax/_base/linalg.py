"""Factorisations of one matrix each, which under `vmap` on a CPU run one after another.

There, a batched factorisation holds one thread of a pool while it waits for the others. So on two
cores, two of them side by side would wait for each other for ever.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    # `sequential_vmap` alone has no reverse derivative.
    sequential = jax.custom_jvp(jax.custom_batching.sequential_vmap(function))
    sequential.defjvp(functools.partial(jax.jvp, function))

    def call(*arrays: Array) -> Any:
        return jax.lax.platform_dependent(*arrays, cpu=sequential, default=function)

    return call


cholesky = _one_at_a_time(lambda matrix: jnp.linalg.cholesky(matrix))
eigh = _one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
exponential = _one_at_a_time(lambda matrix: jax.scipy.linalg.expm(matrix, max_squarings=40))
largest_eigenvalue = _one_at_a_time(lambda matrix: jnp.linalg.eigvalsh(matrix)[-1])
orthonormalize = _one_at_a_time(lambda columns: jnp.linalg.qr(columns)[0])
solve = _one_at_a_time(lambda matrix, values: jnp.linalg.solve(matrix, values))
solve_cholesky = _one_at_a_time(
    lambda root, values: jax.scipy.linalg.cho_solve((root, True), values)
)
solve_lower = _one_at_a_time(
    lambda root, values: jax.scipy.linalg.solve_triangular(root, values, lower=True)
)
