"""Checks that the arrays of a saved monitor fit each other, before a program could use them."""

from typing import Any

import jax

from kms_jax._tools.monitor.scan import Scan, lengths_within
from kms_jax._tools.monitor.step import Detector, initial_state, take_row

# A state is made from the stated window, and so many cells take 1 GiB.
_MOST_STATE_CELLS = 2**28


def check_shapes(detector: Detector, count: int, block_size: Any, state: Any) -> None:
    """Raises on any array that is not as calibration makes it for rows of `count` dimensions."""
    window, profile, guard = detector.window, detector.profile, detector.guard
    if not (2 <= window <= _MOST_STATE_CELLS / detector.width and 1 <= detector.pause <= window):
        raise ValueError(f"a window of {window} rows")

    def expect(shape: tuple[int, ...], *arrays: Any) -> None:
        if odd := [array.shape for array in arrays if array.shape != shape]:
            raise ValueError(f"an array of shape {odd[0]} where {shape} belongs")

    expect((), detector.threshold, block_size, profile.trusts_constants, guard.forgets)
    expect((count,), *profile.scaler, profile.means, profile.is_constant, guard.wanders)
    expect((2, count), detector.origin, guard.fences)
    expect((3, count), profile.quartiles)
    expect((2, 2, count), profile.moments)
    if isinstance(detector.statistic, Scan):
        model, summary, lengths = detector.fitted, detector.summary, len(lengths_within(window))
        expect(
            (count,), *model.scaler, model.inverse_deviations, model.inverse_steps, model.typical
        )
        expect((count,), model.predictor.persistence, model.predictor.is_constant)
        expect((summary.means.size,), summary.means, summary.skews)
        expect((lengths, summary.means.size), summary.factors, summary.doubts)
        expect((lengths, *summary.freedoms.shape), summary.offsets, summary.slopes)
    # Tracing a step finds the rest, as products do not broadcast.
    first = jax.eval_shape(initial_state, detector)
    after, _ = jax.eval_shape(lambda start: take_row(detector, start, detector.origin[0]), first)
    for like, *found in zip(first, after, state or first, strict=True):
        expect(like.shape, *found)
