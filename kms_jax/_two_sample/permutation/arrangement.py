"""Puts the pooled rows in random order, and each into its unit.

After this the observed labels are one more random permutation. So a test is exact even if its
procedure depends on the order of the rows.

Many independent rows go into *bins* of equal size, which are then the units (Domingo-Enrich,
Dwivedi and Mackey, 2025, "Cheap permutation testing"). That costs almost no power, and the work
after the rows are summed no longer grows with their number. Where neighbours are alike, each bin
comes from one block of consecutive rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.sizes import padded_size
from kms_jax._compiling.padding import stack_padded
from kms_jax._compiling.programs import program
from kms_jax._numerics.arithmetic import select
from kms_jax._numerics.ordering import random_order
from kms_jax._two_sample.permutation.design import Design, Grouping, find_units, of_equal_sizes

# The usual count, the most that very unequal samples get, and the fewest for the smaller sample.
_BINS, _MOST_BINS, _FEWEST_BINS = 512, 2048, 32


class Arrangement(NamedTuple):
    # [size] pooled rows. Padding goes round again, so that fits need not look out for it.
    order: Array
    # [size] the unit of each, or an index beyond all units for padding.
    units: Array
    design: Design
    # The number of rows that are in a unit.
    num_rows: Array
    # Whether traced labels were as `check_grouping` would demand.
    is_sound: Array


class Bins(NamedTuple):
    rows_each: int
    # How many of either sample.
    x: int
    y: int


def choose_bins(n: int, m: int) -> Bins:
    """The rows that fill no bin sit out, as do those beyond about 60 times the smaller sample."""
    rows_each = min(-(-(n + m) // _BINS), max(min(n, m) // _FEWEST_BINS, 1))
    x, y = n // rows_each, m // rows_each
    return Bins(
        rows_each,
        min(x, max(_MOST_BINS - y, _MOST_BINS // 2)),
        min(y, max(_MOST_BINS - x, _MOST_BINS // 2)),
    )


@program("light")
def _in_bins(
    key: Array, counts: Array, blocks: tuple | None, *, size: int, num_units: int
) -> Arrangement:
    n, m, rows_each, x_bins, y_bins = counts
    places, (row_key, bin_key) = jnp.arange(size, dtype=jnp.int32), jax.random.split(key)
    rows = random_order(row_key, (places >= n).astype(jnp.int32) + (places >= n + m), 3)
    x_span = y_span = rows_each
    if blocks is not None:
        # Counts of 0 leave all as it is.
        counts, stride = blocks
        most, (x_count, y_count) = rows_each * (x_bins + y_bins), jnp.maximum(counts, 1)
        spans = n // x_count, m // y_count
        in_x = jnp.minimum(rows // spans[0], x_count - 1)
        in_y = x_count + jnp.minimum((rows - n) // spans[1], y_count - 1)
        ranks = 2 * jnp.where(rows < n, in_x, in_y) + (rows % stride > 0)
        rows = rows[jnp.argsort(jnp.where(rows < n + m, ranks, 2 * size))]
        each = jnp.clip(jnp.minimum(*spans) // stride, 1, most // (x_count + y_count))
        x_span, y_span, rows_each, x_bins, y_bins = select(
            counts[0] > 0, (*spans, each, *counts), (x_span, y_span, rows_each, x_bins, y_bins)
        )
    count = x_bins + y_bins
    present = jnp.arange(num_units) < count
    bins = random_order(bin_key, ~present, 2)
    starts = jnp.where(bins < x_bins, bins * x_span, n + (bins - x_bins) * y_span)
    # Every bin's first row comes first, so that the rows used for fitting favour no bin.
    units, member = places % count, places // count
    order = rows[starts[units] + member % rows_each]
    design = Design(present * rows_each, present & (bins < x_bins))
    units = jnp.where(member < rows_each, units, num_units)
    return Arrangement(order, units, design, count * rows_each, jnp.array(True))


@program("light")
def _in_groups(
    key: Array, counts: Array, clusters: Array, strata: Array, *, num_units: int
) -> Arrangement:
    (n, m), size = counts, len(clusters)
    places = jnp.arange(size, dtype=jnp.int32)
    trim_key, order_key = jax.random.split(key)
    order = random_order(trim_key, places >= n + m, 2)[places % (n + m)]
    found = find_units(clusters[order], strata[order], order < n)
    is_sound = jnp.all(
        strata == jnp.zeros_like(strata).at[clusters].max(strata)[clusters], where=places < n + m
    )
    kept = of_equal_sizes(found, order < n, places < n + m)

    # The rows that sit out must shape nothing: neither the order, nor what is fitted.
    count = kept.sum(dtype=jnp.int32)
    order = order[random_order(order_key, ~kept, 2)][places % count]
    firsts, first_of_strata = find_units(clusters[order], strata[order], order < n)
    number = jnp.cumsum(firsts == places, dtype=jnp.int32) - 1
    units = jnp.where(places < count, number[firsts], num_units)
    empty = jnp.zeros(num_units, jnp.int32).at[units]
    in_x = empty.max((order < n).astype(jnp.int32)) > 0
    design = Design(empty.add(1), in_x, empty.max(number[first_of_strata]))
    return Arrangement(order, units, design, count, is_sound)


def arrange(
    key: Array, n: int, m: int, grouping: Grouping | None, block_rows: int, blocks: Any = None
) -> tuple[Arrangement, int]:
    """The arrangement, whose size is a multiple of `block_rows`, and the most rows that it uses.

    `blocks` has a `Dependence`'s blocks and stride.
    """
    is_one_block = n + m <= block_rows
    size = -(-padded_size(n + m, 1) // block_rows) * block_rows
    if grouping is not None:
        codes = (stack_padded([labels], (size,)) for labels in grouping[:2])
        num_units = block_rows if is_one_block else padded_size(grouping.num_units, _BINS)
        return _in_groups(key, np.int32([n, m]), *codes, num_units=num_units), n + m  # type: ignore[arg-type]
    bins = Bins(1, n, m) if is_one_block else choose_bins(n, m)
    num_units = block_rows if is_one_block else padded_size(bins.x + bins.y, _BINS)
    found = _in_bins(key, np.int32([n, m, *bins]), blocks, size=size, num_units=num_units)  # type: ignore[arg-type]
    return found, bins.rows_each * (bins.x + bins.y)
