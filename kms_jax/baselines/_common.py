"""Gives each baseline the argument checks and the NaN rule of the KMS functions."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Batching, Devices
from kms_jax._arrays.samples import Samples
from kms_jax._boundary.checks import check_key
from kms_jax._boundary.meshes import check_mesh
from kms_jax._boundary.programs import heavy_program
from kms_jax._kernels.kernels import Kernel
from kms_jax._testing.permutation.engine import Permutations
from kms_jax._testing.result import TwoSampleResult, check_permutations, conclude


def run_test(
    test: Callable[..., TwoSampleResult],
    samples: Samples,
    key: Array,
    num_permutations: int,
    alpha: ArrayLike,
    mesh: Mesh | None,
    *arrays: Any,
    **settings: Any,
) -> TwoSampleResult:
    """Decides `test(samples, key, permutations, *arrays, **settings)`, with static settings."""
    static = test, check_permutations(num_permutations, alpha), tuple(settings.items())
    return _test(samples, check_key(key), alpha, arrays, static=static, mesh=check_mesh(mesh))


@heavy_program
def _test(
    samples: Samples, key: Array, alpha: Any, arrays: tuple, *, static: tuple, mesh: Devices | None
) -> TwoSampleResult:
    test, num_permutations, settings = static
    samples, valid = samples.sanitized()
    valid &= next((a.is_valid() for a in arrays if isinstance(a, Kernel)), True)
    permutations = Permutations(num_permutations, Batching(None, mesh))
    return conclude(test(samples, key, permutations, *arrays, **dict(settings)), alpha, valid)
