"""`sharded_map`: a batched `vmap` over a mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from kms_jax._arrays.batches import map_batches
from kms_jax._devices.meshes import on_each_device
from kms_jax._inputs.checks import check_count, check_mesh

_T = TypeVar("_T")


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
    batch_size = check_count("batch_size", batch_size)
    return on_each_device(
        lambda copies, devices: map_batches(function, copies, batch_size, devices),
        jax.tree.map(jnp.asarray, inputs),
        mesh,
    )
