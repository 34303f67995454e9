"""Both samples in the plane of their first two witnesses."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from kms_jax._tools.changes.analysis import check_overflow
from kms_jax._tools.method import (
    Data,
    Estimate,
    KernelLike,
    as_rows,
    as_samples,
    check_count,
    check_key,
    column_names,
    distance,
    is_inside_trace,
    random_halves,
    wasserstein_1d,
)
from kms_jax._tools.report.charts import COLOURS
from kms_jax._tools.report.plots import add_legend, finish, new_figure
from kms_jax._tools.report.text import shorten
from kms_jax._tools.spelling import at_least

_MOST_POINTS = 3000  # Of each sample. More would cover each other, and swell a vector file.


def plot_witnesses(
    x: Data,
    y: Data,
    *,
    key: Array,
    labels: Sequence[str] = ("x", "y"),
    kernel: KernelLike = None,
    p: float = 2,
    rank: int | None = None,
    num_witnesses: int = 2,
) -> Figure:
    """A matplotlib figure of both samples along their first two witnesses.

    The witnesses are fitted to a random half of each sample, and the other halves are drawn, up to
    3,000 rows of each. Fitted rows would look separated even if they had one source.

    Args:
        x: [n, d] one sample of at least 2 rows.
        y: [m, d] the other.
        key: Draws the halves.
        labels: The samples' names.
        kernel: As in `distance`.
        p: As in `distance`.
        rank: As in `distance`.
        num_witnesses: How many to fit, at least 2.
    """
    if is_inside_trace(x, y, key):
        raise ValueError("plot_witnesses runs on the host, so not under jit or vmap.")
    if isinstance(labels, str) or len(labels) != 2:
        raise ValueError(f"labels must be a pair of names, but is {labels!r}.")
    count = check_count("num_witnesses", num_witnesses, 2)
    # An error must name the row as the user counts it, and so come before the split.
    as_samples(x, y, min_rows=2)
    x_key, y_key, search_key = jax.random.split(check_key(key), 3)
    x_fit, x_shown = random_halves(x_key, as_rows("x", x))
    y_fit, y_shown = random_halves(y_key, as_rows("y", y, column_names(x)))
    options: dict = {"kernel": kernel, "p": p, "rank": rank, "num_witnesses": count}
    found = distance(x_fit, y_fit, key=search_key, ordered=True, **options)
    points = [np.asarray(found.witnesses(rows))[:, :2] for rows in (x_shown, y_shown)]
    check_overflow(found.value)
    along = (float(wasserstein_1d(points[0][:, j], points[1][:, j], p=p)) for j in (0, 1))
    return _plane(points, labels, [f"(distance {own:.3g})" for own in along])


def plot_estimate(found: Estimate, labels: Sequence[str]) -> Figure:
    """Every row's score along the first two witnesses, on which a typical row of y is at 0."""
    values, lowers = np.asarray(found.values)[:2], np.asarray(found.lowers)[:2]
    parts = np.asarray(found.x_parts)[:, :2], values - np.asarray(found.y_parts)[:, :2]
    # Users' rows are often sorted, and only the first ones are drawn.
    points = list(map(np.random.default_rng(0).permutation, parts))
    return _plane(
        points, labels, [f"score: distance {own}" for own in map(at_least, values, lowers)]
    )


def _plane(points: Sequence[np.ndarray], labels: Sequence[str], remarks: Sequence[str]) -> Figure:
    figure = new_figure(6.2, 5.4)
    axes = figure.subplots()
    shown = [sample[:_MOST_POINTS] for sample in points]
    colours = np.repeat(COLOURS, list(map(len, shown)))
    # In random order, so that neither sample hides the other.
    order = np.random.default_rng(0).permutation(len(colours))
    size = np.clip(8000 / len(order), 5, 30)
    across, up = np.concatenate(shown)[order].T
    axes.scatter(across, up, size, colours[order], alpha=0.7, linewidths=0)
    axes.set(xlabel=f"first witness {remarks[0]}", ylabel=f"second witness {remarks[1]}")
    axes.set_title("Rows that the witnesses were not fitted to", fontsize=11)
    names = [f"{shorten(str(labels[i]), 28)} ({len(shown[i]):,} rows)" for i in (0, 1)]
    add_legend(figure, names, COLOURS, marker="o", linestyle="")
    return finish(figure)
