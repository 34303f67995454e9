"""Runs the tests that measure along one witness: split, refit and bound."""

from typing import Any

import jax
import numpy as np
from jax import Array

from kms_jax._arrays.batches import Devices
from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._arrays.sizes import snug_size
from kms_jax._boundary.dependence import Rows
from kms_jax._boundary.inputs import Data
from kms_jax._boundary.padding import Padding
from kms_jax._boundary.programs import heavy_program, program
from kms_jax._boundary.tracing import are_known
from kms_jax._distance.witness import crop_witness
from kms_jax._kernels.arguments import kernel_and_samples
from kms_jax._kernels.embedding import choose_rank, default_rank
from kms_jax._kernels.kernels import ignores_zero_columns
from kms_jax._testing.permutation.design import Grouping, check_grouping, group_rows
from kms_jax._testing.permutation.pool import pool_samples
from kms_jax._testing.result import Outcome, TwoSampleResult, conclude, from_statistics
from kms_jax._testing.settings import Settings
from kms_jax._testing.witness.bound import bound_test, check_can_reject
from kms_jax._testing.witness.refit import refit_test
from kms_jax._testing.witness.split import split_samples, split_test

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


_run, _run_relaxed = program(_test), heavy_program(_test)
