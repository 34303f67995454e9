"""What no statistic may miss, however cautious it is: a gross jump, and a run of blanks.

The rules lie so far beyond all that the reference did that they add next to no false alarm.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kms_jax._monitor.profile import Profile
from kms_jax._numerics.arithmetic import length, safe_divide

# In the reference's standard deviations, for one row and for two in a row.
_FAR_ALONE, _FAR_TWICE = 40.0, 20.0
# A column is blank once its blanks outnumber its values by this many, so a stray gap is no alarm.
_BLANKS = 5


class Guard(NamedTuple):
    # [d] the columns that are judged by their steps.
    wanders: Array
    # [2, d] how far one row, and two in a row, must be from a column's baseline.
    fences: Array
    # Whether the statistic leaves out the rows of a change that has ended.
    forgets: Array
    # [d] the columns that only count, and the share of its gap that each baseline closes in a row.
    counts: Array
    paces: Array


class Counters(NamedTuple):
    """[d] each. They start at 0."""

    blanks: Array
    # Relative to the reference's median. It follows a column's drift, but not its jumps.
    baseline: Array
    # The rows in a row beyond a fence, up to 2, with the sign of their side.
    beyond: Array
    # The last value as it came, and what rounding took from it, or NaN if a gap has followed.
    total: Array
    residue: Array

    @property
    def is_blank(self) -> Array:
        return self.blanks >= _BLANKS

    @property
    def is_gross(self) -> Array:
        return abs(self.beyond) >= 2


def fit_fences(reference: Array, profile: Profile) -> Array:
    deviations = length(reference - profile.means, axis=0) / len(reference) ** 0.5
    sizes = jnp.abs(safe_divide(reference - profile.quartiles[1], deviations))
    # Heavy tails show in a far row, and will bring further ones.
    alone = jnp.maximum(_FAR_ALONE, 2 * sizes.max(axis=0) ** 2)
    twice = jnp.maximum(_FAR_TWICE, 1.5 * jnp.minimum(sizes[1:], sizes[:-1]).max(axis=0))
    is_unsure = profile.is_constant & ~profile.trusts_constants
    fences = jnp.where(is_unsure, jnp.inf, jnp.stack([alone, twice]) * deviations)
    # A constant's first new value is for the statistic to judge.
    return fences.at[0].set(jnp.where(profile.is_constant, jnp.inf, fences[0]))


def least_guard(largest: Array, counts: Any = False) -> Guard:
    """The guard of a statistic that is to be judged on its own, for values up to [d] `largest`.

    Beside blanks it only sees a counter's reset, however steady or wild its increments were.
    """
    none = jnp.zeros(len(largest), bool)
    fences = jnp.where(jnp.tile(none | counts, (2, 1)), _FAR_ALONE * largest, jnp.inf)
    return Guard(none, fences, jnp.array(False), none | counts, jnp.zeros_like(largest))


def count_row(guard: Guard, counters: Counters, offsets: Array, is_blank: Array) -> Counters:
    """Takes a row less the reference's median."""
    is_known, gaps = jnp.isfinite(offsets), offsets - counters.baseline
    # A wandering column may get as far by small steps.
    gaps = jnp.where(guard.wanders & (jnp.abs(offsets) > guard.fences[1]), offsets, gaps)
    is_very_far, is_far = jnp.abs(gaps) > guard.fences
    sides = jnp.sign(gaps) * is_far
    beyond = sides * (1 + (is_very_far | (sides * counters.beyond > 0)))
    return counters._replace(
        blanks=jnp.clip(counters.blanks + jnp.where(is_blank, 1, -1), 0, _BLANKS + 1),
        baseline=jnp.where(guard.wanders & is_known & ~is_far, offsets, counters.baseline),
        beyond=jnp.where(is_known, beyond, counters.beyond),
    )
