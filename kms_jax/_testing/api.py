"""`two_sample_test`: checks the arguments and picks the method."""

from typing import Any, NamedTuple

from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.sizes import padded_width
from kms_jax._boundary.blocks import pool_rows
from kms_jax._boundary.checks import (
    check_batch_size,
    check_count,
    check_key,
    check_order,
    check_probability,
)
from kms_jax._boundary.inputs import Data
from kms_jax._boundary.meshes import check_mesh
from kms_jax._boundary.padding import crop
from kms_jax._distance.witness import make_witness
from kms_jax._kernels.kernels import (
    Gaussian,
    Kernel,
    KernelLike,
    as_kernel,
    for_rows,
    ignores_zero_columns,
    kernel_and_samples,
)
from kms_jax._testing.permutation.design import check_grouping
from kms_jax._testing.pooled.geometry import is_adaptive
from kms_jax._testing.pooled.ingredients import Layout
from kms_jax._testing.pooled.method import pooled_test
from kms_jax._testing.result import (
    TwoSampleResult,
    check_permutations,
)
from kms_jax._testing.witness.bound import check_constant
from kms_jax._testing.witness.methods import witnessed_test
from kms_jax._testing.witness.recipe import Recipe, check_test_solver

METHODS = ("pooled", "split", "refit", "bound")
_PERMUTATIONS = 499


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
        batch_size: The most labellings under one `vmap`. The observed one counts, so
            `num_permutations + 1` runs all at once. By default a CPU takes what suits its cache,
            and an accelerator what fits about 2 GiB. Only rounding depends on it.

    Raises:
        ValueError: On bad input. Under `jit`, bad values give NaN and `reject=False` instead.

    >>> import jax, numpy as np, kms_jax as kms
    >>> x, y = np.random.default_rng(0).normal(size=(2, 40, 3))
    >>> bool(kms.two_sample_test(x, 3 * y, key=jax.random.key(0)).reject)
    True
    """
    test = check_test(
        key, method, kernel, p, num_permutations, alpha, rank, mesh, constant, solver, batch_size
    )
    return test.run(x, y, clusters, strata)[0]


class Settings(NamedTuple):
    """The checked arguments of a test."""

    key: Array
    method: str
    kernel: Kernel
    p: float
    num_permutations: int
    alpha: ArrayLike
    rank: int | None
    mesh: Mesh | None
    constant: ArrayLike
    solver: Any
    batch_size: int | None

    def run(
        self, x: Data, y: Data, clusters: Any, strata: Any, layout: Layout | None = None
    ) -> tuple[TwoSampleResult, dict[str, Any]]:
        """The result, and for the pooled test on an encoded table, its details."""
        if self.method == "pooled":
            return self._pooled(x, y, clusters, strata, layout)
        kernel, samples = kernel_and_samples(self.kernel, x, y, min_rows=2)
        grouping = check_grouping(len(samples.x), len(samples.y), clusters, strata)
        recipe = Recipe(
            self.method, self.p, self.solver, self.rank, self.num_permutations, self.batch_size
        )
        result = witnessed_test(
            samples, grouping, kernel, self.key, self.alpha, self.constant, recipe, self.mesh
        )
        return result, {}

    def details(
        self, x: Data, y: Data, clusters: Any, strata: Any, layout: Layout
    ) -> dict[str, Any]:
        """An encoded table's details alone, under the permutations of the pooled test."""
        settings = self._replace(
            kernel=Gaussian(), num_permutations=self.num_permutations or _PERMUTATIONS
        )
        return settings._pooled(x, y, clusters, strata, layout, only_findings=True)[1]

    def _pooled(
        self,
        x: Data,
        y: Data,
        clusters: Any,
        strata: Any,
        layout: Layout | None,
        *,
        only_findings: bool = False,
    ) -> tuple[TwoSampleResult, dict[str, Any]]:
        kernel = self.kernel
        if is_adaptive(kernel):
            kernel = replace(kernel, column_weights=None)
        others = self.key, self.alpha, kernel, clusters, strata
        rows, samples = pool_rows(
            x, y, others, recentre=kernel.ignores_origin, pads=ignores_zero_columns(kernel)
        )
        kernel = for_rows(kernel, samples.x)
        dimension, count = samples.x.shape[1], rows.n + rows.m
        grouping = check_grouping(rows.n, rows.m, clusters, strata)
        layout = layout and layout.padded(padded_width(dimension))
        options = self.rank, self.num_permutations, self.batch_size, self.mesh
        result, witness, details = pooled_test(
            rows,
            grouping,
            kernel,
            self.key,
            self.alpha,
            layout,
            *options,
            only_findings=only_findings,
        )
        if only_findings:
            return result, details
        fitted, points, coefficients = witness
        if is_adaptive(kernel):
            fitted = replace(fitted, column_weights=crop(fitted.column_weights, dimension))
        points, coefficients = crop(points, count, dimension), crop(coefficients, count)
        return replace(result, witness=make_witness(fitted, points, coefficients, samples)), details


def check_test(
    key: Array,
    method: str,
    kernel: KernelLike,
    p: float,
    num_permutations: int,
    alpha: ArrayLike,
    rank: int | None,
    mesh: Mesh | None,
    constant: ArrayLike = 1.0,
    solver: Any = None,
    batch_size: int | None = None,
) -> Settings:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but is {method!r}.")
    check_constant(constant)
    check_test_solver(solver, method, check_order(p))
    check_probability("alpha", alpha)
    return Settings(
        check_key(key),
        method,
        as_kernel(kernel),
        check_order(p),
        0 if method == "bound" else check_permutations(num_permutations, alpha),
        alpha,
        None if rank is None else check_count("rank", rank, 2),
        check_mesh(mesh),
        constant,
        solver,
        check_batch_size(batch_size),
    )
