"""Builds the parts of a monitor from an encoded reference."""

import dataclasses
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from jax import Array

from kms_jax._tools.method import (
    Plan,
    Scan,
    calibrate_rows,
    check_reference,
    column_key,
    has_tracers,
    increments,
)
from kms_jax._tools.spelling import listing
from kms_jax._tools.tables.stream import Encoder, only_counts

_COUNTS = "The value of {} only counts up or down in the reference, so increments are watched."
_WANDERS = (
    "The level of {} wanders in the reference, so steps and relations count there, and a level "
    "only 20 standard deviations out. The option wandering overrides that."
)
_FOLLOWS = (
    "The reference is short and drifts itself, so a slow drift of up to 4 standard deviations is "
    "taken as normal. A longer reference, or an empty option wandering, holds all levels fixed."
)


def build(encoder: Encoder, rows: Any, plan: Plan, key: Array) -> dict[str, Any]:
    """The fields of the monitor for a reference that `encoder` has encoded."""
    names = tuple(field.name for field, _ in encoder.dimensions)
    check_reference(rows, plan.window, encoder.names and names)
    counts, dtype = np.zeros(len(names), bool), rows.dtype
    if plan.may_move and not has_tracers(rows):
        totals = (rows + encoder.gaps(rows)).T
        if (counts := np.array(list(map(only_counts, totals)))).any():
            rows = np.array(rows, float)
            rows.T[counts] = list(map(increments, totals[counts]))
    is_given = plan.wandering is not None or not isinstance(plan.statistic, Scan)
    named = _named_columns(plan.wandering or (), encoder) & ~counts if is_given else None
    parts = calibrate_rows(rows, dtype, names, counts, named, plan, key)
    if not has_tracers(guard := parts["guard"]):
        listed = (_COUNTS, counts), (_WANDERS, np.asarray(guard.wanders) & (not is_given))
        notes = [note.format(listing([*compress(names, at)])) for note, at in listed if at.any()]
        notes += [_FOLLOWS] * bool(guard.paces.any())
        encoder = dataclasses.replace(encoder, notes=(*encoder.notes, *notes))
    return parts | {"encoder": encoder}


def _named_columns(names: Sequence[str], encoder: Encoder) -> np.ndarray:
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
