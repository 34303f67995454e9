"""Runs the tests that measure along one witness: split, refit and bound."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Devices
from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._arrays.sizes import snug_size
from kms_jax._compiling.padding import Padding
from kms_jax._compiling.programs import program
from kms_jax._dependence.rule import Rows
from kms_jax._devices.tracing import are_known, when_known
from kms_jax._distance.witness import crop_witness
from kms_jax._inputs.checks import (
    check_at_least_one,
    check_order,
    check_positive,
    check_probability,
)
from kms_jax._inputs.samples import Data
from kms_jax._kernels.arguments import choose_rank, kernel_and_samples
from kms_jax._kernels.embedding import default_rank
from kms_jax._kernels.kernels import Radial, ignores_zero_columns
from kms_jax._numerics.arithmetic import nan_unless
from kms_jax._two_sample.arguments import check_grouping, group_rows
from kms_jax._two_sample.permutation.design import Grouping
from kms_jax._two_sample.permutation.pool import pool_samples
from kms_jax._two_sample.result import Outcome, TwoSampleResult, conclude, from_statistics
from kms_jax._two_sample.settings import Settings
from kms_jax._two_sample.witness.bound import bound_test
from kms_jax._two_sample.witness.refit import refit_test
from kms_jax._two_sample.witness.split import split_samples, split_test

# Fewer rows would make no program faster, only more programs.
_FEWEST_ROWS = 32


def witness_test(x: Data, y: Data, clusters: Any, strata: Any, settings: Settings) -> Outcome:
    kernel, samples = kernel_and_samples(settings.kernel, x, y, min_rows=2)
    # Clusters take another program, so only rows that are known can be found to have any.
    is_known = are_known(samples)
    block_size = settings.block_size or (None if is_known else 1)
    grouping, dependence = group_rows(Rows.of(samples), clusters, strata, block_size)
    if dependence.blocks is not None:
        codes = np.split(dependence.clusters(samples.sizes), [len(samples.x)])
        grouping = check_grouping(*samples.sizes, codes, None)
    if settings.method == "bound":
        if grouping is not None:
            raise ValueError(
                'method="bound" needs independent rows: no clusters, strata, copies or neighbours '
                "that are alike."
            )
        check_can_reject(samples.sizes, settings)

    # The witness is fitted on the first part. Independent rows are split before they are padded.
    parts, key, rank, count = [samples], settings.key, settings.rank, sum(samples.sizes)
    width = samples.x.shape[1]
    if settings.method == "split" and grouping is None:
        split_key, key = jax.random.split(key)
        parts = list(split_samples(split_key, samples))
        count = sum(parts[0].sizes)
    elif settings.method == "split":
        # Each sample is all the rows, with weights, of which half are 0.
        count, rank = 2 * count, rank or min(count // 2, default_rank(kernel, width))
    rank = rank if settings.relaxes else choose_rank(count, rank, kernel, width)
    settings = replace(settings, kernel=kernel, key=key, rank=rank, block_size=1)

    # The relaxation's work grows with the cube of the rows, and rank reduction takes no weights.
    pads = {"rows": not (grouping or settings.relaxes), "columns": ignores_zero_columns(kernel)}
    paddings = [Padding(part, parts, settings, **pads) for part in parts]
    # One pool needs less padding than two samples.
    num_rows = snug_size(count, _FEWEST_ROWS) if settings.method == "refit" else None
    run = _run_relaxed if settings.relaxes else _run
    padded, labels = [padding.samples for padding in paddings], grouping and grouping[:2]
    result = run(padded, labels, settings, num_rows=num_rows, mesh=settings.mesh)
    assert result.witness is not None
    witness = crop_witness(result.witness, paddings[0], rank)
    return Outcome(replace(result, witness=witness, **dependence.fields), {})


def _test(
    parts: list[Samples],
    labels: tuple[Array, Array] | None,
    settings: Settings,
    *,
    num_rows: int | None,
    mesh: Devices | None,
) -> TwoSampleResult:
    (samples, is_valid), (tested, is_finite) = parts[0].sanitized(), parts[-1].sanitized()
    is_valid &= is_finite & settings.kernel.is_valid()
    if settings.method == "bound":
        return conclude(bound_test(samples, settings), settings.alpha, is_valid)
    fit_key, pool_key = jax.random.split(settings.key)
    grouping = None if labels is None else Grouping(*labels, sum(samples.sizes))
    pool = pool_samples(pool_key, tested, settings.permutations(mesh), grouping, num_rows)
    test = split_test if settings.method == "split" else refit_test
    result = from_statistics(*test(samples, pool, settings, fit_key))
    return conclude(result, settings.alpha, is_valid & pool.is_sound)


_run, _run_relaxed = program()(_test), program("heavy")(_test)


def critical_value(
    n: ArrayLike,
    alpha: ArrayLike = 0.05,
    p: float = 2,
    *,
    constant: ArrayLike = 1.0,
    kernel_bound: ArrayLike = 1.0,
) -> Array:
    """The paper's `Delta(n, alpha) = 4 A (C + 4 sqrt(log(2 / alpha)))**(1/p) n**(-1/(2p))`.

    Two samples of `n` rows from one source are further apart with probability at most `alpha`.

    Args:
        n: The size of each sample.
        alpha: The level.
        p: The order of the distance.
        constant: `C`, of which the paper shows only that it exists and is at least 1.
        kernel_bound: `A`, a bound on `sqrt(kernel(z, z))`. It is 1 for every radial kernel.

    >>> import kms_jax as kms
    >>> round(float(kms.critical_value(10_000, 0.05, 2)), 3)
    1.179
    """
    check_at_least_one("n", n)
    check_probability("alpha", alpha)
    check_at_least_one("constant", constant)
    check_positive("kernel_bound", kernel_bound)
    n, alpha, constant, bound = (jnp.asarray(a, float) for a in (n, alpha, constant, kernel_bound))
    deviation = (constant + 4 * jnp.sqrt(jnp.log(2 / alpha))) / jnp.sqrt(n)
    valid = (n >= 1) & (alpha > 0) & (alpha < 1) & (constant >= 1) & (bound > 0)
    return nan_unless(valid, 4 * bound * deviation ** (1 / check_order(p)))


def check_can_reject(sizes: tuple[int, int], settings: Settings) -> None:
    """No two samples are further apart than `2 A`, or under a radial kernel `sqrt(2)`."""
    p, farthest = settings.p, 2**0.5 if isinstance(settings.kernel, Radial) else 2

    def check(alpha: float, constant: float) -> None:
        scale = 4 * (constant + 4 * math.sqrt(math.log(2 / alpha))) ** (1 / p) / farthest
        if scale * sum(size ** (-0.5 / p) for size in sizes) / 2 >= 1:
            raise ValueError(
                f'method="bound" cannot reject with {sizes[0]:,} and {sizes[1]:,} rows, however '
                f"far apart they are: it needs {math.ceil(scale ** (2 * p)):,} in each sample. "
                "Take the default method."
            )

    when_known(check, settings.alpha, settings.constant)
