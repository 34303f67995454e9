"""Hands the pooled rows to the test a block at a time, from wherever they are."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from kms_jax._base.checks import is_traced
from kms_jax._base.inputs import Data, Samples, as_samples
from kms_jax._base.padding import aligned_empty, padded_size
from kms_jax._base.precision import coarser_type, round_like
from kms_jax._base.progress import progress_of

_T = TypeVar("_T")

_FEWEST_COLUMNS = 8

AddBlock = Callable[[_T | None, Any, Any, Any], _T]
"""Takes the sums so far, what was fitted, a block of rows and their units; gives the new sums."""


class Rows(Protocol):
    """The `n` rows of x and then the `m` of y."""

    @property
    def n(self) -> int: ...
    @property
    def m(self) -> int: ...
    @property
    def is_finite(self) -> Any: ...

    def take(self, places: Any) -> Array:
        """These pooled rows, with padded columns."""

    def fold(
        self,
        add: AddBlock[_T],
        sums: _T,
        fitted: Any,
        order: Any,
        units: Any,
        starts: range,
        mesh: Mesh | None,
    ) -> _T:
        """Adds to `sums` the blocks of `order` that begin at `starts`."""


class TracedRows:
    """Under the user's own `jit` or `vmap`."""

    def __init__(self, x: Any, y: Any, width: int) -> None:
        self.n, self.m = len(x), len(y)
        pooled = lax.stop_gradient(
            jnp.pad(jnp.concatenate([x, y]), ((0, 0), (0, width - x.shape[1])))
        )
        self.is_finite = jnp.isfinite(pooled).all()
        self._pooled = jnp.where(self.is_finite, pooled, 0)

    def take(self, places: Any) -> Array:
        return self._pooled[places]

    def fold(
        self,
        add: AddBlock[_T],
        sums: _T,
        fitted: Any,
        order: Any,
        units: Any,
        starts: range,
        mesh: Mesh | None,
    ) -> _T:
        if not starts:
            return sums
        end = starts[-1] + starts.step
        blocks = [array[starts.start : end].reshape(len(starts), -1) for array in (order, units)]
        return lax.scan(
            lambda sums, block: (add(sums, fitted, self.take(block[0]), block[1]), None),
            sums,
            blocks,
        )[0]


@dataclasses.dataclass(frozen=True)
class Piece:
    """Consecutive pooled rows that this process holds, and the device that should work on them."""

    start: int
    rows: np.ndarray
    device: Any = None


class HeldRows:
    """In this process's memory: all of them, or under `jax.distributed` its own pieces."""

    is_finite = True

    def __init__(
        self, n: int, m: int, pieces: list[Piece], like: Any, width: int, *, is_shared: bool = False
    ) -> None:
        self.n, self.m, self._pieces, self._is_shared = n, m, pieces, is_shared
        self._dtype, self._width = like.dtype, width

    def _gather(self, places: np.ndarray, size: int) -> np.ndarray:
        block = aligned_empty(size, self._width, self._dtype)
        block.fill(0)
        for piece in self._pieces:
            inside = np.flatnonzero(_holds(piece, places))
            block[inside, : piece.rows.shape[1]] = piece.rows[places[inside] - piece.start]
        return block

    def take(self, places: Any) -> Array:
        block = self._gather(np.asarray(places), len(places))
        return jax.device_put(sum_over_processes(block) if self._is_shared else block)

    def _shares(self, order: np.ndarray, mesh: Mesh | None) -> dict[Any, np.ndarray]:
        """For each local device, the positions in `order` that it works on."""
        if any(piece.device is not None for piece in self._pieces) or self._is_shared:
            held: dict[Any, Any] = {}
            for piece in self._pieces:
                held[piece.device] = held.get(piece.device, False) | _holds(piece, order)
            return {device: np.flatnonzero(is_held) for device, is_held in held.items()}
        if mesh is None:
            return {None: np.arange(len(order))}
        shares = zip(
            mesh.devices.flat, np.array_split(np.arange(len(order)), mesh.size), strict=True
        )
        return {
            device: share for device, share in shares if device.process_index == jax.process_index()
        }

    def fold(
        self,
        add: AddBlock[_T],
        sums: _T,
        fitted: Any,
        order: Any,
        units: Any,
        starts: range,
        mesh: Mesh | None,
    ) -> _T:
        if not starts:
            return sums
        size, beyond = starts.step, np.iinfo(np.int32).max
        order, units = (np.asarray(array)[starts.start : starts.stop] for array in (order, units))
        # A device cannot work under a mesh of many.
        shares = self._shares(order, mesh if jax.sharding.get_abstract_mesh().empty else None)
        copies = {
            device: fitted if device is None else jax.device_put(fitted, device)
            for device in shares
        }
        totals: dict[Any, Any] = {None: sums}
        rounds = range(0, max(map(len, shares.values()), default=0), size)
        for start in progress_of(rounds, "Testing"):
            # Without this wait, blocks would pile up in memory ahead of the work.
            waiting = [jax.tree.leaves(total)[0] for total in totals.values()]
            blocks = {
                device: share[start : start + size]
                for device, share in shares.items()
                if start < len(share)
            }
            gathered = {
                device: self._gather(order[share], size) for device, share in blocks.items()
            }
            jax.block_until_ready(waiting)
            for device, places in blocks.items():
                padded = np.concatenate(
                    [units[places], np.full(size - len(places), beyond, units.dtype)]
                )
                totals[device] = add(totals.get(device), copies[device], gathered[device], padded)
        sums = totals.pop(None)
        if set(shares) == {None}:
            return sums
        zeros = jax.tree.map(np.zeros_like, jax.device_get(sums))
        shared = jax.tree.map(
            lambda *parts: sum(parts), zeros, *jax.device_get(list(totals.values()))
        )
        # Each process has summed its own rows, or its share of the blocks.
        if self._is_shared or (
            mesh is not None and mesh.is_multi_process and not self._pieces[0].device
        ):
            shared = sum_over_processes(shared)
        return jax.tree.map(np.add, jax.device_get(sums), shared)


def _holds(piece: Piece, places: np.ndarray) -> np.ndarray:
    return (places >= piece.start) & (places < piece.start + len(piece.rows))


def sum_over_processes(tree: _T) -> _T:
    from jax.experimental.multihost_utils import process_allgather

    return jax.tree.map(lambda parts: parts.sum(axis=0, dtype=parts.dtype), process_allgather(tree))


def padded_width(dimension: int) -> int:
    return padded_size(dimension, _FEWEST_COLUMNS)


def _is_row_sharded(array: Any) -> bool:
    if not isinstance(array, jax.Array) or is_traced(array) or array.ndim == 0:
        return False
    shard = array.sharding.shard_shape(array.shape)
    return shard[0] < len(array) and shard[1:] == array.shape[1:]


def _read_shards(x: Array, y: Array, pads: bool) -> tuple[Rows, Samples]:
    """Each device works on the rows that it holds, and no process sees the others' rows."""
    # Stand-ins of the right shapes and types go through the usual checks.
    stand_ins = (
        np.zeros((min(len(sample), 2), *sample.shape[1:]), sample.dtype) for sample in (x, y)
    )
    samples = as_samples(*stand_ins, min_rows=2, recentre=False)  # type: ignore[misc]
    dimension, narrow = samples.x.shape[1], coarser_type(x.dtype, y.dtype)
    pieces = [
        Piece(
            offset + (shard.index[0].start or 0),
            round_like(np.asarray(shard.data).reshape(-1, dimension), narrow),
            shard.device if jax.sharding.get_abstract_mesh().empty else None,
        )
        for offset, array in ((0, x), (len(x), y))
        for shard in array.addressable_shards
        if shard.replica_id == 0
    ]
    is_shared = not (x.is_fully_addressable and y.is_fully_addressable)
    # All processes must raise together, or the others would wait for ever.
    faults = np.int32(sum(not np.isfinite(piece.rows).all() for piece in pieces))
    if sum_over_processes(faults) if is_shared else faults:
        raise ValueError("x and y must be finite, but one of their shards has NaN or infinity.")
    width = padded_width(dimension) if pads else dimension
    return HeldRows(len(x), len(y), pieces, samples.x, width, is_shared=is_shared), samples


def pool_rows(
    x: Data, y: Data, *, recentre: bool, pads: bool, is_inside: bool
) -> tuple[Rows, Samples]:
    """The rows, and samples that have their origin and columns. `is_inside` means a trace."""
    if _is_row_sharded(x) and _is_row_sharded(y) and not is_inside:
        return _read_shards(x, y, pads)
    samples = as_samples(x, y, min_rows=2, recentre=recentre)
    x, y = samples.x, samples.y
    width = padded_width(x.shape[1]) if pads else x.shape[1]
    if is_inside or is_traced(x) or is_traced(y):
        return TracedRows(x, y, width), samples
    return HeldRows(len(x), len(y), [Piece(0, x), Piece(len(x), y)], x, width), samples
