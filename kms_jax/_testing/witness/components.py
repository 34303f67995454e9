"""Regularises the split test's witness: it keeps to two components where those say more.

Near the null, a search among all functions fits mostly noise. One within the two leading kernel
principal components cannot, but sees nothing outside them. So both short searches also run on
shuffled labels of the same rows, and the one that stands further above its shuffles is taken.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._arrays.samples import Samples
from kms_jax._distance.ascent import (
    default_starts,
    to_sphere,
    unit_function,
)
from kms_jax._distance.objective import Objective
from kms_jax._kernels.embedding import Embedding
from kms_jax._numerics.arithmetic import matmul, normal, normalize, safe_divide, safe_root
from kms_jax._numerics.ordering import unsort
from kms_jax._testing.permutation.engine import shuffled_pool

_POWER_STEPS = 40
_SHUFFLES, _STARTS = 8, 2
# The last size is not used: that step only measures.
_STEP_SIZES = np.geomspace(2, 0.13, 7)
# In standard deviations of the shuffles. In doubt, all functions are the safer choice.
_MARGIN = 0.5


def _leading_components(embedding: Embedding, samples: Samples, key: Array) -> tuple[Array, Array]:
    """[n + m, 2] the coefficients and the values of two orthonormal functions."""
    roots = safe_root(jnp.concatenate(samples.weights) / 2)[:, None]

    def orthonormal(vectors: Array) -> Array:
        vectors -= roots * jnp.sum(roots * vectors, axis=0)
        first, second = safe_divide(vectors, jnp.abs(vectors).max(axis=0)).T
        first = normalize(first)
        return jnp.column_stack([first, normalize(second - jnp.sum(first * second) * first)])

    def multiply(_: Array, vectors: Array) -> Array:
        return orthonormal(roots * embedding.values(embedding.parameters(roots * vectors)))

    sizes = len(samples.x), len(samples.y)
    draws = normal(key, (max(sizes), 2, 2), roots.dtype)
    start = roots * jnp.concatenate([draws[: sizes[0], 0], draws[: sizes[1], 1]])
    coefficients = roots * lax.fori_loop(0, _POWER_STEPS, multiply, orthonormal(start))
    values = embedding.values(embedding.parameters(coefficients))
    scale = safe_divide(1, safe_root(jnp.sum(coefficients * values, axis=0)))
    return scale * coefficients, scale * values


def _labellings(samples: Samples, key: Array) -> Array:
    """[1 + shuffles, n + m] the row at each place: first its own, and then random ones."""
    observed = jnp.argsort(jnp.concatenate(samples.weights) == 0, stable=True)
    others = jax.vmap(lambda key: shuffled_pool(key, samples))(jax.random.split(key, _SHUFFLES))
    return jnp.vstack([observed, others])[:, jnp.argsort(observed)]


def search_components(
    embedding: Embedding, samples: Samples, objective: Objective, key: Array
) -> tuple[Array, Array]:
    """The parameters of the best function of two components, and whether to prefer it."""
    component_key, shuffle_key, start_key = jax.random.split(key, 3)
    coefficients, components = _leading_components(embedding, samples, component_key)
    # A search is a column, by whether it is free, by labelling, and by start.
    shape = 2, 1 + _SHUFFLES, _STARTS
    is_free, labelling, start = np.indices(shape).reshape(3, -1)
    orders = _labellings(samples, shuffle_key)[labelling]

    def direction(by_place: Array) -> tuple[Array, Array]:
        pulls = jax.vmap(unsort)(by_place, orders).T
        within = matmul(coefficients, matmul(components.T, pulls))
        return unit_function(embedding, jnp.where(is_free, pulls, within))

    def climb(carry: tuple[Array, Array], size: Array) -> tuple[tuple[Array, Array], tuple]:
        parameters, values = carry
        distances, residuals = jax.vmap(lambda function, order: objective(function[order]))(
            values.T, orders
        )
        moved = (
            current + size * step for current, step in zip(carry, direction(residuals), strict=True)
        )
        return to_sphere(embedding, *moved), (distances, parameters[:, :_STARTS])

    first = direction(
        default_starts(start_key, objective, _STARTS, len(samples.x), len(samples.y)).T[start]
    )
    _, (distances, parameters) = lax.scan(climb, first, jnp.asarray(_STEP_SIZES, samples.x.dtype))
    heights = distances[-1].reshape(shape).max(axis=2)
    restricted, free = safe_divide(
        heights[:, 0] - heights[:, 1:].mean(axis=1), heights[:, 1:].std(axis=1)
    )
    return parameters[-1, :, jnp.argmax(distances[-1, :_STARTS])], restricted > free + _MARGIN
