"""Runs a function on every device of a mesh, with the same result as on one."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import Mesh, PartitionSpec

from kms_jax._arrays.batches import Devices

_T = TypeVar("_T")


def replicated(array: Any) -> Any:
    """A traced array, whole on every device if its type says that it is sharded."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return jax.sharding.reshard(array, sharding.update(spec=PartitionSpec()))


def _on_their_mesh(inputs: Any) -> contextlib.AbstractContextManager:
    """Sets the mesh that the inputs' types name, as the arrays made from them must share it."""
    leaves = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.core.Tracer)]
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves)
    mesh = next((named for named in meshes if not named.empty), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def on_each_device(function: Callable[[Any, Devices | None], _T], inputs: Any, mesh: Any) -> _T:
    """Runs `function` on whole copies of `inputs`. It must give every device the same result."""
    with _on_their_mesh(inputs):
        inputs, current = jax.tree.map(replicated, inputs), jax.sharding.get_abstract_mesh()
        if mesh is None or current.manual_axes:
            return function(inputs, None)
        # JAX allows no mesh but the one that is set, and any gives the same result.
        mesh = Mesh(mesh.devices.ravel(), ("devices",)) if current.empty else current
        return jax.shard_map(
            lambda copies: function(copies, Devices(mesh.axis_names, mesh.size)),
            mesh=mesh if current.empty else None,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(inputs)
