"""The one rule for rows that are not independent: blocks of neighbours, or clusters of copies."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kms_jax._arrays.samples import Samples
from kms_jax._compiling.programs import program
from kms_jax._dependence.repeats import find_copies
from kms_jax._dependence.survey import FEWEST_ROWS, Serial, survey
from kms_jax._devices.tracing import has_tracers, is_inside_trace
from kms_jax._inputs.checks import check_count
from kms_jax._streaming.rows import take_pooled

# A block should be so many times as long as the rows' memory.
_MEMORIES = 20
# Five blocks of each sample allow a p-value of 0.008. More than the second number would add little.
_FEWEST_BLOCKS, _MOST_BLOCKS = 5, 256
# Memories within this factor count as alike.
_ALIKE = 1.5
# Of many samples or strata, the largest show enough.
_MOST_SURVEYED = 64


class Dependence(NamedTuple):
    """How the pooled rows hang together. Under a trace, only the program knows `blocks`."""

    # [2] how many blocks of consecutive rows either sample makes, or zeros.
    blocks: Any = None
    # Instead, a code for each row's cluster.
    codes: np.ndarray | None = None
    # What results report.
    block_size: Any = 1
    num_copies: int = 0
    # False if traced rows allow no verdict.
    is_sound: Any = True
    # The [d] columns that a test must leave out, and how far apart its rows must be.
    is_slow: Any = None
    stride: Any = 1

    def clusters(self, sizes: tuple[int, int]) -> Any:
        """A code for each pooled row, below their number; None if they are independent."""
        return self.codes if self.blocks is None else _codes_of(self.blocks, sizes=sizes)

    @property
    def fields(self) -> dict[str, Any]:
        block_size = self.block_size if has_tracers(self.block_size) else int(self.block_size)
        return {"block_size": block_size, "num_copies": self.num_copies}


def _blocks_of(places: Any, count: Any) -> Any:
    """Of so many equal blocks. A remainder joins the last."""
    return (places // (len(places) // count).clip(1)).clip(max=count - 1)


@program("numpy")
def _codes_of(blocks: Any, *, sizes: tuple[int, int]) -> Any:
    xp = blocks.__array_namespace__()
    x, y = (xp.where(count > 0, count, size) for count, size in zip(blocks, sizes, strict=True))
    parts = _blocks_of(xp.arange(sizes[0]), x), x + _blocks_of(xp.arange(sizes[1]), y)
    return xp.concatenate(parts).astype("int32")


def check_block_size(block_size: Any, clusters: Any) -> int | None:
    if block_size is None:
        return None
    if check_count("block_size", block_size) > 1 and clusters is not None:
        raise ValueError("Give clusters or block_size, not both.")
    return int(block_size)


def cut_into_blocks(segments: Sequence[Any], counts: Any) -> np.ndarray:
    """A code for each row. Each segment lists some rows in order, and makes so many blocks."""
    codes, start = np.zeros(sum(map(len, segments)), np.int32), 0
    for rows, count in zip(segments, np.maximum(counts, 1), strict=True):
        codes[rows] = start + _blocks_of(np.arange(len(rows)), count)
        start += count
    return codes


def split_by_strata(samples: Sequence[Any], strata: np.ndarray | None) -> list[Any]:
    """Each sample's rows in each stratum. A block must lie within one of these."""
    if strata is None:
        return list(samples)
    ordered = (np.asarray(rows)[np.argsort(strata[rows], kind="stable")] for rows in samples)
    return [
        own for rows in ordered for own in np.split(rows, 1 + np.flatnonzero(np.diff(strata[rows])))
    ]


@program("numpy")
def _count_blocks(serial: Serial, *, sizes: tuple[int, int], fewest: int) -> tuple[Any, Any]:
    """Blocks of one length may trade places only if the larger sample's vary no less.

    Otherwise both samples make as many, which keeps the level however they vary.
    """
    xp, small = serial.memories.__array_namespace__(), int(sizes[1] < sizes[0])
    memories = serial.memories
    are_alike = _ALIKE * memories[-1 + small] >= memories[-small]
    ratio = sizes[1 - small] / sizes[small]
    ratio = xp.where(are_alike & (ratio * fewest <= _MOST_BLOCKS), ratio, 1)
    # Beside many blocks, a few long ones allow as small a p-value.
    least = xp.maximum(xp.round(_FEWEST_BLOCKS / xp.sqrt(ratio)), fewest)
    wanted = sizes[small] / (_MEMORIES * memories.max())
    count = xp.minimum(xp.clip(wanted, least, _MOST_BLOCKS / ratio), sizes[small]).astype("int32")
    counts = xp.stack([count, (count * ratio).astype("int32")])
    block_size = xp.where(serial.is_dependent, sizes[small] // count, 1).astype("int32")
    return counts[:: 1 - 2 * small] * serial.is_dependent, block_size


def _count_among_many(serial: Serial, segments: Sequence[Any], fewest: int) -> tuple[Any, int]:
    """One length suits a typical segment. One of half its size still makes the `fewest`."""
    sizes = np.array(list(map(len, segments)))
    usual, memory = np.median(sizes), np.median(serial.memories)
    # Each further block allows a p-value a quarter as large, and so four times as many tests.
    least = _FEWEST_BLOCKS + int(np.log2(max(len(segments) - 1, 1))) // 2
    count = np.clip(usual / (_MEMORIES * memory), least, _MOST_BLOCKS)
    length = max(int(usual / count), 1)
    return np.maximum(sizes // length, np.minimum(fewest, sizes) * (2 * sizes >= usual)), length


class Rows(NamedTuple):
    """The pooled rows, as the rule sees them."""

    # From places to their rows.
    take: Callable[[Any], Any]
    width: int
    # Each sample's places in order, and its rows, unless they are spread over several devices.
    places: Sequence[Any]
    arrays: Sequence[Any] | None
    # For messages.
    names: Sequence[str] | None = None

    @classmethod
    def of(cls, samples: Samples) -> "Rows":
        (n, m), take = samples.sizes, functools.partial(take_pooled, samples, samples.sizes)
        places = range(n), range(n, n + m)
        return cls(take, samples.x.shape[1], places, (samples.x, samples.y), samples.columns)


def _refuse_wandering(serial: Serial, rows: Rows, option: str) -> None:
    name = repr(rows.names[serial.column]) if rows.names else f"column {serial.column}"
    raise ValueError(
        f"No verdict: the rows change too slowly for their number. Neighbours in {name} have a "
        f"correlation of {serial.correlation:.3f}, so each sample is worth only a few independent "
        "rows. Take longer series, or compare their steps. If the rows are independent and only "
        f"sorted, pass {option}."
    )


def _of_copies(rows: Rows, strata: np.ndarray | None) -> Dependence:
    if rows.arrays is None or is_inside_trace(rows.arrays):
        return Dependence()
    if (found := find_copies(rows.arrays)) is None:
        return Dependence()
    places = np.concatenate(rows.places)
    firsts = np.empty_like(found)
    firsts[places] = places[found]
    if strata is not None:
        # A cluster must lie within one stratum.
        firsts = np.where(strata[firsts] == strata, firsts, np.arange(len(firsts), dtype=np.int32))
    return Dependence(codes=firsts, num_copies=int(np.sum(firsts != np.arange(len(firsts)))))


def find_dependence(
    rows: Rows,
    block_size: int | None,
    strata: Any = None,
    *,
    fewest: int = 2,
    in_time: bool = False,
    option: str = "block_size=1",
) -> Dependence:
    """Of any number of samples, each of which should make at least the `fewest` blocks.

    `in_time` says that the rows are known to be in order of time, and so not sorted by class.
    """
    if block_size == 1 or (block_size is None and has_tracers(strata)):
        return Dependence()
    segments = split_by_strata(rows.places, None if has_tracers(strata) else strata)
    if block_size is not None:
        if isinstance(rows.places[0], range) and (least := min(map(len, rows.places))) < block_size:
            raise ValueError(f"block_size must be at most {least:,}, the smaller sample's rows.")
        codes = cut_into_blocks(segments, [len(own) // block_size for own in segments])
        return Dependence(codes=codes, block_size=block_size)
    # Pairs and other small strata leave no room for blocks.
    long = [own for own in segments if len(own) >= FEWEST_ROWS]
    if 2 * sum(map(len, long)) <= sum(map(len, segments)):
        return _of_copies(rows, strata)
    long = long if len(long) <= _MOST_SURVEYED else sorted(long, key=len)[-_MOST_SURVEYED:]
    serial, sizes = survey(rows.take, long, rows.width, in_time), tuple(map(len, segments))
    # Blocks within strata would change a traced program's shapes.
    if serial is None or (has_tracers(serial) and strata is not None):
        return _of_copies(rows, strata)
    if not has_tracers(serial) and serial.wanders:
        _refuse_wandering(serial, rows, option)
    # A slow column may have plainly moved in a segment that was not surveyed.
    is_slow = serial.is_slow if len(long) == len(segments) else None
    if len(segments) != 2:
        counts, length = _count_among_many(serial, segments, fewest)
        return Dependence(None, cut_into_blocks(segments, counts), length, is_slow=is_slow)
    counts, length = _count_blocks(serial, sizes=sizes, fewest=fewest)
    found = Dependence(counts, None, length, 0, ~serial.wanders, is_slow, serial.stride)
    if isinstance(segments[0], range):
        return found
    return found._replace(blocks=None, codes=cut_into_blocks(segments, counts))
