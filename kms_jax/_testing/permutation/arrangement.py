"""Puts the pooled rows in random order, and each into its unit.

After this the observed labels are one more random permutation. So a test is exact even if its
procedure depends on the order of the rows.

Many independent rows go into *bins* of equal size, which are then the units (Domingo-Enrich,
Dwivedi and Mackey, 2025, "Cheap permutation testing"). That costs almost no power, and the work
after the rows are summed no longer grows with their number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.sizes import padded_size
from kms_jax._boundary.padding import stack_padded
from kms_jax._boundary.programs import light_program
from kms_jax._numerics.ordering import random_order
from kms_jax._testing.permutation.design import Design, Grouping, find_units, of_equal_sizes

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


@light_program
def _in_bins(key: Array, counts: Array, *, size: int, num_units: int) -> Arrangement:
    n, m, rows_each, x_bins, y_bins = counts
    places, count = jnp.arange(size, dtype=jnp.int32), x_bins + y_bins
    row_key, bin_key = jax.random.split(key)
    rows = random_order(row_key, (places >= n).astype(jnp.int32) + (places >= n + m), 3)
    present = jnp.arange(num_units) < count
    bins = random_order(bin_key, ~present, 2)
    starts = jnp.where(bins < x_bins, bins * rows_each, n + (bins - x_bins) * rows_each)
    # Every bin's first row comes first, so that the rows used for fitting favour no bin.
    units, member = places % count, places // count
    order = rows[starts[units] + member % rows_each]
    design = Design(present * rows_each, present & (bins < x_bins))
    units = jnp.where(member < rows_each, units, num_units)
    return Arrangement(order, units, design, count * rows_each, jnp.array(True))


@light_program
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
    key: Array, n: int, m: int, grouping: Grouping | None, block_rows: int
) -> tuple[Arrangement, int]:
    """The arrangement, whose size is a multiple of `block_rows`, and the most rows that it uses."""
    is_one_block = n + m <= block_rows
    size = -(-padded_size(n + m, 1) // block_rows) * block_rows
    if grouping is not None:
        codes = (stack_padded([labels], (size,)) for labels in grouping[:2])
        num_units = block_rows if is_one_block else padded_size(grouping.num_units, _BINS)
        return _in_groups(key, np.int32([n, m]), *codes, num_units=num_units), n + m  # type: ignore[arg-type]
    bins = Bins(1, n, m) if is_one_block else choose_bins(n, m)
    num_units = block_rows if is_one_block else padded_size(bins.x + bins.y, _BINS)
    found = _in_bins(key, np.int32([n, m, *bins]), size=size, num_units=num_units)  # type: ignore[arg-type]
    return found, bins.rows_each * (bins.x + bins.y)
