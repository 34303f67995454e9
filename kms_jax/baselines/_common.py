"""Gives each baseline the argument checks and the NaN rule of the KMS functions."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Batching, Devices
from kms_jax._arrays.samples import Samples
from kms_jax._boundary.checks import check_key
from kms_jax._boundary.meshes import check_mesh
from kms_jax._boundary.programs import heavy_program
from kms_jax._kernels.kernels import Kernel
from kms_jax._numerics.arithmetic import nan_unless
from kms_jax._testing.result import TwoSampleResult, check_permutations, decide

_T = TypeVar("_T")


def _is_valid(arrays: tuple[Any, ...]) -> Array | bool:
    return next((a.is_valid() for a in arrays if isinstance(a, Kernel)), True)


def run_divergence(
    function: Callable[..., _T], samples: Samples, *arrays: Any, **settings: Any
) -> _T:
    """`function(samples, *arrays, **settings)`, compiled once for each value of the settings."""
    return _divergence(samples, arrays, function=function, settings=tuple(settings.items()))


@heavy_program
def _divergence(
    samples: Samples, arrays: tuple, *, function: Callable[..., _T], settings: tuple
) -> _T:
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
    """Decides `function(samples, key, *arrays, num_permutations=, batching=, **settings)`."""
    settings["num_permutations"] = check_permutations(num_permutations, alpha)
    return _test(
        samples,
        check_key(key),
        alpha,
        arrays,
        function=function,
        settings=tuple(settings.items()),
        mesh=check_mesh(mesh),
    )


@heavy_program
def _test(
    samples: Samples,
    key: Array,
    alpha: ArrayLike,
    arrays: tuple,
    *,
    function: Callable[..., TwoSampleResult],
    settings: tuple,
    mesh: Devices | None,
) -> TwoSampleResult:
    def test(samples: Samples) -> TwoSampleResult:
        return function(samples, key, *arrays, batching=Batching(None, mesh), **dict(settings))

    return decide(test, samples, alpha, _is_valid(arrays))
