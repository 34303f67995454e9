"""Time and memory of the command line's reading, beside pandas, as a table grows tenfold."""

import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.common.harness import Cell, Experiment, Outputs, Row, Run

_ROOT = Path(__file__).parents[2]
_PANDAS = {"csv": "csv", "parquet": "parquet", "xlsx": "excel"}
# Each is timed in a new process, once its libraries are loaded. This order is refused only when
# the file has been read, typed and split into its groups, so nothing else is timed.
_OURS = """
import sys, time, jax, pyarrow.compute, pyarrow.csv, pyarrow.parquet, kms_jax.cli
from experiments.common.processes import peak_gib
jax.random.key(0)
sys.argv[1:] = ["test", sys.argv[1], "--group_by=group", "--p=0"]
start = time.perf_counter()
try:
    kms_jax.cli.run()
finally:
    print(time.perf_counter() - start, 1024 * peak_gib())
"""
_THEIRS = """
import sys, time, pandas
start = time.perf_counter()
getattr(pandas, sys.argv[2])(sys.argv[1])
print(time.perf_counter() - start)
"""


def _measure(script: str, *arguments: str) -> list[float]:
    """The numbers that a script prints: its seconds, and for ours its peak memory in MiB."""
    command = [sys.executable, "-c", script, *arguments]
    result = subprocess.run(command, capture_output=True, text=True, cwd=_ROOT)
    is_done = "p must be" in result.stderr if script is _OURS else result.returncode == 0
    if not is_done:
        raise RuntimeError(result.stderr)
    return [float(number) for number in result.stdout.split()]


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    rng, kind = run.rng(), cell["format"]
    numbers = rng.normal(size=(cell["rows"], cell["columns"] - 1)).round(4)
    table = pd.DataFrame(numbers).add_prefix("c").assign(group=rng.choice(["a", "b"], len(numbers)))
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/table.{kind}"
        getattr(table, f"to_{_PANDAS[kind]}")(path, index=False)
        rounds = [
            (*_measure(_OURS, path), *_measure(_THEIRS, path, f"read_{_PANDAS[kind]}"))
            for _ in range(run["repeats"])
        ]
    seconds, peak, theirs = np.median(rounds, axis=0)
    yield {"seconds": seconds, "pandas": theirs, "ratio": seconds / theirs, "peak_mib": peak}


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    return {"reading": tables["results"].round({"peak_mib": 0}).astype({"peak_mib": int})}


EXPERIMENT = Experiment(
    "benchmark_reading",
    {
        "paper": {
            "tables": [
                ["csv", 50_000, 20],
                ["csv", 500_000, 20],
                ["csv", 500, 2000],
                ["parquet", 500_000, 20],
                ["xlsx", 5000, 20],
            ],
            "repeats": 5,
        },
        "quick": {"tables": [["csv", 5000, 20], ["csv", 50_000, 20]]},
        "smoke": {"tables": [["csv", 20, 3]], "repeats": 1},
    },
    lambda run: [
        dict(zip(("format", "rows", "columns"), table, strict=True)) for table in run["tables"]
    ],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
