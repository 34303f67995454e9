"""Runs the tests that measure along one witness: split, refit and bound."""

import jax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Batching, Devices
from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._boundary.padding import Padding
from kms_jax._boundary.programs import heavy_program, program
from kms_jax._distance.search import rank_for
from kms_jax._distance.witness import crop_witness
from kms_jax._kernels.embedding import DEFAULT_RANK, choose_rank
from kms_jax._kernels.kernels import Kernel, ignores_zero_columns
from kms_jax._testing.permutation.design import Grouping
from kms_jax._testing.result import TwoSampleResult, decide
from kms_jax._testing.witness.bound import bound_test
from kms_jax._testing.witness.recipe import Recipe
from kms_jax._testing.witness.refit import grouped_refit_test, kept_rows, refit_test
from kms_jax._testing.witness.split import grouped_split_test, split_samples, split_test


def witnessed_test(
    samples: Samples,
    grouping: Grouping | None,
    kernel: Kernel,
    key: Array,
    alpha: ArrayLike,
    constant: ArrayLike,
    recipe: Recipe,
    mesh: Mesh | None,
) -> TwoSampleResult:
    if grouping is not None:
        return _with_groups(samples, grouping, kernel, key, alpha, recipe, mesh)
    # The witness is fitted on the first part, and the split test has a second.
    parts: tuple[Samples, ...] = (samples,)
    if recipe.method == "split":
        split_key, key = jax.random.split(key)
        parts = split_samples(split_key, samples)
    if not recipe.relaxes:
        recipe = recipe._replace(rank=rank_for(parts[0], recipe.rank))
    # The relaxation's work grows with the cube of the rows, and rank reduction takes no weights.
    others, pads_columns = (parts, kernel, key, alpha, constant), ignores_zero_columns(kernel)
    paddings = [
        Padding(part, others, columns=pads_columns, rows=not recipe.relaxes) for part in parts
    ]
    if recipe.method == "refit":
        recipe = recipe._replace(num_rows=kept_rows(samples))
    run, padded = _run_relaxed if recipe.relaxes else _run, [each.samples for each in paddings]
    result = run(padded, kernel, key, alpha, constant, recipe=recipe, mesh=mesh)
    assert result.witness is not None
    return replace(result, witness=crop_witness(result.witness, paddings[0], recipe.rank))


def _test(
    parts: list[Samples],
    kernel: Kernel,
    key: Array,
    alpha: ArrayLike,
    constant: ArrayLike,
    *,
    recipe: Recipe,
    mesh: Devices | None,
) -> TwoSampleResult:
    held_out, is_finite = parts[-1].sanitized()
    batching = Batching(recipe.batch_size, mesh)

    def test(samples: Samples) -> TwoSampleResult:
        if recipe.method == "split":
            return split_test(samples, held_out, kernel, key, recipe, batching)
        if recipe.method == "refit":
            return refit_test(samples, kernel, key, recipe, batching)
        return bound_test(samples, kernel, key, recipe.p, recipe.rank, constant)

    return decide(test, parts[0], alpha, is_finite & kernel.is_valid())


_run, _run_relaxed = program(_test), heavy_program(_test)


def _with_groups(
    samples: Samples,
    grouping: Grouping,
    kernel: Kernel,
    key: Array,
    alpha: ArrayLike,
    recipe: Recipe,
    mesh: Mesh | None,
) -> TwoSampleResult:
    if recipe.method == "bound":
        raise ValueError('method="bound" needs independent rows, without clusters or strata.')
    count, rank = len(samples.x) + len(samples.y), recipe.rank
    if recipe.method == "split":
        # Each sample is all the rows, with weights, of which half are 0.
        count, rank = 2 * count, rank or min(count // 2, DEFAULT_RANK)
    if not recipe.relaxes:
        recipe = recipe._replace(rank=choose_rank(count, rank))
    return _run_grouped(samples, grouping[:2], kernel, key, alpha, recipe=recipe, mesh=mesh)


@program
def _run_grouped(
    samples: Samples,
    grouping: tuple[Array, Array],
    kernel: Kernel,
    key: Array,
    alpha: ArrayLike,
    *,
    recipe: Recipe,
    mesh: Devices | None,
) -> TwoSampleResult:
    run = grouped_split_test if recipe.method == "split" else grouped_refit_test
    batching = Batching(recipe.batch_size, mesh)
    return decide(
        lambda checked: run(checked, grouping, kernel, key, recipe, batching),
        samples,
        alpha,
        kernel.is_valid(),
    )
