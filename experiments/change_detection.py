"""Detects the change from throwing to lifting in MSRC-12: statistics, delays and false alarms."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from experiments.common import detection, style
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run

_CALIBRATIONS = {"frames shuffled": 1, "blocks shuffled": None}
_HINDSIGHT = "set in hindsight"


def _outcome(statistic: np.ndarray, threshold: float, change: int) -> Row:
    above = statistic > threshold
    # A change that is never found counts as the longest possible delay.
    delay = np.argmax(np.append(above[change:], True)) + 1
    return {"delay": delay, "false_alarms": above[:change].mean()}


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    rows = detection.frames(run, cell["person"])
    first = run["reference"] + run["window"] - 1
    change = run["before"] - first
    for calibration, block_size in _CALIBRATIONS.items():
        detector = detection.calibrate(run, cell["method"], rows, block_size)
        statistic = np.asarray(detector.run(rows[run["reference"] :]).statistic)[
            run["window"] - 1 :
        ]
        yield {"threshold": calibration} | _outcome(statistic, float(detector.threshold), change)
    hindsight = float(np.quantile(statistic[:change], 1 - run["rate"]))
    yield {"threshold": _HINDSIGHT} | _outcome(statistic, hindsight, change)
    for trial in range(run["keys"] if cell["method"] == "KMS monitor" else 0):
        own = detection.calibrate(run, cell["method"], rows, None, trial)
        found = np.asarray(own.run(rows[run["reference"] :]).statistic)[run["window"] - 1 :]
        yield {"table": "keys", "key": trial} | _outcome(found, float(own.threshold), change)
    if cell["person"] == run["people"][0]:
        for frame, value in enumerate(statistic, first):
            levels = {"blocks": detector.threshold, "hindsight": hindsight, "change": run["before"]}
            yield {"table": "traces", "frame": frame, "statistic": value} | levels
        if cell["method"] == run["methods"][0]:
            # The heights of the two hands, joints 8 and 12.
            for frame, (left, right) in enumerate(rows[:, [4 * 7 + 1, 4 * 11 + 1]]):
                yield {"table": "hands", "frame": frame, "left": left, "right": right}


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    traces, hands = tables["traces"], tables["hands"]
    figure, axes = style.grid(3, 3, height=2.0, sharex=True)
    for hand, colour in zip(("left", "right"), style.NEUTRAL[1::2], strict=True):
        axes[0].plot(hands.frame, hands[hand], color=colour, linewidth=1, label=f"{hand} hand")
    axes[0].set(title=f"Person {hands.person[0]}", ylabel="height (m)")
    for panel, (method, trace) in zip(axes[1:], traces.groupby("method", sort=False), strict=False):
        panel.plot(trace.frame, trace.statistic, color=style.colour(method), linewidth=1.2)
        panel.axhline(
            trace.blocks.iloc[0],
            color="0.4",
            linestyle="--",
            linewidth=0.9,
            label="threshold from blocks",
        )
        panel.axhline(
            trace.hindsight.iloc[0],
            color="0.4",
            linestyle=":",
            linewidth=0.9,
            label="threshold in hindsight",
        )
        panel.set(title=method, ylabel="statistic", ylim=(0, None))
    for panel in axes:
        panel.axvline(traces.change[0], color="black", linewidth=0.8, label="change")
    for panel in axes[6:]:
        panel.set_xlabel("frame")
    style.legend(figure)

    def summary(people: pd.DataFrame) -> str:
        delay = people.delay
        return f"{delay.mean():.1f} ± {delay.std():.1f} ({people.false_alarms.mean():.0%})"

    delays = (
        tables["results"]
        .groupby(["method", "threshold"], sort=False)
        .apply(summary)
        .rename("text")
        .reset_index()
    )
    delays = style.wide(delays, "method", "threshold", "text").reset_index()
    if (keys := tables.get("keys")) is None:
        return {"statistics": figure, "delays": delays}
    halves = keys.groupby(np.where(keys.person % 2, "design", "held out"))
    by_half = halves.false_alarms.agg(["mean", "max"]).assign(delay=halves.delay.mean())
    return {"statistics": figure, "delays": delays, "keys": by_half.reset_index(names="half")}


EXPERIMENT = Experiment(
    "change_detection",
    {
        "paper": {"methods": detection.METHODS, "people": list(range(1, 11)), "keys": 5}
        | detection.SETTINGS,
        "quick": {"people": [1, 2], "keys": 1, "alarms": 5},
        "smoke": {"methods": ["MMD"], "people": [1]} | detection.SMOKE_SETTINGS,
    },
    lambda run: [
        {"method": method, "person": person}
        for method in run["methods"]
        for person in run["people"]
    ],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
