"""Finds the columns whose level the reference cannot pin down. They are judged by their steps."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._boundary.frames import column_key
from kms_jax._boundary.programs import light_program
from kms_jax._tools.monitor.profile import REACH, clipped_scores
from kms_jax._tools.tables.reading.table import listing
from kms_jax._tools.tables.stream import Encoder

# A column wanders if this share of its variance lies between the reference's quarters. The error
# of its mean is then about 0.3 standard deviations. Independent rows give 3 over their number.
_SHARE, _BEYOND_CHANCE = 0.25, 30


def variance_between_quarters(rows: Array) -> Array:
    return rows[: len(rows) // 4 * 4].reshape(4, -1, rows.shape[1]).mean(axis=1).var(axis=0)


@light_program
def find_wandering(rows: Array) -> Array:
    """[d] it never takes a flag, whose level is all that it has."""
    values = clipped_scores(rows, REACH)[: len(rows) // 4 * 4]
    between = variance_between_quarters(values)
    has_middle = jnp.any((rows > rows.min(axis=0)) & (rows < rows.max(axis=0)), axis=0)
    return has_middle & (between > max(_SHARE, _BEYOND_CHANCE / len(rows)) * values.var(axis=0))


def named_columns(names: Sequence[str], encoder: Encoder) -> np.ndarray:
    """[d] the numbers with these names. A column without a name goes by its number."""
    numbers = {i: field.name for i, (field, label) in enumerate(encoder.dimensions) if not label}
    wanders = np.zeros(len(encoder.dimensions), bool)
    for name in names:
        keys = column_key(name), column_key(f"column {name}")
        if not (found := [i for i, known in numbers.items() if column_key(known) in keys]):
            raise ValueError(
                f"wandering must name watched columns of numbers, but has {name!r}. They are "
                f"{listing(list(numbers.values()))}."
            )
        wanders[found] = True
    return wanders


def as_judged(rows: Any, wanders: Any) -> Any:
    """[n, d] with steps in place of the wandering columns' levels. The first step stands twice."""
    library = np if isinstance(rows, np.ndarray) and isinstance(wanders, np.ndarray) else jnp
    steps = rows[1:] - rows[:-1]
    return library.where(wanders, library.concatenate([steps[:1], steps]), rows)
