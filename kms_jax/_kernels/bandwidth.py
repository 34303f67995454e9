"""The median distance of weighted rows, whatever their number and their order."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from kms_jax._compiling.padding import pad_rows, stack_padded, take
from kms_jax._compiling.programs import program
from kms_jax._kernels.kernels import Kernel, Radial

# Their half a million pairs settle a median.
_ROWS = 1024


class Representatives(NamedTuple):
    places: Any
    # What each stands for.
    weights: Any


@program("numpy")
def _spread_evenly(rows: Any, weights: Any) -> Representatives:
    """Systematic sampling along a fixed direction, so that what the rows hold chooses them."""
    xp = rows.__array_namespace__()
    # A second direction settles ties. Both are short, so that no sum overflows.
    directions = np.random.default_rng(0).normal(0, 2**-16, (rows.shape[1], 2)).astype(rows.dtype)
    order = xp.lexsort([xp.vecdot(rows, own) for own in directions.T.copy()])
    shares = xp.cumsum(weights[order] / weights.max())
    # The ends are taken too, as they alone may differ from the rest.
    levels = shares[-1] * np.linspace(1e-6, 1 - 1e-6, _ROWS, dtype=rows.dtype)
    places = order[xp.searchsorted(shares, levels)].astype("int32")
    # A row that is heavy enough to be taken for certain keeps its own weight.
    stood_for = xp.maximum(weights[places] / weights.max() / shares[-1] * _ROWS, 1)
    return Representatives(places, xp.where(xp.diff(places, prepend=-1) != 0, stood_for, 0))


def is_open(kernel: Kernel) -> bool:
    return isinstance(kernel, Radial) and kernel.bandwidth is None


def representatives(rows: Any, weights: Any = None) -> Representatives:
    """Few rows whose weighted median distance is about that of all, and all if they are few."""
    weights = np.ones(len(rows), rows.dtype) if weights is None else weights.astype(rows.dtype)
    if len(rows) > _ROWS:
        return _spread_evenly(rows, weights)
    return Representatives(np.arange(len(rows), dtype=np.int32), weights)


@program()
def _fit(kernel: Kernel, rows: Array, weights: Array) -> Kernel:
    return kernel.fit(rows, weights).kernel


def with_bandwidth(kernel: Kernel, rows: Any, weights: Any = None) -> Kernel:
    """The kernel with its default bandwidth, if it has none, from these rows."""
    if not is_open(kernel):
        return kernel
    places, weights = representatives(rows, weights)
    some = pad_rows(take(rows, places))
    return _fit(kernel, some, stack_padded([weights], some.shape[:1]))
