"""The result type of every test."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kms_jax._arrays.pytree import pytree_dataclass, replace
from kms_jax._distance.witness import Witness
from kms_jax._numerics.arithmetic import nan_unless
from kms_jax._numerics.rounding import share_tolerance
from kms_jax._two_sample.permutation.engine import pvalue


@pytree_dataclass
class TwoSampleResult:
    """The result of a two-sample test.

    Attributes:
        statistic: The observed statistic. Larger means more different.
        pvalue: `(1 + #{null >= statistic}) / (1 + num_permutations)` for a permutation test.
        reject: Whether `pvalue <= alpha`.
        null_distribution: [num_permutations] the statistic under random labels.
        witness: The function behind the verdict. None for tests that have none.
        scores: The evidence, by name, of the pooled test's ingredients or of the entries of your
            own statistic; otherwise empty. `statistic` is their log-sum-exp.
        null_scores: [num_permutations] the same under random labels.
        block_size: How many consecutive rows of the smaller sample were kept together, or 1.
        num_copies: How many rows were found to be copies, and kept with their originals.
        slow_columns: [d] those that the default test left out, as they change too slowly for so
            few rows. It may be None if there are none.
    """

    statistic: Array
    pvalue: Array
    reject: Array
    null_distribution: Array
    witness: Witness | None
    scores: dict[str, Array] = dataclasses.field(default_factory=dict)
    null_scores: dict[str, Array] = dataclasses.field(default_factory=dict)
    block_size: Any = 1
    num_copies: Any = 0
    slow_columns: Any = None

    @property
    def ingredient(self) -> str | None:
        """The name of the highest score, which the witness belongs to. Not for use under `jit`."""
        if not self.scores or jnp.isnan(self.statistic):
            return None
        return max(self.scores, key=lambda name: float(self.scores[name].max()))


class Outcome(NamedTuple):
    result: Any
    # By name, the evidence of single columns or values under all permutations, if it was wanted.
    details: dict[str, Any]


def from_statistics(
    statistics: Array, witness: Witness | None, scores: dict[str, Array] | None = None
) -> TwoSampleResult:
    """A result yet to be decided, from the values under all permutations, the observed first."""
    observed, null = (
        {name: score[part] for name, score in (scores or {}).items()} for part in np.s_[0, 1:]
    )
    found = statistics[0], pvalue(statistics), jnp.array(False), statistics[1:]
    return TwoSampleResult(*found, witness, observed, null)


def conclude(result: TwoSampleResult, alpha: ArrayLike, valid: Array | bool) -> TwoSampleResult:
    """Decides at level `alpha`. Bad traced values give NaN and no rejection."""
    level = jnp.asarray(alpha, result.pvalue.dtype)
    # 10 / 200 must count as 0.05, however either was rounded.
    result = replace(result, reject=result.pvalue <= level + share_tolerance(level))
    return nan_unless(valid & (level > 0) & (level < 1) & ~jnp.isnan(result.pvalue), result)
