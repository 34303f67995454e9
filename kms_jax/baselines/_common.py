"""Gives each baseline the argument checks and the NaN rule of the KMS functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._base.checks import check_key
from kms_jax._base.inputs import Samples
from kms_jax._base.numerics import nan_unless
from kms_jax._base.sharding import check_mesh
from kms_jax._kernels.kernels import Kernel
from kms_jax._testing.result import TwoSampleResult, check_permutations, decide


def _is_valid(arrays: tuple[Any, ...]) -> Array | bool:
    return next((a.is_valid() for a in arrays if isinstance(a, Kernel)), True)


def run_divergence(
    function: Callable[..., Array], samples: Samples, *arrays: Any, **settings: Any
) -> Array:
    """`function(samples, *arrays, **settings)`, compiled once for each value of the settings."""
    return _divergence(function, samples, arrays, tuple(settings.items()))


@functools.partial(jax.jit, static_argnums=(0, 3))
def _divergence(
    function: Callable[..., Array], samples: Samples, arrays: tuple, settings: tuple
) -> Array:
    samples, valid = samples.sanitized()
    return nan_unless(valid & _is_valid(arrays), function(samples, *arrays, **dict(settings)))


def run_test(
    function: Callable[..., TwoSampleResult],
    samples: Samples,
    *arrays: Any,
    key: Array,
    num_permutations: int,
    alpha: ArrayLike,
    mesh: Mesh | None,
    **settings: Any,
) -> TwoSampleResult:
    """Decides `function(samples, key, *arrays, num_permutations=, mesh=, **settings)`."""
    settings["num_permutations"] = check_permutations(num_permutations, alpha)
    settings["mesh"] = check_mesh(mesh)
    return _test(function, samples, check_key(key), alpha, arrays, tuple(settings.items()))


@functools.partial(jax.jit, static_argnums=(0, 5))
def _test(
    function: Callable[..., TwoSampleResult],
    samples: Samples,
    key: Array,
    alpha: ArrayLike,
    arrays: tuple,
    settings: tuple,
) -> TwoSampleResult:
    def test(samples: Samples) -> TwoSampleResult:
        return function(samples, key, *arrays, **dict(settings))

    return decide(test, samples, alpha, _is_valid(arrays))
