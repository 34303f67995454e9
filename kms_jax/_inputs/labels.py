"""Users' labels of rows, such as patients or sites, as integer codes."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from kms_jax._devices.tracing import is_traced


def label_codes(name: str, labels: Any, sizes: Sequence[int]) -> Any:
    """A code for each pooled row, below their number, from a vector of labels for each sample."""
    if not isinstance(labels, tuple | list) or len(labels) != len(sizes):
        kind = "triple" if len(sizes) == 3 else "pair"
        raise ValueError(f"{name} must be a {kind}: a label for each row of each sample.")
    parts = [part if is_traced(part) else np.asarray(part) for part in labels]
    if [part.shape for part in parts] != [(size,) for size in sizes]:
        raise ValueError(
            f"{name} must have one label per row, {' and '.join(map(str, sizes))}, but has shapes "
            f"{' and '.join(str(part.shape) for part in parts)}."
        )
    if any(map(is_traced, parts)):
        pooled = jnp.concatenate(parts)
        return jnp.searchsorted(jnp.sort(pooled), pooled).astype(jnp.int32)
    # Signed and unsigned integers together would become floats, in which long ones merge.
    if {part.dtype.kind for part in parts} in ({"b"}, {"i"}, {"u"}):
        return np.unique(np.concatenate(parts), return_inverse=True)[1].astype(np.int32)
    codes: dict[Any, int] = {}
    cells = [cell for part in parts for cell in part.tolist()]
    if any(cell is None or type(cell).__name__ == "NAType" or cell != cell for cell in cells):
        raise ValueError(f"{name} has a missing label: give every row one.")
    return np.array([codes.setdefault(cell, len(codes)) for cell in cells], np.int32)
