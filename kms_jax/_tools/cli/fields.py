"""What the commands say, in JSON and in words, about the rows that they used."""

from typing import Any, NamedTuple

import numpy as np

import kms_jax as kms
from kms_jax._tools.cli.flags import KERNELS
from kms_jax._tools.report.text import left_out_lines
from kms_jax._tools.spelling import listing
from kms_jax._tools.tables import encoding
from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.variables import with_rare

# A wide table would fill the output.
_TOP_COLUMNS = 10
# A column's share takes a derivative at each row, and so many rows will do for a ranking.
_RANKING_ROWS = 1024


class Prepared(NamedTuple):
    dataset: Dataset
    encoded: encoding.Encoded
    standardized: bool

    @property
    def samples(self) -> list[np.ndarray]:
        return self.dataset.arrays or np.split(self.encoded.rows, [self.dataset.n])


def as_arrays(dataset: Dataset, standardize: bool) -> Prepared:
    standardize = standardize and not dataset.has_array
    encoded = encoding.plain(dataset, standardize=standardize, reference=slice(dataset.n))
    return Prepared(dataset, encoded, standardize)


def _categories(dataset: Dataset) -> dict[str, list[str]]:
    return {v.name: v.common_levels() for v in dataset.variables if v.levels is not None}


def _notes(dataset: Dataset) -> list[str]:
    notes = list(dataset.notes)
    for variable in dataset.variables:
        if variable.levels is not None:
            x, y = (codes[~np.isnan(codes)] for codes in np.split(variable.values, [dataset.n]))
            for label, own in zip(dataset.labels, map(np.setdiff1d, (x, y), (y, x)), strict=True):
                if alone := with_rare(variable.common_levels(own), len(own)):
                    notes.append(f"In column {variable.name!r}, only {label} has {alone}.")
    return notes


def reading_fields(prepared: Prepared) -> dict[str, Any]:
    dataset = prepared.dataset
    return {
        "samples": dataset.labels,
        "dim": len(prepared.encoded.sources),
        "columns": list(dict.fromkeys(variable.name for variable in dataset.variables)),
        "left_out": dataset.left_out,
        "encoded": _categories(dataset),
        "dropped_rows": dataset.dropped_rows,
        "standardized": prepared.standardized,
        "notes": _notes(dataset),
    }


def witness_fields(witness: kms.Witness, prepared: Prepared) -> dict[str, Any]:
    dataset, (rows, sources, _) = prepared.dataset, prepared.encoded
    some = rows[:: -(-len(rows) // _RANKING_ROWS)]
    shares = np.bincount(sources, np.asarray(witness.column_shares(some)))
    leading = [i for i in np.argsort(-shares, kind="stable")[:_TOP_COLUMNS] if shares[i] > 0]
    bandwidth = getattr(witness.kernel, "bandwidth", None)
    return {
        "n_x": dataset.n,
        "n_y": len(rows) - dataset.n,
        "kernel": next(name for name, kind in KERNELS.items() if type(witness.kernel) is kind),
        "bandwidth": None if bandwidth is None else float(bandwidth),
        "top_columns": [
            {"name": dataset.variables[i].name, "share": shares[i].item()} for i in leading
        ],
    }


def describe(prepared: Prepared) -> list[str]:
    """What was done to the files, in sentences."""
    dataset, (_, sources, is_number) = prepared.dataset, prepared.encoded
    lines = _notes(dataset) + left_out_lines(dataset.left_out)
    lines += [
        f"Encoded {v.name!r} as {count} categories: {with_rare(v.common_levels(), count)}."
        for v in dataset.variables
        if (count := len(v.levels or ()))
    ]
    filled = np.intersect1d(sources[is_number], sources[~is_number])
    if names := [dataset.variables[index].name for index in filled]:
        lines.append(f"A missing number counts as the median and a flag, in {listing(names)}.")
    if prepared.standardized:
        lines.append("Standardised the numeric columns; --nostandardize keeps their units.")
    return lines
