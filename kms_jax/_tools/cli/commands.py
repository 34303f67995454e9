"""What the commands share: how they read two samples, and what they hand back."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl.flags import FlagValues

from kms_jax._tools.cli import flags
from kms_jax._tools.cli.terminal import progress
from kms_jax._tools.tables.dataset import Dataset, prepare
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.selection import Selection


@dataclasses.dataclass
class Report:
    # The verdict in plain words, the same as JSON fields, and what writes each flag's file.
    lines: list[str]
    fields: dict[str, Any]
    writers: dict[str, Callable[[str], Any]]
    failed: bool = False


def finite(value: jax.Array) -> float:
    if not np.isfinite(value):
        raise ValueError("The kernel overflows on these values: rescale them, or change --kernel.")
    return float(value)


def read_samples(values: FlagValues, paths: Sequence[str], selection: Selection) -> Dataset:
    with progress("Reading"):
        tables = list(map(read_file, paths, flags.read_options(values, len(paths))))
        return prepare(tables, selection)


def writers_of(comparison: Any) -> dict[str, Callable[[str], Any]]:
    """What writes `--plot` and `--html`, for the result of `compare` or `compare_groups`."""

    def plot(path: str) -> None:
        from kms_jax._tools.report import plots

        plots.save(comparison.plot(), path)

    return {"plot": plot, "html": lambda path: Path(path).write_text(comparison.to_html(), "utf-8")}
