"""Where arrays live. Samples stay on their device, and a program's other inputs join them."""

from typing import Any, TypeVar

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from kms_jax._devices.tracing import is_inside_trace, is_traced
from kms_jax._numerics import memory

_T = TypeVar("_T")

# Fewer pooled rows go into a program whole, and the host pads them without compiling anything.
_FEWEST_UPLOADED = 1025


def is_on_host(*values: Any) -> bool:
    """Whether NumPy may work on all these arrays, as that neither copies nor moves them.

    That holds for a JAX array only if it is on a CPU, and was not put on a device of its own.
    """
    return not any(
        is_traced(leaf) or (isinstance(leaf, jax.Array) and _has_device(leaf))
        for leaf in jax.tree.leaves(values)
    )


def _has_device(array: jax.Array) -> bool:
    return array.committed or array.device.platform != "cpu"  # type: ignore[union-attr]


def _is_committed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed


def whole_like(array: jax.Array) -> jax.sharding.Sharding:
    """The array's device, or a whole copy on each of its devices."""
    if isinstance(array.sharding, NamedSharding):
        return NamedSharding(array.sharding.mesh, PartitionSpec())
    return array.sharding


def together(arrays: _T, mesh: Mesh | None = None) -> _T:
    """Moves arrays that have a device to the mesh in use, or else to where the first one is.

    `jit` would refuse arrays on different devices.
    """
    first = next(filter(_is_committed, jax.tree.leaves(arrays)), None)
    if first is None:
        return arrays
    home: Any = whole_like(first) if mesh is None else NamedSharding(mesh, PartitionSpec())
    if not jax.sharding.get_abstract_mesh().empty:
        home = PartitionSpec()

    def move(leaf: Any) -> Any:
        if not _is_committed(leaf) or leaf.sharding == home:
            return leaf
        # Only the host can hand one process's array to a mesh of several.
        if mesh is not None and mesh.is_multi_process and leaf.is_fully_addressable:
            return jax.device_get(leaf)
        return jax.device_put(leaf, home)

    return jax.tree.map(move, arrays)


def uploaded(samples: list[Any]) -> list[Any]:
    """Many rows go to an accelerator once and for all passes, if they fit."""
    device = memory.accelerator()
    if device is None or sum(map(len, samples)) < _FEWEST_UPLOADED or is_inside_trace(samples):
        return samples
    fits = sum(rows.nbytes for rows in samples if is_on_host(rows)) <= device.held_bytes
    return list(map(as_jax, samples)) if fits else samples


def as_jax(array: Any) -> jax.Array:
    """A result of the host's or of a program, which stays where it is."""
    return array if isinstance(array, jax.Array) else jax.device_put(array)


def beside(array: Any, results: _T) -> _T:
    """Puts results that were joined on the host where `array` is."""
    return jax.device_put(results, whole_like(array) if _is_committed(array) else None)
