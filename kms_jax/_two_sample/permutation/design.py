"""Which permutations of the labels are as likely as the observed ones, if nothing differs.

Labels belong to *units*: single rows, or clusters of rows. They move among the units of a
*stratum*. A cluster with rows in both samples is a stratum of two units, which swap.

A unit of nine rows varies less than one of a single row, so the two cannot swap. Where the samples'
units differ in size, rows of the larger ones sit out until the sizes agree.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._arrays.sizes import padded_size
from kms_jax._compiling.padding import stack_padded
from kms_jax._compiling.programs import program
from kms_jax._numerics.arithmetic import safe_divide
from kms_jax._numerics.ordering import random_order, unsort
from kms_jax._numerics.segments import sum_by
from kms_jax._two_sample.permutation.engine import random_labels

# Half of a smaller stratum would often have only one label, and so nothing to compare.
FEWEST_TO_SPLIT = 8
# Smaller tables share one program.
_FEWEST_ROWS = 1024


class Grouping(NamedTuple):
    """Codes for the pooled rows, those of x first, and how many units they make at most."""

    clusters: Any
    strata: Any
    num_units: int
    # Whether a stratum holds more than a pair, so that it can show a difference of its own.
    has_strata: bool = False


class Units(NamedTuple):
    """[rows] each one's unit, and the stratum within which that moves, by their first rows."""

    of_rows: Array
    strata: Array


def find_units(clusters: Array, strata: Array, in_x: Array) -> Units:
    places = jnp.arange(len(clusters), dtype=jnp.int32)

    def first_alike(codes: Array, flag: Array | int) -> Array:
        codes = 2 * codes + flag
        return jnp.full(2 * len(places), len(places), jnp.int32).at[codes].min(places)[codes]

    units, whole = first_alike(clusters, in_x), first_alike(clusters, 0)
    is_in_both = jnp.zeros_like(places).at[whole].add(units == places)[whole] == 2
    return Units(units, jnp.where(is_in_both, whole, first_alike(strata, is_in_both)))


def of_equal_sizes(units: Units, in_x: Array, present: Array) -> Array:
    """[rows] the first ones of each unit, so many that both samples' units have like sizes.

    Within its stratum, a unit shrinks to the one that has its rank by size in the other sample.
    """
    count = len(in_x)
    places = jnp.arange(count, dtype=jnp.int32)
    sizes = jnp.zeros_like(places).at[units.of_rows].add(present)
    sides = jnp.where(sizes > 0, 2 * units.strata + in_x, 2 * count)
    sides, ordered, firsts = lax.sort((sides, sizes, places), num_keys=2)
    counts = jnp.zeros(2 * count + 2, jnp.int32).at[sides].add(1)
    starts, others = jnp.cumsum(counts, dtype=jnp.int32) - counts, counts[sides ^ 1]
    ranks = ((places - starts[sides] + 0.5) / counts[sides] * others).astype(jnp.int32)
    matched = ordered[starts[sides ^ 1] + jnp.minimum(ranks, others - 1)]
    quotas = jnp.zeros_like(sizes).at[firsts].set(jnp.where(others > 0, matched, ordered))
    owners, rows = lax.sort((jnp.where(present, units.of_rows, count), places), num_keys=2)
    ranks = places - (jnp.cumsum(sizes, dtype=jnp.int32) - sizes)[owners]
    return present & jnp.zeros_like(present).at[rows].set(ranks < quotas[owners])


class Design(NamedTuple):
    """Arrays over the units, which come in random order and are padded with empty ones."""

    # How many rows each has, and whether it belongs to x.
    sizes: Array
    observed: Array
    # The first unit of each one's stratum; None where there is only one stratum.
    strata: Array | None = None

    @property
    def present(self) -> Array:
        return self.sizes > 0

    def _stratum_means(self, values: Array) -> Array:
        present = self.present.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
        if self.strata is None:
            return jnp.sum(present * values, axis=0) / present.sum()
        sums, counts = (sum_by(a, self.strata, len(a)) for a in (present * values, present))
        return safe_divide(sums, counts)[self.strata]

    def centre(self, values: Array) -> Array:
        """[units, k] less their stratum's mean, and 0 where there is no unit."""
        # Subtracting one unit first makes a constant exactly 0.
        values -= values[0 if self.strata is None else self.strata]
        counts = self.present
        if self.strata is not None:
            # A stratum with one label says nothing.
            shares = self.x_shares(values.dtype)
            counts &= (shares > 0) & (shares < 1)
        return jnp.where(counts[:, None], values - self._stratum_means(values), 0)

    def x_shares(self, dtype: Any) -> Array:
        """[units] each unit's chance of the label x."""
        return jnp.broadcast_to(self._stratum_means(self.observed.astype(dtype)), self.sizes.shape)

    def half(self) -> Array:
        """[units] every other unit of a large stratum, and all of every other small one."""
        assert self.strata is not None
        places = jnp.arange(len(self.sizes))
        strata = jnp.where(self.present, self.strata, len(places))
        # Within a stratum the order is random already.
        ranks = jnp.argsort(jnp.argsort(strata, stable=True))
        is_small = jnp.zeros_like(self.sizes).at[self.strata].add(self.present) < FEWEST_TO_SPLIT
        whole = jnp.cumsum(is_small & (strata == places))
        return jnp.where(is_small[self.strata], whole[self.strata], ranks) % 2 == 1

    def only(self, kept: Array) -> "Design":
        return self._replace(sizes=self.sizes * kept, observed=self.observed & kept)

    def draw(self, key: Array) -> Array:
        """[units] the labels, permuted at random within each stratum."""
        if self.strata is None:
            return random_labels(key, len(self.sizes), self.observed.sum(), self.present)
        # Empty places keep their label, as they are a stratum of their own.
        strata = jnp.where(self.present, self.strata, len(self.sizes))
        places = random_order(key, strata, len(strata) + 1)
        _, x_last = lax.sort((strata, self.observed), num_keys=2)
        return unsort(x_last, places)

    def contrast(self, labels: Array, x_shares: Array) -> Array:
        """[units] `1 / n` on x and `-1 / m` on y; with strata, each label less its chance."""
        spread = jnp.sum(self.present * x_shares * (1 - x_shares))
        return safe_divide(self.present * (labels - x_shares), spread)


@program("light")
def _units(clusters: Array, strata: Array, n: Array, count: Array) -> tuple[Units, Array]:
    rows = jnp.arange(len(clusters)) % count
    units = find_units(clusters[rows], strata[rows], rows < n)
    return units, of_equal_sizes(units, rows < n, jnp.arange(len(clusters)) < count)


def units_on_host(n: int, clusters: np.ndarray, strata: np.ndarray) -> list[np.ndarray]:
    """Each pooled row's unit and stratum, and whether a test may use it."""
    size = len(clusters)
    shape = (padded_size(size, _FEWEST_ROWS),)
    padded = (stack_padded([codes.astype(np.int32)], shape) for codes in (clusters, strata))
    units, is_tested = _units(*padded, np.int32(n), np.int32(size))
    return [np.asarray(own)[:size] for own in (*units, is_tested)]
