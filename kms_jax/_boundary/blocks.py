"""Hands the pooled rows to the test a block at a time, from wherever they are."""

import copy
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from kms_jax._arrays.samples import Samples
from kms_jax._arrays.sizes import padded_size, padded_width
from kms_jax._boundary.inputs import (
    Data,
    as_samples,
    flatten_rows,
    is_finite,
)
from kms_jax._boundary.padding import aligned_empty
from kms_jax._boundary.placement import is_on_host, together, whole_like
from kms_jax._boundary.precision import as_type, coarser_type, float_type, round_like
from kms_jax._boundary.programs import Program, tiny_program
from kms_jax._boundary.progress import progress_of
from kms_jax._boundary.tracing import is_inside_trace, is_traced, is_under_jit
from kms_jax._numerics import memory

_T = TypeVar("_T")

AddBlock = Callable[[_T, Any, Any, Any], _T]
"""Takes the sums so far, what was fitted, a block of rows and their units; gives the new sums."""


def scan_blocks(
    step: Callable[[Any, Any], tuple[Any, _T]], blocks: Sequence[Any]
) -> tuple[Any, list[_T]]:
    """`lax.scan` over a few blocks, from sums of None, which stand for zeros.

    Outside `jit` it is a Python loop, so that each program serves any number of blocks. Under `jit`
    that would compile a copy of the step for each.
    """
    sums, results = None, []
    if len(blocks) == 1 or not is_under_jit():
        for block in blocks:
            sums, result = step(sums, block)
            results.append(result)
        return sums, results
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, None, blocks[0])[0])
    sums, stacked = lax.scan(step, zeros, jax.tree.map(lambda *parts: jnp.stack(parts), *blocks))
    return sums, [jax.tree.map(operator.itemgetter(i), stacked) for i in range(len(blocks))]


class Blocks(NamedTuple):
    """The pooled rows in the order in which they are taken."""

    # Their places among the `n` rows of x and then the `m` of y.
    order: Any
    # The unit of each, which for padding is `num_units` or more.
    units: Any
    num_units: int
    starts: range

    def after(self, count: int) -> "Blocks":
        return self._replace(starts=self.starts[count:])

    def shape_for(self, num_rows: int, row_bytes: int) -> tuple[int, int]:
        """How many blocks take so many rows, and their size. An accelerator joins several."""
        step = self.starts.step
        needed = max(-(-num_rows // step), 1)
        count = -(-needed // memory.blocks_at_once(step * row_bytes))
        return count, -(-needed // count) * step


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

    def without(self, columns: Any) -> "TracedRows":
        """With zeros in the columns that [d] flags mark."""
        rows, spare = copy.copy(self), self._pooled.shape[1] - len(columns)
        rows._pooled = self._pooled * ~jnp.pad(columns, (0, spare))
        return rows

    def bring_home(self, results: _T) -> _T:
        return results

    def accumulate(self, add: AddBlock[_T], sums: _T, fitted: Any, blocks: Blocks) -> _T:
        if not (starts := blocks.starts):
            return sums
        span, pooled = slice(starts.start, starts[-1] + starts.step), self._pooled
        count, size = blocks.shape_for(span.stop - span.start, pooled.nbytes // len(pooled))

        def stacked(array: Array, filler: int) -> Array:
            spare = 0, count * size - len(array[span])
            return jnp.pad(array[span], spare, constant_values=filler).reshape(count, size)

        return lax.scan(
            lambda sums, block: (add(sums, fitted, self.take(block[0]), block[1]), None),
            sums,
            (stacked(blocks.order, 0), stacked(blocks.units, blocks.num_units)),
        )[0]


@functools.partial(Program, level=None, donates="sums")
def _add_blocks(
    sums: _T, fitted: Any, rows: Array, units: Array, *, add: AddBlock[_T], size: int
) -> _T:
    stacked = rows.reshape(-1, size, rows.shape[1]), units.reshape(-1, size)
    return lax.scan(lambda sums, block: (add(sums, fitted, *block), None), sums, stacked)[0]


@dataclasses.dataclass(frozen=True)
class Piece:
    """Consecutive pooled rows that this process holds, and the device that should work on them."""

    start: int
    rows: Any
    device: Any = None


@tiny_program
def _fill(rows: Array, places: Array, block: Array | None, *, width: int) -> Array:
    """`block`, or zeros, with the rows at those of the `places` that they have."""
    is_held = (places >= 0) & (places < len(rows))
    taken = jnp.pad(rows[places].astype(float_type(rows)), ((0, 0), (0, width - rows.shape[1])))
    return jnp.where(is_held[:, None], taken, 0 if block is None else block)


@dataclasses.dataclass(frozen=True)
class HeldRows:
    """On the host or on devices: all of them, or under `jax.distributed` this process's own."""

    n: int
    m: int
    pieces: list[Piece]
    dtype: Any
    width: int
    # Shares out the rows that have no device of their own.
    mesh: Mesh | None = None
    # Whether other processes hold other rows.
    is_shared: bool = False
    # The sharding of the results, if the pieces are on several devices.
    home: Any = None

    is_finite: ClassVar[bool] = True

    def _gather(self, places: np.ndarray, size: int) -> Any:
        """[size, width] these rows, and zeros after them."""
        block: Any = None
        if is_on_host([piece.rows for piece in self.pieces]):
            block = aligned_empty(size, self.width, self.dtype)
            block.fill(0)
            for piece in self.pieces:
                inside = np.flatnonzero(_holds(piece, places))
                block[inside, : piece.rows.shape[1]] = piece.rows[places[inside] - piece.start]
            return block
        places = np.pad(places, (0, size - len(places)), constant_values=-1).astype(np.int32)
        for piece in [each for each in self.pieces if _holds(each, places).any()] or self.pieces:
            block = _fill(piece.rows, places - piece.start, block, width=self.width)
        return as_type(block, self.dtype)

    def take(self, places: Any) -> Array:
        """These pooled rows, with padded columns."""
        block = self._gather(np.asarray(places), len(places))
        if self.is_shared:
            return jax.device_put(sum_over_processes(block))
        return jax.device_put(block, self.pieces[0].device)

    def without(self, columns: np.ndarray) -> "HeldRows":
        """With zeros in the columns that [d] flags mark."""
        if not columns.any():
            return self
        pieces = [dataclasses.replace(own, rows=own.rows * ~columns) for own in self.pieces]
        return dataclasses.replace(self, pieces=pieces)

    def bring_home(self, results: _T) -> _T:
        """Puts results on all devices that hold rows."""
        return results if self.home is None else jax.device_put(results, self.home)

    def _shares(self, order: np.ndarray) -> dict[Any, np.ndarray]:
        """For each local device, the positions in `order` that it works on."""
        if any(piece.device is not None for piece in self.pieces) or self.is_shared:
            held: dict[Any, Any] = {}
            for piece in self.pieces:
                held[piece.device] = held.get(piece.device, False) | _holds(piece, order)
            return {device: np.flatnonzero(is_held) for device, is_held in held.items()}
        # A device cannot work alone under a mesh of many.
        if self.mesh is None or not jax.sharding.get_abstract_mesh().empty:
            return {None: np.arange(len(order))}
        parts = np.array_split(np.arange(len(order)), self.mesh.size)
        shares = dict(zip(self.mesh.devices.flat, parts, strict=True))
        return {device: shares[device] for device in self.mesh.local_devices}

    def accumulate(self, add: AddBlock[_T], sums: _T, fitted: Any, blocks: Blocks) -> _T:
        """Adds each block to `sums`, on the device that holds its rows."""
        if not (starts := blocks.starts):
            return sums
        order, units = (np.asarray(array)[starts.start : starts.stop] for array in blocks[:2])
        shares, size = self._shares(order), starts.step
        longest = max(map(len, shares.values()), default=0)
        if accelerator := memory.accelerator():
            # One program adds as many blocks as fit. A gather holds two copies of them.
            row_bytes = self.width * np.dtype(self.dtype).itemsize
            fitting = accelerator.held_bytes // (2 * row_bytes)
            count, each = blocks.shape_for(min(padded_size(longest, 1), fitting), row_bytes)
            add, size = functools.partial(_add_blocks, add=add, size=each), count * each
        copies = {own: fitted if own is None else jax.device_put(fitted, own) for own in shares}
        zeros = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), sums)
        totals = {None: sums} | {own: jax.device_put(zeros, own) for own in shares if own}
        for start in progress_of(range(0, longest, size), "Testing"):
            parts = {own: rows[start:][:size] for own, rows in shares.items() if start < len(rows)}
            gathered = {
                device: jax.device_put(self._gather(order[places], size), device)
                for device, places in parts.items()
            }
            if start:
                # Without this wait, blocks would pile up in memory ahead of the work.
                jax.block_until_ready(list(totals.values()))
            for device, places in parts.items():
                padded = np.full(size, blocks.num_units, units.dtype)
                padded[: len(places)] = units[places]
                totals[device] = add(totals[device], copies[device], gathered[device], padded)

        if set(shares) == {None}:
            return totals[None]
        sums, *others = jax.device_get(list(totals.values()))
        added = jax.tree.map(lambda like, *parts: sum(parts, np.zeros_like(like)), sums, *others)
        # Each process has summed its own rows, or its share of the blocks.
        spans_hosts = self.mesh is not None and self.mesh.is_multi_process
        if self.is_shared or (spans_hosts and not self.pieces[0].device):
            added = sum_over_processes(added)
        return jax.tree.map(np.add, sums, added)


PooledRows = TracedRows | HeldRows
"""The `n` rows of x and then the `m` of y."""


def _holds(piece: Piece, places: np.ndarray) -> np.ndarray:
    return (places >= piece.start) & (places < piece.start + len(piece.rows))


def sum_over_processes(tree: _T) -> _T:
    from jax.experimental.multihost_utils import process_allgather

    return jax.tree.map(lambda parts: parts.sum(axis=0, dtype=parts.dtype), process_allgather(tree))


def _is_row_sharded(array: Any) -> bool:
    if not isinstance(array, jax.Array) or is_traced(array) or array.ndim == 0:
        return False
    shard = array.sharding.shard_shape(array.shape)
    return shard[0] < len(array) and shard[1:] == array.shape[1:]


def _read_shards(x: Array, y: Array, mesh: Mesh | None, pads: bool) -> tuple[HeldRows, Samples]:
    """Each device works on the rows that it holds, and no process sees the others' rows."""
    # Stand-ins of the right shapes and types go through the usual checks.
    stand_ins = (
        np.zeros((min(len(sample), 2), *sample.shape[1:]), sample.dtype) for sample in (x, y)
    )
    samples = as_samples(*stand_ins, min_rows=2, recentre=False)  # type: ignore[misc]
    dimension, narrow = samples.x.shape[1], coarser_type(x.dtype, y.dtype)
    # A device cannot work alone under a mesh of many, so there the host holds the rows.
    is_alone = jax.sharding.get_abstract_mesh().empty
    pieces = [
        Piece(
            offset + (shard.index[0].start or 0),
            round_like(flatten_rows(shard.data if is_alone else np.asarray(shard.data)), narrow),
            shard.device if is_alone else None,
        )
        for offset, array in ((0, x), (len(x), y))
        for shard in array.addressable_shards
        if shard.replica_id == 0
    ]
    is_shared = not (x.is_fully_addressable and y.is_fully_addressable)
    # All processes must raise together, or the others would wait for ever.
    faults = np.int32(sum(not is_finite(piece.rows) for piece in pieces))
    if sum_over_processes(faults) if is_shared else faults:
        raise ValueError("x and y must be finite, but one of their shards has NaN or infinity.")
    width = padded_width(dimension) if pads else dimension
    home = None if is_shared else whole_like(x)
    return HeldRows(len(x), len(y), pieces, samples.x.dtype, width, mesh, is_shared, home), samples


def pool_rows(
    x: Data, y: Data, others: Any, mesh: Mesh | None, *, recentre: bool, pads: bool
) -> tuple[PooledRows, Samples]:
    """The rows, and samples that have their origin and columns. `others` are the call's arrays."""
    is_inside = is_inside_trace(others)
    are_shards = _is_row_sharded(x) and _is_row_sharded(y) and not is_inside
    # Under a mesh that is set, shards would go through the host, which one process can avoid.
    if are_shards and (jax.sharding.get_abstract_mesh().empty or not x.is_fully_addressable):
        return _read_shards(x, y, mesh, pads)
    samples = as_samples(x, y, min_rows=2, recentre=recentre)
    x, y = samples.x, samples.y
    width = padded_width(x.shape[1]) if pads else x.shape[1]
    if is_inside or is_traced(x) or is_traced(y):
        return TracedRows(x, y, width), samples
    # Whole copies in several processes serve from each one's host.
    is_local = all(getattr(sample, "is_fully_addressable", True) for sample in (x, y))
    x, y = together((x, y)) if is_local else jax.device_get((x, y))
    return HeldRows(len(x), len(y), [Piece(0, x), Piece(len(x), y)], x.dtype, width, mesh), samples
