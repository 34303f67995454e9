"""Finds the columns whose level the reference cannot pin down. They are judged by their steps."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._boundary.frames import column_key
from kms_jax._boundary.programs import light_program
from kms_jax._numerics.ruler import fit_ruler
from kms_jax._tools.tables.fixed import Encoder
from kms_jax._tools.tables.reading.table import listing

# A column wanders if this share of its variance lies between the reference's quarters. The error
# of its mean is then about 0.3 standard deviations. Independent rows give 3 over their number.
_STRETCHES, _SHARE, _BEYOND_CHANCE = 4, 0.25, 30
_REACH = 4.0


@light_program
def find_wandering(rows: Array) -> Array:
    """[d] it never takes a flag, whose level is all that it has."""
    scattered = rows[np.random.default_rng(0).permutation(len(rows))]
    values = jnp.clip(fit_ruler(scattered)(rows), -_REACH, _REACH)
    values = values[: len(rows) // _STRETCHES * _STRETCHES]
    between = values.reshape(_STRETCHES, -1, rows.shape[1]).mean(axis=1).var(axis=0)
    has_middle = jnp.any((rows > rows.min(axis=0)) & (rows < rows.max(axis=0)), axis=0)
    return has_middle & (between > max(_SHARE, _BEYOND_CHANCE / len(rows)) * values.var(axis=0))


def named_columns(names: Sequence[str], encoder: Encoder) -> np.ndarray:
    """[d] the numbers with these names. A column without a name goes by its number."""
    known = [
        {column_key(field.name), column_key(field.name.removeprefix("column "))}
        if not label
        else set()
        for field, label in encoder.dimensions()
    ]
    wanted = set(map(column_key, names))
    if unknown := [name for name in names if not any(column_key(name) in keys for keys in known)]:
        numbers = [field.name for field, label in encoder.dimensions() if not label]
        raise ValueError(
            f"wandering must name watched columns of numbers, but has {unknown[0]!r}. They are "
            f"{listing(numbers)}."
        )
    return np.array([bool(keys & wanted) for keys in known])


def as_judged(rows: Any, wanders: Any) -> Any:
    """[n, d] with steps in place of the wandering columns' levels. The first step stands twice."""
    library = np if isinstance(rows, np.ndarray) and isinstance(wanders, np.ndarray) else jnp
    steps = rows[1:] - rows[:-1]
    return library.where(wanders, library.concatenate([steps[:1], steps]), rows)
