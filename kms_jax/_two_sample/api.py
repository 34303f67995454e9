"""`two_sample_test`: checks the arguments and picks the method."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.pytree import replace
from kms_jax._dependence.rule import check_block_size
from kms_jax._devices.tracing import without_derivative
from kms_jax._inputs.samples import Data
from kms_jax._kernels.kernels import KernelLike
from kms_jax._two_sample.arguments import check_test
from kms_jax._two_sample.pooled.api import pooled_test
from kms_jax._two_sample.result import Outcome, TwoSampleResult
from kms_jax._two_sample.settings import Settings
from kms_jax._two_sample.witness.api import witness_test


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
    clusters: tuple[Data, Data] | None = None,
    strata: tuple[Data, Data] | None = None,
    solver: Any = None,
    batch_size: int | None = None,
    block_size: int | None = None,
) -> TwoSampleResult:
    """Tests whether two samples come from one distribution.

    Args:
        x: [n, d] one sample of at least 2 rows. A vector is one column, and further axes are
            flattened.
        y: [m, d] the other sample.
        key: Draws the permutations.
        method: `"pooled"` looks for many kinds of difference under every permutation of all rows.
            `"split"` is the paper's test, which fits the witness on half of the data.
            `"refit"` finds the KMS distance itself anew under every permutation.
            `"bound"` compares the distance with `critical_value`, and needs thousands of rows.
        kernel: By default Gaussian. Without a bandwidth, the pooled test tries several and the
            others take the median distance. With one, that kernel alone is used.
        p: The order of the Wasserstein distance, at least 1. The pooled test does not use it.
        num_permutations: The smallest possible p-value is `1 / (1 + num_permutations)`.
        alpha: The level: the largest chance of rejecting when the distributions are equal.
        rank: The number of landmarks of a low-rank kernel, as in `distance`. Under a solver of
            `kms.sdr`, the number of kernel principal components, as in `sdr.relax`.
        mesh: Devices to share the permutations among. The result does not depend on it.
        constant: The unknown constant of `critical_value`, for `method="bound"`.
        clusters: A label for each row of x and of y, where rows are not independent. Rows with one
            label, such as a patient's visits, stay together, and each cluster counts once. A
            cluster with rows in both samples swaps its two parts.
        strata: Likewise. Rows are compared only within a stratum, such as a site or a pair.
        solver: What finds the witness of `"split"` or `"refit"`: an `Ascent`, or a solver of
            `kms.sdr`, which is then followed by rank reduction and rounding. The default is a short
            ascent, which the split test regularises.
        batch_size: The most permutations under one `vmap`. The observed one counts, so
            `num_permutations + 1` runs all at once. By default a CPU takes what suits its cache,
            and an accelerator what fits an eighth of its memory. Only rounding depends on it.
        block_size: How many consecutive rows belong together, as in a time series. None looks
            whether neighbours are alike or rows were copied, and 1 takes the rows as independent.

    Raises:
        ValueError: On bad input, or rows that change too slowly for any verdict. Under `jit`,
            these give NaN and `reject=False` instead.

    >>> import jax, numpy as np, kms_jax as kms
    >>> x, y = np.random.default_rng(0).normal(size=(2, 40, 3))
    >>> bool(kms.two_sample_test(x, 3 * y, key=jax.random.key(0)).reject)
    True
    """
    settings = check_test(
        key, method, kernel, p, num_permutations, alpha, rank, mesh, constant, solver, batch_size
    )
    settings = replace(settings, block_size=check_block_size(block_size, clusters))
    reason = "A test has no derivative: train on kms.distance."
    return without_derivative(reason, method_of(settings), x, y, clusters, strata, settings).result


def method_of(settings: Settings) -> Callable[..., Outcome]:
    return pooled_test if settings.method == "pooled" else witness_test
