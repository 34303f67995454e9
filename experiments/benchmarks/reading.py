"""Time and memory of the command line as a table grows tenfold."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping

import pandas as pd

from experiments.common.harness import Cell, Experiment, Outputs, Row, Run

_WRITERS = {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel"}


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    rng, kind = run.rng(), cell["format"]
    table = pd.DataFrame(rng.normal(size=(cell["rows"], cell["columns"] - 1)).round(4)).add_prefix(
        "c"
    )
    table["group"] = rng.choice(["a", "b"], len(table))
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/table.{kind}"
        getattr(table, _WRITERS[kind])(path)
        # This order is refused only once the file is read and prepared, so nothing else is timed.
        command = [sys.executable, "-m", "kms_jax", "distance", path, "--group_by=group", "--p=0"]
        start = time.perf_counter()
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            _, _, usage = os.wait4(process.pid, 0)
            seconds, (_, message) = time.perf_counter() - start, process.communicate()
    if "p must be" not in message:
        raise RuntimeError(message)
    # Linux counts in KiB, and macOS in bytes.
    yield {
        "seconds": seconds,
        "peak_mib": usage.ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10),
    }


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    return {"reading": tables["results"].round({"peak_mib": 0}).astype({"peak_mib": int})}


EXPERIMENT = Experiment(
    "benchmark_reading",
    {
        "paper": {
            "tables": [
                ["csv", 20, 20],
                ["csv", 50_000, 20],
                ["csv", 500_000, 20],
                ["csv", 500, 2000],
                ["csv", 500, 20_000],
                ["parquet", 50_000, 20],
                ["parquet", 500_000, 20],
                ["xlsx", 5000, 20],
                ["xlsx", 50_000, 20],
            ]
        },
        "quick": {"tables": [["csv", 5000, 20], ["csv", 50_000, 20]]},
        "smoke": {"tables": [["csv", 20, 3]]},
    },
    lambda run: [
        dict(zip(("format", "rows", "columns"), own, strict=True)) for own in run["tables"]
    ],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
