"""Completes the parts of a saved monitor, and checks that they fit each other."""

import functools
from typing import Any

import jax
import numpy as np

from kms_jax._tools.monitor import step as _step
from kms_jax._tools.monitor.guard import Counters, blanks_only
from kms_jax._tools.monitor.running import Runner
from kms_jax._tools.monitor.scan import Scan, lengths_within

_MOST_STATE_CELLS = 2**28


def with_guard(parts: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had no guard. One for blanks alone keeps its statistic and its false alarms."""
    if parts["guard"] is None:
        parts["guard"] = blanks_only(parts["origin"][0])
        if parts["state"]:
            (rows, *rest), added = parts["state"], len(Counters._fields) * parts["origin"].shape[1]
            parts["state"] = jax.device_put(np.pad(rows, ((0, 0), (0, added)))), *rest
    return parts


def check_shapes(runner: Runner, block_size: Any, state: Any) -> None:
    """Raises on any array that is not as calibration made it, before a program could use it."""
    detector, count = runner.detector, len(list(runner.encoder.dimensions()))
    if not (
        2 <= detector.window <= _MOST_STATE_CELLS / detector.width
        and 1 <= detector.pause <= detector.window
    ):
        raise ValueError(f"a window of {detector.window} rows")
    profile, guard = detector.profile, detector.guard
    expected: dict[tuple[int, ...], list[Any]] = {
        (): [detector.threshold, block_size, profile.trusts_constants, guard.forgets],
        (count,): [*profile.ruler, profile.means, profile.is_constant, guard.wanders],
        (2, count): [detector.origin, guard.fences],
        (3, count): [profile.quartiles],
        (2, 2, count): [profile.moments],
    }
    shapes = [(array, shape) for shape, arrays in expected.items() for array in arrays]
    if isinstance(detector.statistic, Scan):
        model, summary, lengths = (
            detector.fitted,
            detector.summary,
            len(lengths_within(detector.window)),
        )
        predictor, (features,), (kinds,) = (
            model.predictor,
            summary.means.shape,
            summary.freedoms.shape,
        )
        by_column = *model.ruler, *model[1:4], predictor.persistence, predictor.is_constant
        shapes += [(array, (count,)) for array in by_column] + [(summary.skews, (features,))]
        shapes += [(array, (lengths, features)) for array in (summary.factors, summary.doubts)]
        shapes += [(array, (lengths, kinds)) for array in (summary.offsets, summary.slopes)]
    # Tracing a step finds the rest, as products do not broadcast.
    first, row = (
        jax.eval_shape(_step.init, detector),
        jax.ShapeDtypeStruct((count,), detector.origin.dtype),
    )
    after, _ = jax.eval_shape(functools.partial(_step.step, detector), first, row)
    for found in (after, state or first):
        shapes += [(array, like.shape) for array, like in zip(found, first, strict=True)]
    for array, shape in shapes:
        if array.shape != shape:
            raise ValueError(f"an array of shape {array.shape} where {shape} belongs")
