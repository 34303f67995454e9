"""Pads arrays to a few sizes, so that one compiled program serves many, and crops results back.

On the host this is NumPy's work, as even a JAX slice would compile once for each shape. An array on
a device stays there, at the price of a tiny program for its shape.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._arrays.samples import Matching, Samples, match_ranks
from kms_jax._arrays.sizes import padded_pair, snug_size
from kms_jax._compiling.programs import program
from kms_jax._devices.placement import as_jax, is_on_host
from kms_jax._devices.tracing import is_inside_trace, is_traced

# Fewer columns, or rows to evaluate, would make no program faster, only more programs.
_FEWEST_COLUMNS, _FEWEST_EVALUATED = 4, 64
# Equal samples have a simpler plan, which is worth a program of its own only beyond this size.
_MOST_SHARING_PLANS = 512


@program("tiny")
def _repeat(rows: Array, *, count: int, width: int) -> Array:
    return jnp.pad(jnp.resize(rows, (count, rows.shape[1])), ((0, 0), (0, width - rows.shape[1])))


def repeat_rows(rows: Any, count: int, width: int | None = None) -> Any:
    """The rows over and over, as a kernel need not be defined at 0, and zeros up to `width`."""
    width = width or rows.shape[1]
    if not is_on_host(rows):
        return _repeat(rows, count=count, width=width)
    rows, padded = np.asarray(rows), np.zeros((count, width), rows.dtype)
    for start in range(0, count, len(rows)):
        padded[start : start + len(rows), : rows.shape[1]] = rows[: count - start]
    return padded


def pad_rows(rows: Any, fewest: int = _FEWEST_EVALUATED) -> Any:
    """Rows to evaluate a function on. Inside a trace they stay as they are."""
    if is_inside_trace(rows) or not len(rows):
        return rows
    return repeat_rows(rows, snug_size(len(rows), fewest))


@program("tiny")
def _stack(parts: Sequence[Array], *, shape: tuple[int, ...]) -> Array:
    stacked = jnp.concatenate(parts)
    return jnp.pad(stacked, [(0, a - b) for a, b in zip(shape, stacked.shape, strict=True)])


def stack_padded(parts: Sequence[Any], shape: Sequence[int]) -> Any:
    """The parts one below the other, and zeros up to `shape`."""
    if not is_on_host(parts):
        return _stack(parts, shape=tuple(shape))
    padded, start = np.zeros(shape, np.result_type(*(part.dtype for part in parts))), 0
    for part in parts:
        padded[(slice(start, start + len(part)), *map(slice, part.shape[1:]))] = part
        start += len(part)
    return padded


@program("tiny")
def _slice(array: Array, start: Array, *, shape: tuple[int, ...]) -> Array:
    return lax.dynamic_slice_in_dim(array, start, shape[0])[tuple(map(slice, shape))]


def window(array: Any, start: int, size: int) -> Any:
    if is_on_host(array):
        return np.asarray(array)[start : start + size]
    if start == 0 and size >= len(array):
        return array
    return _slice(array, np.int32(start), shape=(min(size, len(array) - start),))


def crop(array: Any, *shape: int) -> Array:
    """The leading corner of a padded result."""
    shape = tuple(map(min, shape, array.shape))
    if shape == array.shape[: len(shape)]:
        return array
    if is_on_host(array):
        return jax.device_put(np.asarray(array)[tuple(map(slice, shape))])
    return _slice(array, np.int32(0), shape=shape)


@program("tiny")
def _take(array: Array, places: Array, *, width: int | None) -> Array:
    return array[places, :width] if width else array[places]


def take(array: Any, places: Any, width: int | None = None) -> Any:
    """The rows at these places, up to `width`."""
    if not is_on_host(array) or is_traced(places):
        return _take(array, places, width=width)
    return (np.asarray(array)[:, :width] if width else np.asarray(array))[np.asarray(places)]


class Padding:
    """The way of two samples into a program, and of its results back.

    Padded rows have weight 0, which is all that the program knows of them. Inside a trace, which
    is compiled for its own shapes anyway, nothing is padded.
    """

    def __init__(self, samples: Samples, *others: Any, columns: bool, rows: bool = True) -> None:
        """`others` are the call's other arrays. `columns` says that zero columns change nothing."""
        self.given, self.is_padded = samples, rows and not is_inside_trace(samples, others)
        self.samples = _pad_samples(samples, columns) if self.is_padded else samples

    def pad_codes(self, codes: Any) -> Any:
        """A code for each pooled row, with zeros for the padding."""
        if not self.is_padded:
            return codes
        parts = np.split(np.asarray(codes), [len(self.given.x)])
        pairs = zip(parts, (self.samples.x, self.samples.y), strict=True)
        return np.concatenate([stack_padded([part], rows.shape[:1]) for part, rows in pairs])

    def crop_pooled(self, array: Array, width: int | None = None) -> Array:
        """A result with an entry for each pooled row, without those of the padding."""
        start = len(self.samples.x)
        kept = np.r_[: len(self.given.x), start : start + len(self.given.y)].astype(np.int32)
        return as_jax(take(array, kept, width))


def _pad_samples(samples: Samples, pads_columns: bool) -> Samples:
    (n, dimension), m, dtype = samples.x.shape, len(samples.y), samples.x.dtype
    sizes = padded_pair(n, m)
    width = snug_size(dimension, _FEWEST_COLUMNS) if pads_columns else dimension
    x_weights, y_weights = (
        stack_padded([np.ones(count, dtype) if weights is None else weights], (size,))
        for weights, count, size in zip(
            (samples.x_weights, samples.y_weights), (n, m), sizes, strict=True
        )
    )
    ranks = None
    if samples.x_weights is None and samples.y_weights is None:
        x_index, y_index, mass = match_ranks(n, m, dtype)
        if n == m > _MOST_SHARING_PLANS:
            ranks = Matching(None, None, stack_padded([mass], sizes[:1]))
        else:
            # The indices stay in rising order.
            spare = 0, sum(sizes) - len(mass)
            x_index, y_index = (np.pad(index, spare, "edge") for index in (x_index, y_index))
            ranks = Matching(x_index, y_index, np.pad(mass, spare))
    x, y = repeat_rows(samples.x, sizes[0], width), repeat_rows(samples.y, sizes[1], width)
    return Samples(x, y, x_weights, y_weights, repeat_rows(samples.origin, 2, width), ranks=ranks)
