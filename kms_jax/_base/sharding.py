"""A map in bounded memory whose results are the same on any mesh of devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from kms_jax._base.checks import check_count

_T = TypeVar("_T")

_AXIS = "batches"


def check_mesh(mesh: Any) -> Mesh | None:
    if not isinstance(mesh, Mesh | None):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, but is {mesh!r}.")
    return mesh


def sharded_map(
    function: Callable[[Any], _T], inputs: Any, *, batch_size: int = 1, mesh: Mesh | None = None
) -> _T:
    """Like `jax.vmap(function)(inputs)`, a batch at a time, with the batches shared among devices.

    The batches do not depend on the mesh, and their number need not divide by its size.

    Args:
        function: Maps one entry of `inputs` to a pytree of arrays.
        inputs: A pytree of arrays with one leading axis, such as the keys of trials.
        batch_size: The most entries that are vmapped at once.
        mesh: The devices to use, whatever its axes. Every one of them gets the whole result.

    >>> import jax.numpy as jnp, kms_jax as kms
    >>> kms.sharded_map(jnp.square, jnp.arange(5), batch_size=2).tolist()
    [0, 1, 4, 9, 16]
    """
    check_mesh(mesh)
    lengths = {len(leaf) for leaf in jax.tree.leaves(inputs)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"inputs must have one length, above 0, but have {sorted(lengths)}.")
    (count,) = lengths
    num_batches = -(-count // check_count("batch_size", batch_size))
    size = -(-count // num_batches)
    if mesh is not None:
        num_batches += -num_batches % mesh.size
    indices = jnp.minimum(jnp.arange(num_batches * size), count - 1).reshape(num_batches, size)

    def run_batch(batch: jax.Array) -> _T:
        entries = jax.tree.map(lambda leaf: jnp.asarray(leaf)[batch], inputs)
        if size > 1:
            return jax.vmap(function)(entries)
        # Without vmap, `cond` and `while_loop` keep their cheap forms.
        result = function(jax.tree.map(lambda leaf: leaf[0], entries))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)

    if mesh is None:
        results = lax.map(run_batch, indices)
    else:
        results = jax.shard_map(
            lambda own: lax.all_gather(lax.map(run_batch, own), _AXIS, tiled=True),
            mesh=Mesh(mesh.devices.ravel(), (_AXIS,)),
            in_specs=PartitionSpec(_AXIS),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(indices)
    return jax.tree.map(
        lambda leaf: leaf.reshape(num_batches * size, *leaf.shape[2:])[:count], results
    )
