"""Reads a few rows of each sample for signs of a time series, and then measures its memory."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kms_jax._compiling.padding import take
from kms_jax._compiling.programs import program
from kms_jax._dependence.serial import (
    FAR,
    NEAR,
    Signs,
    find_signs,
    lagged_products,
    scores_of,
    side_by_side,
)
from kms_jax._devices.tracing import has_tracers

# Fewer rows could show nothing.
FEWEST_ROWS = 20
# Of each sample: about so many cells, within these numbers of rows.
_CELLS, _ROWS = 2**17, (256, 4096)
# Wide samples are read in as many columns as they have rows, or so many, and in their first and
# last few, where keys stand.
_MOST_COLUMNS, _OUTER_COLUMNS = 64, 4
# Samples are sorted alike if their rows at one place have this share of the neighbours' likeness.
# In time it takes more, as only one series that was dealt out into samples would show it.
_ALIGNED = {False: 0.25, True: 0.6}
# A series of `n` rows with correlation `r` lasts `n (1 - r)` memories. With fewer than the first
# number, blocks give too many false findings, and with fewer than the second they are useless.
_SLOW, _HOPELESS = 30, 15
# A slow column still counts if its mean moved by so many standard errors, or its spread by this
# factor. Two random walks seldom do either.
_PLAIN_SHIFT, _PLAIN_FACTOR = 6, 8
# Correlations that differ by more are unlike. Rows are then thinned until theirs is no larger.
_FAINT = 0.1


class Serial(NamedTuple):
    is_dependent: Any
    # [samples] each one's longest memory, in rows.
    memories: Any
    # The slowest column, and its correlation between neighbours.
    column: Any
    correlation: Any
    # Whether most columns are too slow for any verdict; or else [d] the few that are.
    wanders: Any
    is_slow: Any
    # Above 1 where the samples' memories differ: rows so far apart are about independent.
    stride: Any


def _correlations(scores: Any) -> tuple[Any, Any]:
    """Between neighbours, and the rate at which it fades, which noise does not lower."""
    xp = scores.__array_namespace__()
    steps, far = scores[1:] - scores[:-1], lagged_products(scores)[1].mean(axis=0)
    near = xp.maximum((scores * scores).mean(axis=0) - (steps * steps).mean(axis=0) / 2, 0)
    fade = xp.clip(far / xp.maximum(near, 1e-3), 0, 1) ** (2 / (NEAR + FAR - 2))
    return near, xp.where(far > 3 / len(scores) ** 0.5, xp.maximum(fade, near), near)


def _are_aligned(scores: list, likeness: Any) -> Any:
    """Whether rows at one place, in one sample and the next, are at least so alike."""
    xp, count = scores[0].__array_namespace__(), min(map(len, scores))
    stacked = xp.stack([own[np.arange(count) * len(own) // count] for own in scores])
    shared = (stacked[1:] * stacked[:-1]).sum(axis=2)
    return (shared.mean() > likeness) & (shared.sum() > 2 * (shared * shared).sum() ** 0.5)


def _plainly_differ(first: Any, second: Any, worth: Any) -> Any:
    xp = first.__array_namespace__()
    parts = xp.split(scores_of(xp.concatenate([first, second])), [len(first)])
    gap, (a, b) = parts[0].mean(axis=0) - parts[1].mean(axis=0), (own.var(axis=0) for own in parts)
    is_moved = gap**2 * worth > _PLAIN_SHIFT**2 * 2 * (a + b)
    return is_moved | (xp.maximum(a, b) > _PLAIN_FACTOR**2 * xp.minimum(a, b))


@program("numpy")
def _measure(samples: list, signs: Signs, strides: Any, *, in_time: bool) -> Serial:
    """Each sample is rows from all over it, which lie its stride apart."""
    xp, together = samples[0].__array_namespace__(), list(map(scores_of, side_by_side(samples)))
    scores = [own[:, index] for own in together for index in range(own.shape[1])]
    found = xp.concatenate([xp.stack(_correlations(own)) for own in together], axis=1)
    near, lasting = found * signs.counts
    lengths, width = np.array([[len(own)] for own in samples]), signs.counts.any(axis=0).sum()
    # Of two samples this takes the better, and of many a typical one.
    worth = xp.sort(lengths * (1 - near), axis=0)[len(samples) // 2]
    is_slow, are_alike, stride = signs.counts.all(axis=0) & (worth < _SLOW), signs.are_alike, 1
    if len(samples) > 1:
        are_alike &= ~_are_aligned(scores, _ALIGNED[in_time] * near.sum() / len(samples))
    is_dependent = are_alike | signs.runs_on
    is_hopeless = is_slow & (worth < _HOPELESS)
    # Leaving out most columns would cost more than their short blocks do.
    is_slow = is_dependent & xp.where(2 * is_slow.sum() <= width, is_slow, is_hopeless)
    for other in samples[1:]:
        is_slow &= ~_plainly_differ(samples[0], other, worth)
    wanders = 2 * is_slow.sum() > width
    if len(samples) == 2:
        usual = xp.clip(near.sum(axis=1) / xp.maximum(width, 1), 1e-6, 1 - 1e-3)
        gap = xp.abs(usual[0] - usual[1])
        differ = (gap > _FAINT) & (gap**2 * width > 4 * (1 / lengths).sum())
        stride = xp.where(differ, (strides * np.log(_FAINT) / xp.log(usual)).max(), 1)
    memories = strides / xp.maximum(1 - lasting.max(axis=1), 1e-6)
    column, stride = xp.argmin(worth), xp.ceil(stride * is_dependent).clip(1).astype("int32")
    return Serial(is_dependent, memories, column, near[:, column].max(), wanders, is_slow, stride)


_in_columns = program("numpy")(lambda rows, columns: rows.take(columns, axis=1))


def survey(
    rows_at: Callable[[Any], Any], samples: Sequence[Any], width: int, in_time: bool
) -> Serial | None:
    """Each sample lists the places of its rows, in order. None says that they are independent."""
    columns, count = np.arange(width), max(_MOST_COLUMNS, *map(len, samples))
    if count < width:
        outer = np.arange(-_OUTER_COLUMNS, _OUTER_COLUMNS) % width
        columns = np.union1d(outer, np.arange(count) * width // count)
    most = int(np.clip(_CELLS // len(columns), *_ROWS))

    def read(places: Any, stride: int = 1) -> Any:
        some = places[::stride][:most]
        is_range = isinstance(some, range)
        rows = rows_at(np.arange(some.start, some.stop, some.step) if is_range else some)
        return rows if rows.shape[1] == len(columns) else _in_columns(rows, columns)

    signs = find_signs(list(map(read, samples)), in_time=in_time)
    if not (has_tracers(signs) or any(jax.device_get(signs[:2]))):
        return None
    strides = [max(len(own) // most, 1) for own in samples]
    spread = list(map(read, samples, strides))
    found = _measure(spread, signs, np.array(strides, np.float32), in_time=in_time)
    if not (has_tracers(found) or (found := jax.device_get(found)).is_dependent):
        return None
    is_slow = found.is_slow[np.searchsorted(columns, np.arange(width)).clip(max=len(columns) - 1)]
    is_slow &= np.isin(np.arange(width), columns)
    return found._replace(column=take(columns, found.column), is_slow=is_slow)
