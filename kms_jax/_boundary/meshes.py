"""Runs a function on every device of a mesh, with the same result as on one."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from kms_jax._arrays.batches import Devices, map_batches
from kms_jax._boundary.checks import check_count

_T = TypeVar("_T")


def check_mesh(mesh: Any) -> Mesh | None:
    if not isinstance(mesh, Mesh | None):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, but is {mesh!r}.")
    config: Any = jax.config
    is_cached = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    if is_cached and mesh and mesh.is_multi_process and jax.default_backend() == "cpu":
        warnings.warn(
            "CPU processes can hang on JAX's compilation cache, which only process 0 fills. Set "
            "jax_enable_compilation_cache to False.",
            stacklevel=4,
        )
    return mesh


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
