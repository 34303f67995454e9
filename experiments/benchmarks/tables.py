"""`compare` on drifts and faults in real tables: power beside two peers, findings and level."""

from collections.abc import Iterable, Mapping

import jax
import numpy as np
import pandas as pd

import kms_jax as kms
from experiments.benchmarks.ingredients import ablate, all_scores, summarize
from experiments.benchmarks.problems import drifts
from experiments.benchmarks.rivals.peers import PEERS
from experiments.common import style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run

_LEVEL = 0.05
_OURS, _NONE = "compare", "none"


def _trials(run: Run, cell: Cell) -> Iterable[drifts.Trial]:
    """The same for every method."""
    source, change = cell["source"], cell["change"]
    rng = run.rng(source, change)
    for _ in range(run["null_trials" if change == _NONE else "trials"]):
        yield drifts.draw(drifts.load(source), change, rng, run["n"])


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    if cell["method"] != _OURS:
        peer, rng = PEERS[cell["method"]], run.rng(cell)
        yield {"rate": np.mean([peer(*trial[:2], rng) <= _LEVEL for trial in _trials(run, cell)])}
        return
    outcomes, scores = [], []
    for index, (before, after, changed) in enumerate(_trials(run, cell)):
        key = run.key(cell, index)
        found = kms.compare(before, after, key=key, num_permutations=run["permutations"])
        by_itself = {column.name for column in found.columns if column.pvalue <= _LEVEL}
        flagged = by_itself | {c.name for c in found.columns if c.relation_pvalue <= _LEVEL}
        outcomes.append(
            (found.reject, changed in by_itself, changed in flagged, any(flagged - {changed}))
        )
        scores.append(all_scores(found.test))
    rate, *shares = np.mean(outcomes, axis=0)
    yield {"rate": rate}
    if changed or cell["change"] == _NONE:
        names = "by itself", "in either way", "another column"
        yield {"table": "findings"} | dict(zip(names, shares, strict=True))
    if cell["change"] != _NONE:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *scores)
        yield from ({"table": "ablation"} | row for row in ablate(stacked))


def _means(table: pd.DataFrame, rows: str, columns: str, values: str) -> pd.DataFrame:
    means = table.groupby([rows, columns], sort=False)[values].mean()
    return style.wide(means.reset_index(), rows, columns, values)


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    results, outputs = tables["results"], {}
    real = results[results.change != _NONE]
    for name, rows, part in (
        ("power", "method", real),
        ("by_table", "source", real[real.method == _OURS]),
    ):
        power = _means(part, rows, "change", "rate")
        outputs[name] = power.assign(mean=power.mean(axis=1)).map("{:.2f}".format).reset_index()
    if len(null := results[results.change == _NONE]):
        outputs["level"] = null.groupby("method", sort=False).rate.mean().reset_index()
    if "findings" in tables:
        findings = tables["findings"].groupby("change", sort=False).mean(numeric_only=True)
        outputs["findings"] = findings.map("{:.3f}".format).reset_index()
    if "ablation" in tables:
        outputs["ablation"] = summarize(_means(tables["ablation"], "change", "without", "power"))
    return outputs


EXPERIMENT = Experiment(
    "benchmark_tables",
    {
        "paper": {
            "sources": list(drifts.TABLES),
            "changes": [*drifts.CHANGES, _NONE],
            "methods": [_OURS, *PEERS],
            "n": 300,
            "trials": 90,
            "null_trials": 170,
            "permutations": 199,
        },
        "quick": {"trials": 5, "null_trials": 20},
        "smoke": {
            "sources": ["credit"],
            "changes": ["missing", _NONE],
            "methods": [_OURS, "per column"],
            "n": 60,
            "trials": 2,
            "null_trials": 2,
        },
    },
    lambda run: [
        {"method": method, "source": source, "change": change}
        for method in run["methods"]
        for source in run["sources"]
        for change in run["changes"]
    ],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
