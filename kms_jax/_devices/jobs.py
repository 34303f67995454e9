"""Runs one program on many inputs of a few shapes, which a mesh's devices share."""

import collections
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

_Tag = TypeVar("_Tag")


def run_in_batches(
    run: Callable[[Any], Any], jobs: Iterable[tuple[_Tag, Any]], mesh: Mesh | None
) -> Iterator[tuple[_Tag, Any]]:
    """Yields each job's tag and result, in any order. `run` takes one stacked input per device.

    The host prepares the next batch while one runs, and holds no more than that.
    """
    size = mesh.size if mesh else 1
    waiting: dict[Hashable, list[tuple[_Tag, Any]]] = collections.defaultdict(list)

    def batches() -> Iterator[list[tuple[_Tag, Any]]]:
        for tag, inputs in jobs:
            leaves, structure = jax.tree.flatten(inputs)
            shape = structure, *map(np.shape, leaves)
            waiting[shape].append((tag, inputs))
            if len(waiting[shape]) == size:
                yield waiting.pop(shape)
        yield from waiting.values()

    def unstack(tags: Iterable[_Tag], results: Any) -> Iterator[tuple[_Tag, Any]]:
        leaves, structure = jax.tree.flatten(jax.device_get(results))
        for i, tag in enumerate(tags):
            yield tag, jax.tree.unflatten(structure, [leaf[i] for leaf in leaves])

    running: tuple[Any, Any] = (), None
    for batch in batches():
        tags, inputs = zip(*batch, strict=True)
        filled = inputs + inputs[:1] * (size - len(inputs))
        started = tags, run(jax.tree.map(lambda *leaves: np.stack(leaves), *filled))
        yield from unstack(*running)
        running = started
    yield from unstack(*running)
