"""Packs a pytree's small arrays into one, as each argument of a program costs the host time."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from kms_jax._arrays.pytree import STATIC, pytree_dataclass

# Copying more out of the pack would cost more than passing it.
_MOST_ENTRIES = 4096


@pytree_dataclass
class Packed:
    small: Array
    others: list[Any]
    # Each leaf's shape and type, or None for one of the others.
    layout: tuple[Any, ...] = dataclasses.field(metadata=STATIC)
    structure: Any = dataclasses.field(metadata=STATIC)

    def unpack(self) -> Any:
        sizes = [math.prod(entry[0]) if entry else 0 for entry in self.layout]
        spans, others = itertools.pairwise([0, *itertools.accumulate(sizes)]), iter(self.others)
        leaves = [
            self.small[start:end].reshape(entry[0]).astype(entry[1]) if entry else next(others)
            for entry, (start, end) in zip(self.layout, spans, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: Any, dtype: np.dtype) -> Packed:
    """Joins the small leaves that are flags or of this float type."""
    leaves, structure = jax.tree.flatten(tree)
    small, others, layout = [], [], list[Any]()
    for leaf in leaves:
        if getattr(leaf, "dtype", "") in (dtype, bool) and leaf.size <= _MOST_ENTRIES:
            small.append(np.asarray(leaf, dtype).ravel())
            layout.append((leaf.shape, leaf.dtype))
        else:
            others.append(leaf)
            layout.append(None)
    return Packed(jax.device_put(np.concatenate(small)), others, tuple(layout), structure)
