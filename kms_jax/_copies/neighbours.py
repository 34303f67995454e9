"""Each generated row's nearest real rows, found tile by tile and never from the whole matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._kernels.geometry import distances
from kms_jax._numerics.arithmetic import map_blocks, safe_divide

# The real rows are dealt into so many random parts. The fourth of the parts' nearest rows is the
# yardstick: it is still local, and a few rows that lie close together do not move it.
NUM_PARTS, _YARDSTICK = 16, 4
# 16 MiB in float32.
_TILE_ENTRIES = 2**22


class Neighbour(NamedTuple):
    place: Array
    # 1 less its distance over the yardstick's: 1 for an exact copy.
    likeness: Array


def _first_of_least(gaps: Array, ranks: Array) -> tuple[Array, Array]:
    """Along the last axis, the least gap, and the least rank that has it. `argmin` is slower."""
    least = gaps.min(axis=-1)
    return least, jnp.where(gaps == least[..., None], ranks, ranks.max()).min(axis=-1)


def nearest(generated: Array, real: Array, among: Array) -> Neighbour:
    """[masks, generated] the nearest of the `real` rows that each [masks, real] mask marks.

    The real rows come in random order, and the first mask marks one row of each original. Of
    equally near ones the first counts, so that ties favour no sample.
    """
    ranks = jnp.arange(len(real), dtype=jnp.int32).reshape(-1, NUM_PARTS).T

    def within(part: Array) -> tuple[Array, Array]:
        rows, marked = real[part], among[:, part]

        def of_block(block: Array) -> tuple[Array, Array]:
            gaps = jnp.where(marked, distances(block, rows)[:, None], jnp.inf)
            return _first_of_least(gaps, part)

        return map_blocks(of_block, generated, max(_TILE_ENTRIES // len(part), 1))

    gaps, places = (found.T for found in lax.map(within, ranks))
    usual = jnp.sort(gaps[0])[:, jnp.minimum(among[0][ranks].any(axis=1).sum(), _YARDSTICK) - 1]
    least, place = _first_of_least(gaps, places)
    return Neighbour(place, (least < usual) * (1 - safe_divide(least, usual)))
