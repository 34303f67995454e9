"""Two estimates of a distance, which on average err low and high whatever the difference is like.

Comparing two distances needs both, as the bias of one estimate depends on the kind of difference.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._compiling.programs import program
from kms_jax._estimate.errors import Error, student_quantile, student_tail
from kms_jax._estimate.folds import NUM_FOLDS
from kms_jax._estimate.interval import Dispersion
from kms_jax._numerics.arithmetic import length, nan_unless, safe_divide, safe_root
from kms_jax._numerics.segments import sum_by


class Bracket(NamedTuple):
    low: Array
    high: Array
    # [clusters] what each adds to either one's error.
    added: Array
    # What one unseen row like the other sample's would take away. It keeps that error above 0.
    grain: Array
    freedom: Array
    heaviest: Array


def squared_mmd(squared_norm: Callable[[Array], Array], contrasts: Array) -> Array:
    """Without bias, from the products of different folds' differences of means, one to a row."""
    squares = jax.vmap(squared_norm)(jnp.vstack([contrasts.sum(axis=0), contrasts]))
    return (squares[0] - squares[1:].sum()) / (NUM_FOLDS * (NUM_FOLDS - 1))


def bracket(
    held_out: Array, mmd: Array, distance: Array, error: Error, spread: Dispersion
) -> Bracket:
    """`distance` is that between all rows, `error` that of its square, and `mmd` is squared."""
    held_out = jnp.clip(held_out, 0, distance)
    reliability = safe_divide(held_out, distance)
    # MMD is never above the distance, and needs no witness. A root would magnify its noise near 0.
    low = jnp.clip(safe_root(mmd - (1 - reliability) * error.standard), held_out, distance)
    # A witness that holds up on other rows gained by fitting what it loses there, as in Akaike's
    # criterion. One that does not may be noise, which can hide a difference as large as itself.
    high = distance - reliability**2 * (distance - held_out) / 2
    # That noise also stands in for unseen rows, but ties have none: hence the rule of three.
    high = safe_root(high**2 + 3 * error.inverse_count * spread.ties * spread.squared_radius)
    added, grain = safe_divide(error.added, 2 * distance), distance * error.inverse_count / 2
    return Bracket(low, jnp.maximum(low, high), added, grain, error.freedom, error.heaviest)


def in_units(found: Bracket, unit: Array | float) -> Bracket:
    low, high, added, grain, *others = found
    return Bracket(unit * low, unit * high, unit * added, unit * grain, *others)


@program("light")
def difference_of(
    first: tuple, second: tuple, alpha: Array, farthest: Array
) -> tuple[Array, Array, Array, Array, Array]:
    (a_value, a, a_codes), (b_value, b, b_codes) = first, second
    codes = jnp.concatenate([a_codes, b_codes])
    # A cluster of the reference adds to both distances, and only the difference counts.
    added = sum_by(
        jnp.concatenate([-a.added, b.added]), jnp.searchsorted(jnp.sort(codes), codes), len(codes)
    )
    error = length(jnp.append(added, jnp.maximum(a.grain, b.grain)))
    freedom, least, most = jnp.minimum(a.freedom, b.freedom), b.low - a.high, b.high - a.low
    margin = error * student_quantile(jnp.asarray(alpha / 2, error.dtype), freedom)
    excess = jnp.maximum(jnp.maximum(least, -most), 0)
    pvalue = jnp.minimum(2 * student_tail(safe_divide(excess, error), freedom), 1)
    lower, upper = jnp.clip(jnp.stack([least - margin, most + margin]), -farthest, farthest)
    found = jnp.clip(b_value - a_value, lower, upper), lower, upper, pvalue, pvalue <= alpha
    return nan_unless(~jnp.isnan(a_value + b_value), found)
