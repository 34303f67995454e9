"""`two_sample_test`: checks the arguments and picks the method."""

from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._base.checks import check_count, check_key, check_order, check_probability
from kms_jax._base.inputs import Data, Samples, as_samples
from kms_jax._base.sharding import Devices, check_mesh, program
from kms_jax._kernels.kernels import Kernel, KernelLike, as_kernel
from kms_jax._testing.bound import bound_test, check_constant
from kms_jax._testing.pooled import pooled_test
from kms_jax._testing.result import TwoSampleResult, check_permutations, decide
from kms_jax._testing.split import split_test

METHODS = ("pooled", "split", "bound")


def two_sample_test(
    x: Data,
    y: Data,
    *,
    key: Array,
    method: str = "pooled",
    kernel: KernelLike = None,
    p: float = 2,
    num_permutations: int = 499,
    alpha: ArrayLike = 0.05,
    rank: int | None = None,
    mesh: Mesh | None = None,
    constant: ArrayLike = 1.0,
) -> TwoSampleResult:
    """Tests whether two samples of independent rows come from one distribution.

    Args:
        x: [n, d] one sample of at least 2 rows. A vector is one column, and further axes are
            flattened.
        y: [m, d] the other sample.
        key: Draws the permutations.
        method: `"pooled"` refits several witnesses under every permutation of all the data.
            `"split"` is the paper's test, which fits the witness on half of the data.
            `"bound"` compares the distance with `critical_value`, and needs thousands of rows.
        kernel: By default Gaussian. Without a bandwidth, the pooled test tries several and the
            others take the median distance. With one, that kernel alone is used.
        p: The order of the Wasserstein distance, at least 1.
        num_permutations: The smallest possible p-value is `1 / (1 + num_permutations)`.
        alpha: The level: the largest chance of rejecting when the distributions are equal.
        rank: The number of landmarks of a low-rank kernel, as in `distance`.
        mesh: Devices to share the permutations among. The result does not depend on it.
        constant: The unknown constant of `critical_value`, for `method="bound"`.

    Raises:
        ValueError: On bad input. Under `jit`, bad values give NaN and `reject=False` instead.

    >>> import jax, numpy as np, kms_jax as kms
    >>> x, y = np.random.default_rng(0).normal(size=(2, 40, 3))
    >>> bool(kms.two_sample_test(x, 3 * y, key=jax.random.key(0)).reject)
    True
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but is {method!r}.")
    check_constant(constant)
    check_probability("alpha", alpha)
    checked_kernel = as_kernel(kernel)
    return _run(
        as_samples(x, y, min_rows=2, recentre=checked_kernel.ignores_origin),
        checked_kernel,
        check_key(key),
        alpha,
        constant,
        method=method,
        p=check_order(p),
        rank=None if rank is None else check_count("rank", rank, 2),
        num_permutations=0 if method == "bound" else check_permutations(num_permutations, alpha),
        mesh=check_mesh(mesh),
    )


@program
def _run(
    samples: Samples,
    kernel: Kernel,
    key: Array,
    alpha: ArrayLike,
    constant: ArrayLike,
    *,
    method: str,
    p: float,
    rank: int | None,
    num_permutations: int,
    mesh: Devices | None,
) -> TwoSampleResult:
    def test(samples: Samples) -> TwoSampleResult:
        if method == "bound":
            return bound_test(samples, kernel, key, p, rank, constant)
        permutation_test = pooled_test if method == "pooled" else split_test
        return permutation_test(samples, kernel, key, p, rank, num_permutations, mesh)

    return decide(test, samples, alpha, kernel.is_valid())
