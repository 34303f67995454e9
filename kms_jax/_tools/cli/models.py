"""`kms-jax models`: ranks generative models by their embeddings, and checks them for copies."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl.flags import FlagValues

from kms_jax._progress import progress_of
from kms_jax._tools.cli import flags
from kms_jax._tools.cli.commands import Report, finite
from kms_jax._tools.cli.terminal import progress
from kms_jax._tools.method import (
    NUM_FOLDS,
    Measured,
    contrast,
    look_for_copies,
    measure_models,
    store,
)
from kms_jax._tools.report import models as report
from kms_jax._tools.tables.embeddings import read_embeddings
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.selection import Selection

# Enough that junk shows beside a few dropped modes.
_WITNESSES = 4
# The JSON lists so many rows of each kind, and every copy.
_LISTED = 20


def models(values: FlagValues, paths: Sequence[str], selection: Selection) -> Report:
    files = [*paths, *filter(None, [values.train])]
    options = flags.read_options(values, len(files))
    parts = [own.array or own.sheet for own in options]
    for (first, a), (second, b) in itertools.combinations(zip(files, parts, strict=True), 2):
        if (
            a == b
            and all(Path(own).exists() for own in (first, second))
            and Path(first).samefile(second)
        ):
            raise ValueError(f"{second} is given twice: each role needs rows of its own.")
    with progress("Reading"):
        tables = list(map(read_file, files, options))
        for table, part in zip(tables, parts, strict=True):
            table.path += f":{part}" * (files.count(table.path) > 1)
        arrays, datasets = read_embeddings(tables, selection)
    rows = dict(zip((table.path for table in tables), arrays, strict=True))
    (real, *names), train = list(rows)[: len(paths)], values.train and tables[-1].path
    if train:
        # This only checks it. A coarser type there must not round the other files.
        store({name: rows[name] for name in (real, train)}, recentre=True, min_rows=NUM_FOLDS)
    compared = {name: rows[name] for name in (real, *names)}
    rows |= zip(compared, store(compared, recentre=True, min_rows=NUM_FOLDS).given, strict=True)
    numbers = {own.labels[0]: own.row_numbers[0] for own in datasets}
    key, alpha = jax.random.key(values.seed), values.alpha
    settings = flags.kernel(values), values.rank, None, values.block_size, _WITNESSES
    measuring = measure_models({name: rows[name] for name in compared}, key, alpha, *settings)
    notes = [note for own in datasets for note in own.notes]

    def listed(path: str, scores: Any, are_first: Any = 0) -> list[dict[str, Any]]:
        order = np.argsort(-np.asarray(scores, float) - 2 * are_first, kind="stable")
        top = order[: max(_LISTED, np.sum(are_first))]
        pairs = zip(top.tolist(), np.asarray(scores)[top].tolist(), strict=True)
        return [{"index": i, "row": int(numbers[path][i]), "score": score} for i, score in pairs]

    def distance(name: str) -> dict[str, Any]:
        measured[name] = next(measuring)
        found = measured[name].estimate
        if found.block_size > 1 or found.num_copies:
            cause = (
                "Some rows only repeat others"
                if found.num_copies
                else "Neighbouring rows are alike"
            )
            said = f"{cause} in {name} or {real}, so those were kept together."
            notes.extend([f"{said} --block_size=1 turns that off."] * (values.block_size is None))
        ends = {"lower": float(found.lower), "upper": float(found.upper)}
        unusual = {"junk": listed(name, found.y_scores), "uncovered": listed(real, found.x_scores)}
        return (
            {"name": name, "size": len(rows[name]), "value": finite(found.value)} | ends | unusual
        )

    def copies(name: str) -> dict[str, Any]:
        if train is None:
            return {"copies": None}
        level, share = alpha / len(names), len(rows[train]) / (len(rows[train]) + len(rows[real]))
        # Enough for a p-value well below the level, if that takes no more than a minute or so.
        count = min(max(499, math.ceil(4 / level)), 99_999)
        samples = rows[train], rows[real], rows[name]
        found = jax.device_get(look_for_copies(*samples, key, level, count))
        count, nearest = int(found.is_copy.sum()), listed(name, found.scores, found.is_copy)
        for row in nearest:
            original = int(found.nearest[row["index"]])
            row |= {"original_index": original, "original_row": int(numbers[train][original])}
        pvalue = float(np.minimum(len(names) * float(found.pvalue), 1))
        verdict: dict[str, Any] = {"pvalue": pvalue, "reject": bool(found.reject)}
        verdict |= {"reason": found.reason, "overlap": float(found.overlap)}
        fewest = math.ceil(math.log(level) / math.log(share))
        return {"copies": verdict | {"count": count, "fewest": fewest, "rows": nearest}}

    measured: dict[str, Measured] = {}
    judged: dict[str, dict[str, Any]] = {name: {} for name in names}
    steps = list(itertools.product(names, (distance, copies)))
    for name, step in progress_of(steps, "Judging"):
        judged[name] |= step(name)
    ranking = sorted(judged.values(), key=lambda model: (model["value"], model["upper"]))
    bandwidth = getattr(measured[names[0]].estimate.kernel, "bandwidth", None)
    fields = {
        "real": real,
        "train": train,
        "n_real": len(rows[real]),
        "dim": rows[real].shape[1],
        "alpha": alpha,
        "bandwidth": None if bandwidth is None else float(bandwidth),
        "models": ranking,
        "gaps": _gaps({model["name"]: measured[model["name"]] for model in ranking}, alpha),
        "left_out": {name: why for own in datasets for name, why in own.left_out.items()},
        "notes": notes,
    }
    return Report(report.lines(fields), fields, {"plot": lambda path: report.plot(fields, path)})


def _gaps(measured: dict[str, Measured], alpha: float) -> list[dict[str, Any]]:
    """Each pair takes its share of `alpha`, so that all intervals hold together (Bonferroni)."""
    pairs, gaps = list(itertools.combinations(measured, 2)), []
    for a, b in pairs:
        found = contrast(measured[a], measured[b], alpha / len(pairs))
        names = "difference", "lower", "upper", "reject"
        gap = {name: getattr(found, name).item() for name in names}
        gaps.append({"a": a, "b": b, "pvalue": min(len(pairs) * float(found.pvalue), 1)} | gap)
    return gaps
