"""A map in batches of bounded memory, which the devices of a mesh share."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from kms_jax._numerics import memory

_T = TypeVar("_T")


@dataclasses.dataclass(frozen=True)
class Devices:
    """A mesh, as seen from the code that runs on each of its devices."""

    axes: tuple[str, ...]
    size: int


def map_batches(
    function: Callable[[Any], _T], inputs: Any, batch_size: int, devices: Devices | None = None
) -> _T:
    """`vmap(function)(inputs)`, for code that already runs on each of the `devices`."""
    count = len(jax.tree.leaves(inputs)[0])
    num_batches = -(-count // batch_size)
    size = -(-count // num_batches)
    num_batches += -num_batches % (devices.size if devices else 1)
    indices = jnp.minimum(jnp.arange(num_batches * size), count - 1).reshape(num_batches, size)

    def run_batch(batch: jax.Array) -> _T:
        entries = jax.tree.map(lambda leaf: leaf[batch], inputs)
        if size > 1:
            return jax.vmap(function)(entries)
        # Without vmap, `cond` and `while_loop` keep their cheap forms.
        result = function(jax.tree.map(lambda leaf: leaf[0], entries))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)

    if devices is None:
        results = lax.map(run_batch, indices)
    else:
        local = indices.reshape(devices.size, -1, size)[lax.axis_index(devices.axes)]
        results = lax.all_gather(lax.map(run_batch, local), devices.axes, tiled=True)
    return jax.tree.map(
        lambda leaf: leaf.reshape(num_batches * size, *leaf.shape[2:])[:count], results
    )


class Batching(NamedTuple):
    """How many entries run under one `vmap`, and where. A `size` of None leaves that open."""

    size: int | None = None
    devices: Devices | None = None

    def map(self, function: Callable[[jax.Array], _T], count: int, cpu_size: int) -> _T:
        """`function` of each index below `count`.

        A CPU is fastest with batches that fit its cache, of about `cpu_size`. An accelerator is
        fastest with the fewest, so it takes as many entries as fit its memory.
        """
        indices, traced, size = jnp.arange(count), jax.jit(function), self.size
        if size is None and (device := memory.accelerator()):
            fitting = device.work_bytes // max(peak_bytes(traced.trace(indices[0]).jaxpr), 1)
            share = -(-count // (self.devices.size if self.devices else 1))
            size = min(max(fitting, 1), share)
        return map_batches(traced, indices, size or cpu_size, self.devices)


def peak_bytes(program: Any) -> int:
    """The most memory that a jaxpr's own values hold at once, if none were fused away."""
    equations = getattr(program, "eqns", ())
    last_use = {id(value): step for step, each in enumerate(equations) for value in each.invars}
    freed, held, peak = [0] * len(equations), 0, 0
    for step, equation in enumerate(equations):
        for value in equation.outvars:
            size = math.prod(getattr(value.aval, "shape", ()))
            size = size and size * getattr(getattr(value.aval, "dtype", None), "itemsize", 0)
            held += size
            freed[last_use.get(id(value), -1)] += size
        inner = map(peak_bytes, jax.tree.leaves(list(equation.params.values())))
        peak = max(peak, held + max(inner, default=0))
        held -= freed[step]
    return peak
