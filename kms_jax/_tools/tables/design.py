"""Settles which rows of a table hang together, once its samples are known."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kms_jax._tools.method import NUM_FOLDS, Rows, find_dependence
from kms_jax._tools.spelling import counted
from kms_jax._tools.tables import bookkeeping
from kms_jax._tools.tables.dataset import Dataset, prepare
from kms_jax._tools.tables.reading.table import Table
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.variables import Variable

# So many coordinates show whether neighbouring vectors are alike.
_COORDINATES = 16
# An identifier with so many rows to each is the plainer account of neighbours that are alike.
_PLAIN_SIZE = 2
# Stands for a missing value, so that the copies of its row are equal.
_GAP = -1e30


def _by_rank(variable: Variable, places: np.ndarray) -> np.ndarray:
    """[rows, k] Categories count up as they first appear, so rows that are grouped look sorted."""
    values = variable.values[places]
    if variable.vectors is not None:
        return variable.vectors[places, :_COORDINATES]
    _, first, ranks, counts = np.unique(values, True, True, True)
    return (first if variable.levels else np.cumsum(counts) - counts / 2)[ranks, None]


def _as_rows(dataset: Dataset, samples: Sequence[np.ndarray]) -> tuple[Rows, np.ndarray]:
    """With the variable of each column."""
    variables = dataset.variables
    widths = [1 if v.vectors is None else min(v.vectors.shape[1], _COORDINATES) for v in variables]
    sources = np.repeat(np.arange(len(variables)), widths)
    with np.errstate(over="ignore"):
        values = np.nan_to_num(np.array([v.values for v in variables], np.float32).T, False, _GAP)

    def take(places: np.ndarray) -> np.ndarray:
        if dataset.arrays:
            return values[places]
        return np.hstack([_by_rank(variable, places) for variable in variables], dtype=np.float32)

    arrays = [values[rows] for rows in samples]
    names = [variables[index].name for index in sources]
    return Rows(take, len(sources), samples, arrays, names), sources


def _leave_out_slow(dataset: Dataset, sources: np.ndarray) -> None:
    """A vector stays whole."""
    slow = {index for index in sources.tolist() if dataset.variables[index].vectors is None}
    reason = "changes too slowly for so few rows"
    dataset.left_out |= {dataset.variables[index].name: reason for index in sorted(slow)}
    dataset.variables = [v for index, v in enumerate(dataset.variables) if index not in slow]
    dataset.arrays = None if slow else dataset.arrays


def settle(
    dataset: Dataset,
    samples: Sequence[np.ndarray],
    selection: Selection,
    *,
    tests: bool,
    estimates: bool,
) -> None:
    """Adds what the left-out columns still say, and any clusters or blocks that the rows show.

    `samples` lists each one's rows. The flags say what they are for.
    """
    identifier = bookkeeping.reconsider(dataset, samples, selection, NUM_FOLDS)
    if dataset.clusters is not None:
        return
    block_size, off = selection.block_size, selection.option("block_size", 1)
    identifier = identifier if block_size is None else None
    if identifier is None or identifier.rows_each < _PLAIN_SIZE:
        rows, sources = _as_rows(dataset, samples)
        fewest = NUM_FOLDS if estimates else 2
        options: dict[str, Any] = {"fewest": fewest, "in_time": dataset.is_in_time, "option": off}
        found = find_dependence(rows, block_size, dataset.strata, **options)
        if found.codes is not None and not (identifier and found.num_copies):
            dataset.clusters, dataset.dependence = found.codes, found
            if block_size is None:
                kept = f"Neighbouring rows are alike, so blocks of about {found.block_size:,} rows"
                copies = f"{counted(found.num_copies, 'row')} only repeat others, so the copies"
                said = copies if found.num_copies else kept
                dataset.notes.append(f"{said} were kept together. {off} turns that off.")
            if tests and found.is_slow is not None:
                _leave_out_slow(dataset, sources[found.is_slow])
            return
    if identifier is not None:
        labels = [own for own in (identifier.codes, dataset.strata) if own is not None]
        dataset.clusters = np.unique(labels, axis=1, return_inverse=True)[1].ravel()
        dataset.notes.append(
            f"{identifier.name!r} repeats, so its rows were kept together. {off} turns that off."
        )


def two_samples(tables: Sequence[Table], selection: Selection, tests: bool = True) -> Dataset:
    """From two tables, or one that `selection.group_by` splits. It is for tests, or an estimate."""
    dataset = prepare(tables, selection)
    if (size := selection.block_size) and (least := min(dataset.sizes)) < size:
        raise ValueError(
            f"{dataset.labels[dataset.sizes.index(least)]} has {counted(least, 'row')}, which do "
            f"not fill a block of {size:,}. Pass {selection.option('block_size', least)} if rows "
            "that far apart are independent."
        )
    settle(dataset, dataset.rows_by_sample(), selection, tests=tests, estimates=not tests)
    return dataset
