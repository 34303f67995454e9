"""`value`: whether some value of a table's column has become more or less common.

Each *cell* is a set of values: the missing ones, a category, one that repeats, or a tail. Its
statistic is the likelihood ratio of the 2 x 2 table of cell and sample (Woolf, 1957):

    G / 2 = sum over the four counts of observed * log(observed / expected)

Unlike a z-score, this gives a rare cell that lies all in one sample its full weight. A column
of many categories is also tested as a whole, by Pearson's chi-square.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._numerics.arithmetic import safe_divide, safe_root
from kms_jax._numerics.segments import sum_by
from kms_jax._two_sample.permutation.evidence import TAIL_FACTOR, from_chi_square
from kms_jax._two_sample.pooled.geometry import Block, Geometry
from kms_jax._two_sample.pooled.ingredients import protocol
from kms_jax._two_sample.pooled.ingredients.protocol import (
    Context,
    Differences,
    Tests,
    WitnessTarget,
)

# Prior odds of the tests of whole columns, on the scale of the cells' own.
_CATEGORIES_ODDS = 1.0
# Of the witness, in the column's spread: narrow, to single out one value.
_BANDWIDTH = 0.5


@pytree_dataclass
class Value(protocol.Ingredient):
    """[cells] each is the rows with `low <= rows[:, column] <= high`, and has its prior odds."""

    source: ClassVar[str] = "value"

    column: Array
    low: Array
    high: Array
    odds: Array
    # The cells of one column's categories share a group, from 1. Others have 0.
    group: Array

    def features(self, geometry: Geometry, block: Block) -> Array:
        values = block.rows[:, self.column]
        return ((self.low <= values) & (values <= self.high)).astype(values.dtype)

    def tests(self, context: Context) -> Tests:
        geometry, count, x_share = context.geometry, context.num_units, context.x_share
        factors, skews = context.moments.factors, context.moments.skews
        # Averaged over clusters, a cell is no longer 0 or 1. It counts as the flag that has its
        # skewness, which for single rows is the cell itself.
        share = (1 - skews / jnp.sqrt(4 + skews**2)) / 2
        expected = [count * a * b for a in (x_share, 1 - x_share) for b in (share, 1 - share)]
        deviation = safe_root(expected[0] * expected[3] / count)
        most, least = jnp.minimum(*expected[1:3]), -jnp.minimum(*expected[::3])

        def ratios(differences: Differences) -> Array:
            excess = jnp.clip(differences.z * deviation, least, most)
            # Each count's term is positive, so they do not cancel however many rows there are.
            terms = (
                (count + change) * jnp.log1p(jnp.maximum(safe_divide(change, count), -1 + 1e-6))
                - change
                for count, change in zip(expected, (excess, -excess, -excess, excess), strict=True)
            )
            return jnp.asarray(sum(terms)) + TAIL_FACTOR

        def by_group(values: Array) -> Array:
            counted = values * (1 - share) * (factors > 0)
            return sum_by(counted, self.group, len(geometry.scaler.centre) + 1)[1:]

        freedoms = by_group(jnp.ones_like(share))
        has_many = freedoms > 1.5

        def whole_columns(differences: Differences) -> Array:
            evidence = from_chi_square(by_group(differences.z**2), freedoms)
            return jnp.where(has_many, evidence, -jnp.inf)

        def target(differences: Differences) -> WitnessTarget:
            best = jnp.argmax(ratios(differences) + jnp.log(self.odds))
            column, values = self.column[best], differences.z[best] * context.landmarks[:, best]
            is_first = jnp.arange(protocol.FOCUS_COLUMNS) == 0
            focus = geometry.scaler.inverse_spread[column] * is_first
            return WitnessTarget(values, _BANDWIDTH, column, focus)

        def details(differences: Differences, _: Array) -> dict[str, Array]:
            return {"cell": ratios(differences), "categories": whole_columns(differences)}

        odds = protocol.shared(has_many.astype(share.dtype), _CATEGORIES_ODDS)
        cells = protocol.Other(ratios, self.odds, is_evidence=True)
        columns = protocol.Other(whole_columns, odds, is_evidence=True)
        return Tests(target, others=[cells, columns], details=details)
