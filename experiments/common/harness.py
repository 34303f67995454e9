"""Runs an experiment cell by cell, keeps its numbers apart from its figures, and resumes.

An experiment's folder holds `run.json` (settings and versions), `cells/` (one file per finished
cell), a CSV file per table of numbers, and the figures and Markdown tables drawn from those.
"""

import ast
import dataclasses
import importlib.metadata
import io
import json
import os
import platform
import re
import shutil
import sys
import time
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from absl import app, flags, logging
from matplotlib.figure import Figure
from tqdm import tqdm

import kms_jax as kms
from experiments.common import datasets
from kms_jax.files import write_atomically

_T = TypeVar("_T")

Cell = dict[str, Any]
Row = dict[str, Any]
"""One row of numbers. Its entry `table`, by default `results`, names the CSV file."""

_PRESET = flags.DEFINE_enum("preset", "quick", ["paper", "quick", "smoke"], "The sizes.")
_SEED = flags.DEFINE_integer("seed", 0, "The random seed.", lower_bound=0)
_DATA_DIR = flags.DEFINE_string("data_dir", "data", "The folder of the data sets.")
_OUTPUT_DIR = flags.DEFINE_string("output_dir", "out", "Each experiment writes a folder here.")
_DOWNLOAD = flags.DEFINE_bool("download", False, "Fetch the data sets that are missing.")
_SET = flags.DEFINE_multi_string("set", [], "Change a setting of the preset: --set trials=50.")
_SHARD = flags.DEFINE_bool("shard", False, "Share the trials among all of JAX's devices.")
_PLOT_ONLY = flags.DEFINE_bool("plot_only", False, "Redraw from the saved numbers.")
_OVERWRITE = flags.DEFINE_bool("overwrite", False, "Discard the folder's earlier results.")

_PACKAGES = ("jax", "jaxlib", "numpy", "optax", "ott-jax")


class UsageError(Exception):
    """A problem that the user can mend, shown without a traceback."""


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """What a cell needs to know."""

    settings: Mapping[str, Any]
    seed: int
    data: datasets.Store
    folder: Path
    mesh: jax.sharding.Mesh | None = None

    def __getitem__(self, name: str) -> Any:
        return self.settings[name]

    def with_settings(self, **changes: Any) -> "Run":
        return dataclasses.replace(self, settings={**self.settings, **changes})

    def rng(self, *labels: object) -> np.random.Generator:
        """Random numbers that depend on the labels alone, not on which cells ran before."""
        return np.random.default_rng([self.seed, zlib.crc32(repr(labels).encode())])

    def key(self, *labels: object) -> jax.Array:
        return jax.random.key(int(self.rng("key", *labels).integers(2**31)))


Outputs = Mapping[str, Figure | pd.DataFrame]


@dataclasses.dataclass(frozen=True)
class Experiment:
    """One figure, table or benchmark.

    Attributes:
        name: Its folder.
        presets: The settings of `paper`, and what `quick` and then `smoke` change in them.
        cells: The units of work.
        compute: The rows of one cell. The cell's own entries are added to each.
        draw: Figures and tables, by name, from the saved numbers alone.
        device: The name of the device that does the work.
    """

    name: str
    presets: Mapping[str, Mapping[str, Any]]
    cells: Callable[[Run], Sequence[Cell]]
    compute: Callable[[Run, Cell], Iterable[Row]]
    draw: Callable[[Mapping[str, pd.DataFrame]], Outputs]
    device: Callable[[], str] = lambda: jax.devices()[0].device_kind

    def main(self, preset: str = "quick") -> None:
        """Runs it as an absl binary, by default with this preset."""
        # JAX would take three quarters of a GPU at once, and leave none for child processes.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        flags.FLAGS.set_default("preset", preset)

        def guarded(arguments: list[str]) -> int:
            try:
                if len(arguments) > 1:
                    raise UsageError(f"Unexpected arguments: {' '.join(arguments[1:])}.")
                _execute(self)
            except (UsageError, datasets.DataError) as error:
                print(f"{self.name}: {error}", file=sys.stderr)
                return 2
            return 0

        flags.FLAGS.set_default("verbosity", logging.WARNING)
        app.run(guarded)


def timed(function: Callable[[], _T]) -> tuple[_T, float]:
    """The result, once it is ready, and the seconds that it took."""
    start = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - start


def time_calls(function: Callable[[], Any], repeats: int) -> Row:
    """The first call's time, which includes compiling, and the median of the later ones."""
    first, *later = (timed(function)[1] for _ in range(repeats + 1))
    return {"first_seconds": first, "seconds": float(np.median(later))}


def _settings(experiment: Experiment) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for preset in ("paper", "quick", "smoke"):
        settings |= experiment.presets[preset]
        if preset == _PRESET.value:
            break
    for assignment in _SET.value:
        name, _, text = assignment.partition("=")
        if name not in settings:
            raise UsageError(f"--set: no setting {name!r}. There are: {', '.join(settings)}.")
        try:
            value = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            value = None
        if value is None or isinstance(value, list) != isinstance(settings[name], list):
            raise UsageError(f"--set: {name} takes a value like {settings[name]!r}, not {text!r}.")
        settings[name] = value
    return settings


def _versions() -> dict[str, str]:
    """Of those that are installed, which the checkout itself need not be."""
    found = {
        name: next(iter(importlib.metadata.distributions(name=name)), None) for name in _PACKAGES
    }
    return {"kms-jax": kms.__version__} | {name: own.version for name, own in found.items() if own}


def _claim(folder: Path, run: Run, device: str) -> None:
    """Makes sure that the folder holds only results of this very run."""
    record = {
        "flags": {"seed": run.seed, "data_dir": str(run.data.folder.resolve()), **run.settings},
        "versions": _versions(),
        "machine": f"{device}, {platform.machine()}, {os.cpu_count()} cores",
    }
    path = folder / "run.json"
    if path.exists() and _OVERWRITE.value:
        shutil.rmtree(folder)
    if path.exists() and any(folder.glob("cells/*.json")):
        earlier = json.loads(path.read_text())
        if changed := [key for key, value in record.items() if earlier.get(key) != value]:
            raise UsageError(
                f"{folder} holds results with other {' and '.join(changed)} (see {path}). "
                "Choose another --output_dir, or pass --overwrite."
            )
    (folder / "cells").mkdir(parents=True, exist_ok=True)
    write_atomically(path, json.dumps(record, indent=2).encode())


def _compute(experiment: Experiment, folder: Path) -> None:
    store = datasets.Store(Path(_DATA_DIR.value), _DOWNLOAD.value)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("trials",)) if _SHARD.value else None
    run = Run(_settings(experiment), _SEED.value, store, folder, mesh)
    _claim(folder, run, experiment.device())
    tables: dict[str, list[Row]] = {}
    for cell in tqdm(experiment.cells(run), experiment.name, unit="cell", disable=None):
        label = re.sub(r"[^\w.]+", "_", "_".join(map(str, cell.values())))
        path = folder / "cells" / f"{label}_{zlib.crc32(repr(cell).encode()):08x}.json"
        if not path.exists():
            rows = [cell | row for row in experiment.compute(run, cell)]
            write_atomically(path, json.dumps(rows, default=lambda array: array.item()).encode())
        for row in json.loads(path.read_text()):
            tables.setdefault(row.pop("table", "results"), []).append(row)
    for name, rows in tables.items():
        write_atomically(folder / f"{name}.csv", pd.DataFrame(rows).to_csv(index=False).encode())


def _markdown(table: pd.DataFrame) -> str:
    def line(cells: Iterable[object]) -> str:
        return (
            "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |"
        )

    rows = [table.columns, ["---"] * len(table.columns), *table.itertuples(index=False)]
    return "\n".join(map(line, rows)) + "\n"


def _execute(experiment: Experiment) -> None:
    folder = Path(_OUTPUT_DIR.value) / experiment.name
    if not _PLOT_ONLY.value:
        _compute(experiment, folder)
    tables = {
        path.stem: pd.read_csv(path, keep_default_na=False, na_values=[""])
        for path in folder.glob("*.csv")
    }
    if not tables:
        raise UsageError(f"{folder} has no numbers to draw: run without --plot_only first.")
    for name, output in experiment.draw(tables).items():
        if isinstance(output, pd.DataFrame):
            write_atomically(folder / f"{name}.md", _markdown(output).encode())
            print(f"\n{name}\n{_markdown(output)}")
            continue
        for kind in ("png", "pdf"):
            drawn = io.BytesIO()
            output.savefig(drawn, format=kind, dpi=110)
            write_atomically(folder / f"{name}.{kind}", drawn.getvalue())
    print(f"Wrote {folder}.")
