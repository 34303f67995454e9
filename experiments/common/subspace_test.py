"""A stronger test from the same distance, put together from the library's public parts.

Near the null, a search among all kernel functions finds mostly noise. This test takes the KMS
distance within several smaller spaces of functions, and lets `kms.permutation_test` join them:

- the first 1, 3, 12 and 128 principal components of the Gaussian kernel;
- the one function that gives each row's mean similarity to the rest;
- the whitened components of two Laplace kernels, where fine structure counts as much as coarse.
"""

import functools

import jax
import jax.numpy as jnp

import kms_jax as kms

_COMPONENTS = 1, 3, 12, 128
# Each Laplace kernel's bandwidth as a share of the median distance, and the component whose
# variance is the ridge of its whitening.
_WHITENED = {"whitened": (1.0, 8), "narrow": (0.3, 64)}
_WHITENED_COMPONENTS, _LANDMARKS = 128, 512
_STEP_SIZES = 2.0, 1.0, 0.5
_POWER_STEPS = 4


def _unit(vector: jax.Array) -> jax.Array:
    return vector / (jnp.linalg.norm(vector) + 1e-30)


def _sliced_distance(features: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    """The max-sliced distance between the rows `x` and `y` of `features`, by a short ascent."""

    def along(direction: jax.Array) -> jax.Array:
        # All permutations share the features, so under `vmap` this is one product.
        values = features @ direction
        return kms.transport.wasserstein_1d(values[x], values[y])

    def climb(direction: jax.Array, size: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, slope = jax.value_and_grad(along)(direction)
        return _unit(direction + size * _unit(slope)), value

    axis = jnp.ones(features.shape[1])
    if len(axis) == 1:
        return along(axis)
    contrast = jnp.zeros(len(features)).at[x].set(1 / len(x)).at[y].set(-1 / len(y))
    for _ in range(_POWER_STEPS):
        axis = _unit((contrast * (features @ axis)) @ features)
    starts = jnp.stack([_unit(contrast @ features), axis])
    return jax.vmap(lambda start: jax.lax.scan(climb, start, jnp.array(_STEP_SIZES))[1])(
        starts
    ).max()


def _spaces(rows: jax.Array) -> dict[str, jax.Array]:
    """The values of each space's functions on the pooled rows. No label is used."""
    phi = kms.features(rows, rank=_LANDMARKS)
    values, median = phi(rows), phi.kernel.bandwidth  # type: ignore[attr-defined]
    centred = values - values.mean(axis=0)
    spaces = {f"first {count}": centred[:, :count] for count in _COMPONENTS}
    spaces["similarity"] = centred @ values.mean(axis=0)[:, None]
    for name, (share, ridge) in _WHITENED.items():
        values = kms.features(rows, kms.Laplace(share * median), _LANDMARKS)(rows)
        values = (values - values.mean(axis=0))[:, :_WHITENED_COMPONENTS]
        variances = values.var(axis=0)
        floor = variances[min(ridge, len(rows) // 3)] + 1e-6 * variances[0] + 1e-30
        spaces[name] = values / jnp.sqrt(variances + floor)
    return spaces


@functools.partial(jax.jit, static_argnames="num_permutations")
def subspace_test(
    x: jax.Array, y: jax.Array, *, key: jax.Array, num_permutations: int = 499
) -> kms.TwoSampleResult:
    # Landmarks are chosen by their places, which must therefore say nothing of the labels.
    order_key, test_key = jax.random.split(key)
    order = jax.random.permutation(order_key, len(x) + len(y))
    spaces = _spaces(jnp.concatenate([x, y])[order])

    def statistic(x: jax.Array, y: jax.Array) -> dict[str, jax.Array]:
        return {name: _sliced_distance(features, x, y) for name, features in spaces.items()}

    # The samples are row numbers, so that no permutation needs its own copy of the features.
    places = jnp.split(jnp.argsort(order), [len(x)])
    return kms.permutation_test(statistic, *places, key=test_key, num_permutations=num_permutations)  # type: ignore[misc]
