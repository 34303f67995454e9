"""The pooled rows, wherever they are held, and the one way to take some of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.samples import Samples
from kms_jax._compiling.programs import program
from kms_jax._devices.placement import is_on_host
from kms_jax._devices.tracing import is_inside_trace


class Piece(NamedTuple):
    """Consecutive pooled rows."""

    start: Any
    rows: Any

    def holds(self, places: Any) -> Any:
        return (places >= self.start) & (places < self.start + len(self.rows))


def pieces_of(samples: Samples) -> list[Piece]:
    return [Piece(np.int32(0), samples.x), Piece(np.int32(len(samples.x)), samples.y)]


@program("tiny")
def _gather(pieces: Sequence[Piece], places: Array, *, width: int, dtype: Any) -> Array:
    found: Any = 0
    for piece in pieces:
        taken = piece.rows[jnp.maximum(places - piece.start, 0)].astype(dtype)
        found = jnp.where(piece.holds(places)[:, None], taken, found)
    return jnp.pad(found, ((0, 0), (0, width - found.shape[1])))


def gather(pieces: Sequence[Piece], places: Any, width: int = 0, dtype: Any = None) -> Any:
    """The rows at these places, with zeros up to `width`, and where no piece has the row."""
    width, dtype = width or pieces[0].rows.shape[1], dtype or pieces[0].rows.dtype
    if not is_on_host(pieces) or is_inside_trace(places):
        return _gather(pieces, places, width=width, dtype=dtype)
    places, found = np.asarray(places), np.zeros((len(places), width), dtype)
    for piece in pieces:
        inside, rows = np.flatnonzero(piece.holds(places)), np.asarray(piece.rows)
        own, is_run = places[inside] - piece.start, len(inside) and np.ptp(inside) < len(inside)
        if is_run and (rows.shape[1], rows.dtype) == (width, dtype):
            # This saves a copy of each row.
            rows.take(own, axis=0, out=found[inside[0] : inside[-1] + 1], mode="clip")
        else:
            found[inside, : rows.shape[1]] = rows[own]
    return found


@program("numpy")
def _without_padding(places: Any, n: Any, m: Any, start: Any) -> Any:
    return places.__array_namespace__().where(places < start, places % n, n + (places - start) % m)


def take_pooled(samples: Samples, sizes: tuple[int, int], places: Array) -> Any:
    """The rows at places that count through the samples as if they were padded to `sizes`."""
    given = _without_padding(places, *map(np.int32, (*samples.sizes, sizes[0])))
    return gather(pieces_of(samples), given)
