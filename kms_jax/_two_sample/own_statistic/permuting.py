"""A user's statistic under every permutation of whole rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Batching, Devices
from kms_jax._arrays.pytree import replace
from kms_jax._compiling.programs import program
from kms_jax._numerics.arithmetic import float_type
from kms_jax._numerics.ordering import random_order
from kms_jax._numerics.rounding import input_tolerance
from kms_jax._two_sample.permutation.engine import Permutations, pvalue
from kms_jax._two_sample.permutation.evidence import from_distribution
from kms_jax._two_sample.result import TwoSampleResult, conclude, from_statistics

# A statistic may hold a matrix of all pairs of rows, or a few copies of the rows.
_CPU_CELLS, _LARGEST_CPU_BATCH = 2**22, 32


def by_name(found: Any) -> dict[str, Any]:
    return found if isinstance(found, dict) else {"entries": found}


class _Orders(NamedTuple):
    """A user's statistic takes two arrays, so here whole rows are permuted, and not labels."""

    observed: Array
    strata: Array

    def draw(self, key: Array) -> Array:
        return random_order(key, self.strata, len(self.strata))


@program("heavy")
def permute_rows(
    x: Array,
    y: Array,
    statistic: Partial,
    strata: Array | None,
    key: Array,
    alpha: ArrayLike,
    *,
    num_permutations: int,
    batch_size: int | None,
    block_size: int,
    mesh: Devices | None,
) -> tuple[TwoSampleResult, Array]:
    """The result, and which permutations have a finite statistic."""
    rows, n = jnp.concatenate([x, y]).reshape(-1, block_size, *x.shape[1:]), len(x) // block_size
    count, is_valid = len(rows), jnp.isfinite(rows).all()
    # The statistic's own loops might not end on NaN.
    rows = jnp.where(is_valid, rows, 0)
    codes = jnp.zeros(count, jnp.int32) if strata is None else strata
    # Every place keeps its stratum: the k-th place of one takes the k-th of its shuffled rows.
    position = slice(None) if strata is None else jnp.argsort(jnp.argsort(strata, stable=True))
    observed_key, draw_key = jax.random.split(key)
    observed = random_order(observed_key, 2 * codes + (jnp.arange(count) >= n), 2 * count)

    def evaluate(order: Array) -> dict[str, Array]:
        found = by_name(statistic(*jnp.split(lax.collapse(rows[order[position]], 0, 2), [len(x)])))
        entries = {name: jnp.asarray(entry) for name, entry in found.items()}
        return {name: entry.astype(float_type(entry)) for name, entry in entries.items()}

    cpu_batch = min(
        max(_CPU_CELLS // max((count * block_size) ** 2, rows.size), 1), _LARGEST_CPU_BATCH
    )
    permutations = Permutations(num_permutations, Batching(batch_size, mesh))
    entries = permutations.map(evaluate, _Orders(observed, codes), draw_key, cpu_batch)
    table = jnp.column_stack(list(entries.values()))
    is_finite = jnp.isfinite(table).all(axis=1)
    statistics, scores = table[:, 0], {}
    if list(entries) != ["entries"] or entries["entries"].ndim > 1:
        evidence = from_distribution(table.T).T
        ends = np.cumsum([entry[0].size for entry in entries.values()])
        parts = zip(entries.items(), jnp.split(evidence, ends[:-1], axis=1), strict=True)
        scores = {name: part.reshape(like.shape) for (name, like), part in parts}
        statistics = jax.nn.logsumexp(evidence, axis=1)
    tolerance = (
        input_tolerance(lax.collapse(rows, 0, 2), statistics) if rows.dtype.kind == "f" else 0
    )
    result = replace(
        from_statistics(statistics, None, scores), pvalue=pvalue(statistics, tolerance)
    )
    return conclude(result, alpha, is_valid & is_finite.all()), is_finite
