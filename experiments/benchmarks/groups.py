"""`compare_groups` on a real CRISPR screen, beside energy tests, and on a million rows."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

import kms_jax as kms
from experiments.benchmarks.rivals.energy import energy_test
from experiments.common.datasets import CONTROL
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run, time_calls, timed
from experiments.common.processes import in_new_process, peak_gib

_LEVEL, _FEWEST_CELLS, _PERMUTATIONS = 0.05, 10, 499


def _screen(run: Run, by: str) -> tuple[np.ndarray, np.ndarray]:
    """The cells and their groups. All guides without a target are the control."""
    cells, guides, targets = run.data.screen
    labels = np.where(targets == CONTROL, CONTROL, guides if by == "guide" else targets)
    _, inverse, counts = np.unique(labels, return_inverse=True, return_counts=True)
    kept = counts[inverse] >= _FEWEST_CELLS
    return cells[kept], labels[kept]


def _energy_loop(cells: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    control, names = cells[labels == CONTROL], np.unique(labels[labels != CONTROL])
    return {name: energy_test(cells[labels == name], control, rng, _PERMUTATIONS) for name in names}


def _findings(run: Run, cell: Cell) -> Iterable[Row]:
    cells, labels = _screen(run, cell["by"])
    groups = kms.compare_groups(cells, labels, control=CONTROL, key=run.key(cell)).groups
    baseline = _energy_loop(cells, labels, run.rng(cell))
    energies, pvalues = np.transpose([baseline[group.name] for group in groups])
    values, sizes = np.transpose([(group.value, group.size) for group in groups])
    yield {
        "groups": len(groups),
        "found": sum(group.adjusted_pvalue <= _LEVEL for group in groups),
        "energy_found": np.sum(stats.false_discovery_control(pvalues) <= _LEVEL),
        "with_size": stats.spearmanr(values, sizes).statistic,
        "with_energy": stats.spearmanr(values, energies).statistic,
    }


def _level(run: Run, cell: Cell) -> Iterable[Row]:
    """Control cells are split into groups, and the cells that are left over are the control."""
    (cells, _, targets), rng, flagged = run.data.screen, run.rng(cell), []
    cells = cells[targets == CONTROL]
    # So that all fit, there are more small groups than large ones.
    sizes = np.rint(10 * 20 ** (np.linspace(0, 1, run["dealt_groups"]) ** 1.5)).astype(int)
    labels = np.repeat(np.arange(len(sizes) + 1), [len(cells) - sizes.sum(), *sizes])
    for trial in range(cell["runs"]):
        key = run.key(cell, trial)
        flagged.append(
            kms.compare_groups(cells, rng.permutation(labels), control=0, key=key).reject
        )
    yield {"control": np.sum(labels == 0), "flagged": np.mean(flagged)}


def race(run: Run) -> Row:
    cells, labels = _screen(run, "guide")
    ours = time_calls(lambda: kms.compare_groups(cells, labels, control=CONTROL, key=run.key()), 1)
    time.sleep(0.5)
    theirs = timed(lambda: _energy_loop(cells, labels, run.rng()))[1]
    return ours | {"energy_seconds": theirs, "ratio": ours["seconds"] / theirs}


def _measure(num_rows: int, num_groups: int) -> Row:
    """One group differs, by a fifth of a standard deviation in one column."""
    rng = np.random.default_rng(0)
    rows, labels = (
        rng.standard_normal((num_rows, 30), np.float32),
        rng.integers(num_groups, size=num_rows),
    )
    rows[labels == 1, 0] += 0.2
    found, seconds = timed(
        lambda: kms.compare_groups(rows, labels, control=0, key=jax.random.key(0))
    )
    flagged = [group.name for group in found.groups if group.adjusted_pvalue <= _LEVEL]
    return {
        "seconds": seconds,
        "peak_gib": peak_gib(),
        "found": "1" in flagged,
        "flagged": len(flagged),
    }


def _memory(run: Run, cell: Cell) -> Iterable[Row]:
    yield in_new_process(_measure, cell["rows"], cell["groups"])


_TABLES: dict[str, Callable[[Run, Cell], Iterable[Row]]] = {
    "findings": _findings,
    "level": _level,
    "speed": lambda run, _: [race(run)],
    "memory": _memory,
}


def _cells(run: Run) -> list[Cell]:
    cells: dict[str, list[Cell]] = {
        "findings": [
            {"by": by, "trial": t} for t in range(run["trials"]) for by in ("guide", "target")
        ],
        "level": [{"part": part, "runs": run["runs"] // 10} for part in range(10)],
        "speed": [{}],
        "memory": [{"rows": run["rows"], "groups": run["groups"]}],
    }
    return [{"table": table} | cell for table in run["tables"] for cell in cells[table]]


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    outputs = dict(tables)
    if "level" in tables:
        parts = tables["level"]
        outputs["level"] = pd.DataFrame(
            {"runs": [parts.runs.sum()], "flagged": parts.flagged.mean()}
        )
    return outputs


EXPERIMENT = Experiment(
    "benchmark_groups",
    {
        "paper": {
            "tables": list(_TABLES),
            "trials": 3,
            "dealt_groups": 40,
            "runs": 200,
            "rows": 1_000_000,
            "groups": 200,
        },
        "quick": {"trials": 1, "runs": 10, "rows": 20_000, "groups": 10},
        "smoke": {"tables": ["memory"], "rows": 90, "groups": 3},
    },
    _cells,
    lambda run, cell: _TABLES[cell["table"]](run, cell),
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
