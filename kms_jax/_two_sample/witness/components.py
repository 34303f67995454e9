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
from kms_jax._distance.ascent import Search, Stage, climb
from kms_jax._distance.objective import Coupling, Objective
from kms_jax._distance.search import measure
from kms_jax._distance.starts import draw_starts
from kms_jax._kernels.embedding import Embedding
from kms_jax._numerics.arithmetic import matmul, normal, normalize, rescale, safe_divide, safe_root
from kms_jax._two_sample.permutation.pool import shuffled_order

# Two leading eigenvalues may lie close, and only the span of their vectors matters.
_POWER_STEPS = 40
# Enough for a rough mean and spread, as each shuffle costs a search from every start.
_SHUFFLES, _STARTS = 8, 2
# Only the heights are compared, which need no small steps.
_SHORT_SEARCH = [Stage(np.geomspace(2, 0.13, 7))]
# In standard deviations of the shuffles. In doubt, all functions are the safer choice.
_MARGIN = 0.5


def _leading_components(embedding: Embedding, samples: Samples, key: Array) -> tuple[Array, Array]:
    """[n + m, 2] the coefficients and the values of two orthonormal functions."""
    roots = safe_root(jnp.concatenate(samples.weights) / 2)[:, None]

    def orthonormal(vectors: Array) -> Array:
        vectors -= roots * jnp.sum(roots * vectors, axis=0)
        first, second = rescale(vectors, axis=0)[0].T
        first = normalize(first)
        return jnp.column_stack([first, normalize(second - jnp.sum(first * second) * first)])

    def multiply(_: Array, vectors: Array) -> Array:
        return orthonormal(roots * embedding.values(embedding.parameters(roots * vectors)))

    draws = normal(key, (max(samples.sizes), 2, 2), roots.dtype)
    start = roots * jnp.concatenate([draws[: len(samples.x), 0], draws[: len(samples.y), 1]])
    coefficients = roots * lax.fori_loop(0, _POWER_STEPS, multiply, orthonormal(start))
    values = embedding.values(embedding.parameters(coefficients))
    scale = safe_divide(1, safe_root(jnp.sum(coefficients * values, axis=0)))
    return scale * coefficients, scale * values


def regularize(
    embedding: Embedding, samples: Samples, p: float, key: Array, parameters: Array
) -> Array:
    """The parameters of the best function of two components, or else the given ones."""
    component_key, shuffle_key, start_key = jax.random.split(key, 3)
    coefficients, components = _leading_components(embedding, samples, component_key)
    objective = Objective.between(samples, p)
    starts = draw_starts(start_key, objective, _STARTS, samples.sizes)

    # [1 + shuffles, rows] the row at each place: first its own, and then random ones.
    own = jnp.argsort(jnp.concatenate(samples.weights) == 0, stable=True)
    others = jax.vmap(shuffled_order, (0, None))(jax.random.split(shuffle_key, _SHUFFLES), samples)
    orders = jnp.vstack([own, others])[:, jnp.argsort(own)]

    def search(is_free: Array, order: Array) -> Search:
        def couple(values: Array) -> Coupling:
            coupling = objective.couple(values[order])
            return coupling._replace(order=order[coupling.order])

        def project(pulls: Array) -> Array:
            return jnp.where(is_free, pulls, matmul(coefficients, matmul(components.T, pulls)))

        shuffled = jax.vmap(project)(starts[:, jnp.argsort(order)])
        return climb(
            embedding, objective._replace(couple=couple, project=project), shuffled, _SHORT_SEARCH
        )

    found = jax.vmap(jax.vmap(search, (None, 0)), (0, None))(jnp.array([False, True]), orders)
    observed, rest = found.best_distance[:, 0], found.best_distance[:, 1:]
    restricted, free = safe_divide(observed - rest.mean(axis=1), rest.std(axis=1))
    best = measure(embedding, objective, found.best_parameters[0, 0])[0]
    return jnp.where(restricted > free + _MARGIN, best.parameters, parameters)
