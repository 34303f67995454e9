"""Estimates between many pairs of groups, under one kernel and in a few compiled programs."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.batches import Devices, map_batches
from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._arrays.sizes import snug_size
from kms_jax._boundary.inputs import as_sample
from kms_jax._boundary.padding import repeat_rows, stack_padded
from kms_jax._boundary.programs import program
from kms_jax._boundary.progress import progress_of
from kms_jax._estimate.api import padded_estimate
from kms_jax._estimate.folds import NUM_FOLDS
from kms_jax._kernels.arguments import for_rows
from kms_jax._kernels.bandwidth import with_bandwidth
from kms_jax._kernels.embedding import choose_rank
from kms_jax._kernels.kernels import Kernel
from kms_jax._testing.settings import Settings
from kms_jax._tools.groups.jobs import run_in_batches
from kms_jax._tools.groups.pairs import GroupedRows

# Estimates whose sides round up to the same two of these share a program.
_SIZES = 64, 256, 1024, 3072, *(2**power for power in range(13, 17))
MOST_ROWS = _SIZES[-1]
# The larger side gives at most so many times the other's padded rows, and from the second number on
# no more than the other. Further ones would narrow the interval little, for their time.
_MOST_TIMES, _PLENTY = 16, 3072
# Up to so many pooled rows the kernel is exact. A low rank keeps hundreds of estimates quick.
_MOST_EXACT, _RANK = 1280, 192
# A program takes about as long to compile as estimates of so many rows in all take to run.
_COMPILING_ROWS = 200_000

Comparison = tuple[int, int | None]
"""A group, and another or None for the rest."""


@program
def _estimate(
    kernel: Kernel, alpha: Array, batch: Any, *, rank: int | None, mesh: Devices | None
) -> Array:
    def estimate_one(inputs: tuple[Samples, Array, Array]) -> Array:
        samples, clusters, key_data = inputs
        key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
        size = len(clusters)
        wanted = rank or (_RANK if size > _MOST_EXACT else size)
        low_rank = choose_rank(size, wanted, kernel, samples.x.shape[1])
        found, _ = padded_estimate(samples, kernel, alpha, clusters, key, rank=low_rank)
        return jnp.stack([found.value, found.lower, found.upper])

    return map_batches(estimate_one, batch, 1, mesh)


def _padded_size(count: int) -> int:
    return next((size for size in _SIZES if count <= size), MOST_ROWS)


def _sides(grouped: GroupedRows, comparison: Comparison) -> list[np.ndarray]:
    """The rows of the larger side, and of the smaller."""
    return sorted((grouped.reference(*comparison), grouped.rows_of(comparison[0])), key=len)[::-1]


def _taken(large: int, small: int) -> tuple[int, int]:
    """How many rows of either side an estimate takes."""
    size = _padded_size(small)
    return min(large, _MOST_TIMES * size, max(size, _PLENTY)), min(small, size)


def _shapes(counts: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """The padded sizes for estimates of so many rows: few, as each compiles."""
    kinds = [(_padded_size(n), _padded_size(m)) for n, m in counts]
    for kind in sorted(set(kinds), key=sum):
        hosts = [
            other
            for other in set(kinds) - {kind}
            if other[0] >= kind[0]
            and other[1] >= kind[1]
            and (sum(other) > _MOST_EXACT) == (sum(kind) > _MOST_EXACT)
            and kinds.count(kind) * (sum(other) - sum(kind)) < _COMPILING_ROWS
        ]
        host = min(hosts, key=sum, default=kind)
        kinds = [host if each == kind else each for each in kinds]
    most = {
        kind: np.max([c for c, k in zip(counts, kinds, strict=True) if k == kind], 0)
        for kind in set(kinds)
    }
    return [
        (snug_size(int(most[kind][0]), _SIZES[0]), snug_size(int(most[kind][1]), _SIZES[0]))
        for kind in kinds
    ]


def _inputs(
    grouped: GroupedRows,
    rows: np.ndarray,
    comparison: Comparison,
    sizes: tuple[int, int],
    key: Array,
) -> tuple[Any, ...]:
    """The padded samples, their independent blocks, and the key's numbers."""
    (code, other), (large, small) = comparison, _sides(grouped, comparison)
    n, m = _taken(len(large), len(small))
    places, sides = grouped.pair(large, grouped.part(small, large, m), n)

    def padded(values: np.ndarray) -> list[np.ndarray]:
        parts = zip(np.split(values, [sides.n]), sizes, strict=True)
        return [stack_padded([part], (size,)) for part, size in parts]

    # Any `ranks` say that the weights only mark padding, which makes the search faster.
    ranks = None if grouped.dataset.strata is not None or sides.is_stratified else ()
    weights = padded(sides.weights.astype(rows.dtype))
    samples = Samples(*map(repeat_rows, np.split(rows[places], [sides.n]), sizes), *weights)
    # Each fold needs a block. Where small strata are too few for that, their units stand alone.
    parts = np.split(np.where(sides.weights > 0, sides.blocks, -1), [sides.n])
    are_enough = min(len(np.unique(part[part >= 0])) for part in parts) >= NUM_FOLDS
    blocks = np.concatenate(padded((sides.blocks if are_enough else sides.units).astype(np.int32)))
    key = jax.random.fold_in(jax.random.fold_in(key, code), 1 + (code if other is None else other))
    return replace(samples, ranks=ranks), blocks, np.asarray(jax.random.key_data(key))


def estimate_all(
    grouped: GroupedRows, encoded: np.ndarray, comparisons: Sequence[Comparison], settings: Settings
) -> tuple[dict[Comparison, np.ndarray], Kernel]:
    """Each comparison's value, lower and upper end, and the kernel of them all."""
    rows = as_sample("the table", encoded, recentre=settings.kernel.ignores_origin)[0]
    kernel = with_bandwidth(for_rows(settings.kernel, rows), rows)

    shapes = _shapes([_taken(*map(len, _sides(grouped, pair))) for pair in comparisons])
    each = zip(progress_of(comparisons, "Estimating"), shapes, strict=True)
    jobs = ((pair, _inputs(grouped, rows, pair, sizes, settings.key)) for pair, sizes in each)
    rank, mesh = settings.rank, settings.mesh
    run = functools.partial(_estimate, kernel, settings.alpha, rank=rank, mesh=mesh)
    return dict(run_in_batches(run, jobs, mesh)), kernel
