"""Checks two samples for the default test, which leaves their rows where they are."""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from kms_jax._arrays.samples import Samples
from kms_jax._arrays.sizes import padded_width
from kms_jax._devices.placement import together, whole_like
from kms_jax._devices.tracing import is_inside_trace, is_traced
from kms_jax._inputs.precision import coarser_type, round_like
from kms_jax._inputs.samples import Data, as_samples, flatten_rows, is_finite
from kms_jax._streaming.blocks import PooledRows, sum_over_processes
from kms_jax._streaming.rows import Piece, pieces_of


def _is_row_sharded(array: Any) -> bool:
    if not isinstance(array, jax.Array) or is_traced(array) or array.ndim == 0:
        return False
    shard = array.sharding.shard_shape(array.shape)
    return shard[0] < len(array) and shard[1:] == array.shape[1:]


def _read_shards(x: Array, y: Array, mesh: Mesh | None, pads: bool) -> tuple[PooledRows, Samples]:
    """Each device works on the rows that it holds, and no process sees the others' rows."""
    # Stand-ins of the right shapes and types go through the usual checks.
    stand_ins = (
        np.zeros((min(len(sample), 2), *sample.shape[1:]), sample.dtype) for sample in (x, y)
    )
    samples = as_samples(*stand_ins, min_rows=2, recentre=False)  # type: ignore[misc]
    dimension, narrow = samples.x.shape[1], coarser_type(x.dtype, y.dtype)
    # A device cannot work alone under a mesh of many, so there the host holds the rows.
    is_alone = jax.sharding.get_abstract_mesh().empty
    pieces = collections.defaultdict(list)
    for offset, array in (0, x), (len(x), y):
        for shard in (own for own in array.addressable_shards if own.replica_id == 0):
            rows = flatten_rows(shard.data if is_alone else np.asarray(shard.data))
            piece = Piece(np.int32(offset + (shard.index[0].start or 0)), round_like(rows, narrow))
            pieces[shard.device if is_alone else None].append(piece)
    is_shared = not (x.is_fully_addressable and y.is_fully_addressable)
    # All processes must raise together, or the others would wait for ever.
    faults = np.int32(sum(not is_finite(piece.rows) for own in pieces.values() for piece in own))
    if sum_over_processes(faults) if is_shared else faults:
        raise ValueError("x and y must be finite, but one of their shards has NaN or infinity.")
    width = padded_width(dimension) if pads else dimension
    home, dtype = None if is_shared else whole_like(x), samples.x.dtype
    return PooledRows(len(x), len(y), {**pieces}, dtype, width, mesh, is_shared, home), samples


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
        pooled = jax.lax.stop_gradient(samples.pooled)
        is_sound = jnp.isfinite(pooled).all()
        whole = {None: [Piece(np.int32(0), jnp.where(is_sound, pooled, 0))]}
        return PooledRows(len(x), len(y), whole, x.dtype, width, is_finite=is_sound), samples
    # Whole copies in several processes serve from each one's host.
    is_local = all(getattr(sample, "is_fully_addressable", True) for sample in (x, y))
    x, y = together((x, y)) if is_local else jax.device_get((x, y))
    whole = {None: pieces_of(Samples(x, y))}
    return PooledRows(len(x), len(y), whole, x.dtype, width, mesh), samples
