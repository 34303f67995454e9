"""What the commands share: how they read two samples, and what they hand back."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from absl.flags import FlagValues

from kms_jax._tools.cli import flags
from kms_jax._tools.cli.terminal import progress
from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.design import two_samples
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.selection import Selection
from kms_jax.files import write_atomically


@dataclasses.dataclass
class Report:
    # The verdict in plain words, the same as JSON fields, and what writes each flag's file.
    lines: list[str]
    fields: dict[str, Any]
    writers: dict[str, Callable[[str], Any]]
    failed: bool = False
    # Bad input that ended the work early. What came before it is still reported and saved.
    fault: str | None = None


def finite(value: jax.Array) -> float:
    if not np.isfinite(value):
        raise ValueError("The kernel overflows on these values: rescale them, or change --kernel.")
    return float(value)


def read_samples(
    values: FlagValues, paths: Sequence[str], selection: Selection, tests: bool = True
) -> Dataset:
    with progress("Reading"):
        tables = list(map(read_file, paths, flags.read_options(values, len(paths))))
        return two_samples(tables, selection, tests)


def writers_of(comparison: Any, **shown: bool) -> dict[str, Callable[[str], Any]]:
    """What writes `--plot` and `--html`, for the result of `compare` or `compare_groups`."""

    def plot(path: str) -> None:
        from kms_jax._tools.report import plots

        plots.save(comparison.plot(), path)

    return {
        "plot": plot,
        "html": lambda path: write_atomically(path, comparison.to_html(**shown).encode()),
    }
