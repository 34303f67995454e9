"""Makes one value of numbers that differ only by rounding, such as `3 / 10` and `3 * 0.1`.

Ranks would set them as far apart as any two values, and a test would find that difference.
"""

import dataclasses

import numpy as np

from kms_jax._tools.tables.variables import Variable

# The relative error of a value that went through float32, or through a few steps in float64.
_SINGLE, _DOUBLE = 2 * np.finfo(np.float32).eps, 32 * np.finfo(np.float64).eps
# Rounding makes few copies of a value, far closer than the values are. More are a measurement.
_MOST_COPIES, _CLOSER = 4, 1e-3


def without_rounding(variable: Variable) -> Variable:
    if not variable.is_measurement:
        return variable
    present = ~np.isnan(variable.values)
    distinct = np.unique(variable.values[present]).astype(float)
    if len(distinct) < 2:
        return variable
    # Near 0, an error has the size of the numbers that were subtracted.
    gaps, sizes = np.diff(distinct), np.maximum(np.abs(distinct[1:]), np.median(np.abs(distinct)))
    is_near = gaps <= _SINGLE * sizes
    if not is_near.any():
        return variable
    usual_gap = 0 if is_near.all() else np.median(gaps[~is_near])
    is_whole = distinct == distinct.round()
    is_near &= gaps <= np.maximum(_CLOSER * usual_gap, _DOUBLE * sizes)
    is_near &= ~(is_whole[1:] & is_whole[:-1])
    groups = np.r_[0, np.cumsum(~is_near)]
    # The copy with the fewest digits stands for all.
    merged = distinct.copy()
    counts = np.bincount(groups)
    for group in np.flatnonzero((counts > 1) & (counts <= _MOST_COPIES)):
        start = np.searchsorted(groups, group)
        copies = merged[start : start + counts[group]]
        copies[:] = min(copies, key=lambda copy: len(str(copy)))
    values = variable.values.astype(float)
    values[present] = merged[np.searchsorted(distinct, values[present])]
    return dataclasses.replace(variable, values=values)
