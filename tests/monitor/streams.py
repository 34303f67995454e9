"""Streams with three columns, and references of one length, which share compiled programs."""

import functools
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from kms_jax import monitor
from tests.helpers import KEY

WINDOW, RUN_LENGTH, REFERENCE_ROWS = 20, 200, 3000


def calibrate(reference, **options):
    options = {"window": WINDOW, "run_length": RUN_LENGTH} | options
    return monitor.calibrate(reference, key=KEY, **options)


def normal(seed, count=REFERENCE_ROWS):
    return np.random.default_rng(seed).normal(size=(count, 3))


def autoregressive(seed, count):
    return lfilter([0.6], [1, -0.8], normal(seed, count), axis=0)


def sticky_flag(seed, count):
    rows, rng = normal(seed, count), np.random.default_rng([seed, 1])
    last_draw = np.maximum.accumulate(np.arange(count) * (rng.random(count) < 0.1))
    rows[:, 1] = (rng.random(count) < 0.7)[last_draw]
    return rows


def garch(seed, count):
    rows, variances = normal(seed, count), np.ones(3)
    for row in rows:
        row *= np.sqrt(variances)
        variances = 0.05 + 0.1 * row**2 + 0.85 * variances
    return rows


def cycle(seed, count):
    return normal(seed, count) + np.sin(2 * np.pi * np.arange(count) / 24)[:, None]


def table(seed, count=REFERENCE_ROWS):
    rows, rng = normal(seed, count), np.random.default_rng([seed, 1])
    return pd.DataFrame(
        {
            "id": 10 * seed + np.arange(count),
            "load": 500 + 40 * rows[:, 0],
            "age": np.where(rng.random(count) < 0.05, np.nan, 40 + 8 * rows[:, 1]),
            "shift": rng.choice(["day", "night"], count),
        }
    )


@functools.cache
def table_detector():
    with warnings.catch_warnings(action="error", category=UserWarning):
        return calibrate(table(0))
