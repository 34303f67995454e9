"""Hands the pooled rows to the test a block at a time, from wherever they are."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from kms_jax._arrays.samples import Samples
from kms_jax._arrays.sizes import padded_width
from kms_jax._boundary.inputs import (
    Data,
    as_samples,
    flatten_rows,
    is_finite,
)
from kms_jax._boundary.padding import aligned_empty
from kms_jax._boundary.placement import is_on_host, together, whole_like
from kms_jax._boundary.precision import as_type, coarser_type, float_type, round_like
from kms_jax._boundary.programs import tiny_program
from kms_jax._boundary.progress import progress_of
from kms_jax._boundary.tracing import is_inside_trace, is_traced, is_under_jit

_T = TypeVar("_T")

AddBlock = Callable[[_T | None, Any, Any, Any], _T]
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

    def bring_home(self, results: _T) -> _T:
        """Puts results on all devices that hold rows."""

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

    def bring_home(self, results: _T) -> _T:
        return results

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
    rows: Any
    device: Any = None


@tiny_program
def _fill(rows: Array, places: Array, block: Array | None, *, width: int) -> Array:
    """`block`, or zeros, with the rows at those of the `places` that they have."""
    is_held = (places >= 0) & (places < len(rows))
    taken = jnp.pad(rows[places].astype(float_type(rows)), ((0, 0), (0, width - rows.shape[1])))
    return jnp.where(is_held[:, None], taken, 0 if block is None else block)


class HeldRows:
    """On the host or on devices: all of them, or under `jax.distributed` this process's own."""

    is_finite = True

    def __init__(
        self,
        n: int,
        m: int,
        pieces: list[Piece],
        like: Any,
        width: int,
        *,
        is_shared: bool = False,
        home: Any = None,
    ) -> None:
        """`home` is the sharding of the results, if the pieces are on several devices."""
        self.n, self.m, self._pieces, self._is_shared = n, m, pieces, is_shared
        self._dtype, self._width, self._home = like.dtype, width, home

    def _gather(self, places: np.ndarray, size: int) -> Any:
        """[size, width] these rows, and zeros after them."""
        block: Any = None
        if is_on_host([piece.rows for piece in self._pieces]):
            block = aligned_empty(size, self._width, self._dtype)
            block.fill(0)
            for piece in self._pieces:
                inside = np.flatnonzero(_holds(piece, places))
                block[inside, : piece.rows.shape[1]] = piece.rows[places[inside] - piece.start]
            return block
        places = np.pad(places, (0, size - len(places)), constant_values=-1).astype(np.int32)
        for piece in [each for each in self._pieces if _holds(each, places).any()] or self._pieces:
            block = _fill(piece.rows, places - piece.start, block, width=self._width)
        return as_type(block, self._dtype)

    def take(self, places: Any) -> Array:
        block = self._gather(np.asarray(places), len(places))
        if self._is_shared:
            return jax.device_put(sum_over_processes(block))
        return jax.device_put(block, self._pieces[0].device)

    def bring_home(self, results: _T) -> _T:
        return results if self._home is None else jax.device_put(results, self._home)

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
                device: jax.device_put(self._gather(order[share], size), device)
                for device, share in blocks.items()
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
    rows = HeldRows(len(x), len(y), pieces, samples.x, width, is_shared=is_shared, home=home)
    return rows, samples


def pool_rows(x: Data, y: Data, *others: Any, recentre: bool, pads: bool) -> tuple[Rows, Samples]:
    """The rows, and samples that have their origin and columns. `others` are the call's arrays."""
    is_inside = is_inside_trace(others)
    are_shards = _is_row_sharded(x) and _is_row_sharded(y) and not is_inside
    # Under a mesh that is set, shards would go through the host, which one process can avoid.
    if are_shards and (jax.sharding.get_abstract_mesh().empty or not x.is_fully_addressable):
        return _read_shards(x, y, pads)
    samples = as_samples(x, y, min_rows=2, recentre=recentre)
    x, y = samples.x, samples.y
    width = padded_width(x.shape[1]) if pads else x.shape[1]
    if is_inside or is_traced(x) or is_traced(y):
        return TracedRows(x, y, width), samples
    # Whole copies in several processes serve from each one's host.
    is_local = all(getattr(sample, "is_fully_addressable", True) for sample in (x, y))
    x, y = together((x, y)) if is_local else jax.device_get((x, y))
    return HeldRows(len(x), len(y), [Piece(0, x), Piece(len(x), y)], x, width), samples
