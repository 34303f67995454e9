"""Gives each baseline the argument checks and the NaN rule of the KMS functions."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Batching, Devices
from kms_jax._arrays.samples import Samples
from kms_jax._compiling.programs import program
from kms_jax._inputs.checks import check_key, check_mesh
from kms_jax._kernels.kernels import Kernel
from kms_jax._two_sample.arguments import check_permutations
from kms_jax._two_sample.permutation.engine import Permutations
from kms_jax._two_sample.result import TwoSampleResult, conclude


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


@program("heavy")
def _test(
    samples: Samples, key: Array, alpha: Any, arrays: tuple, *, static: tuple, mesh: Devices | None
) -> TwoSampleResult:
    test, num_permutations, settings = static
    samples, valid = samples.sanitized()
    valid &= next((a.is_valid() for a in arrays if isinstance(a, Kernel)), True)
    permutations = Permutations(num_permutations, Batching(None, mesh))
    return conclude(test(samples, key, permutations, *arrays, **dict(settings)), alpha, valid)
