"""What every detector keeps of each column of its reference, whatever its statistic."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._numerics.scaler import Scaler, fit_scaler
from kms_jax._two_sample.permutation.evidence import from_rare_z

# The quartiles are of a sample, as sorting a long reference is slow.
_SAMPLE_ROWS = 1023
# In standard deviations. Normal values hardly ever lie further out, so only outliers are clipped.
REACH = 4.0
# A feature that hardly varied in the reference must not turn any slight move into an alarm.
LEAST_DEVIATION = 0.02


class Profile(NamedTuple):
    scaler: Scaler
    # [3, d]
    quartiles: Array
    # [d]
    means: Array
    is_constant: Array
    # Whether no column moved in one row alone. If one did, constant columns may soon follow.
    trusts_constants: Array
    # [2, 2, d] the mean and deviation, of the bounded values and of their sizes.
    moments: Array


def clipped_scores(rows: Array, reach: float) -> Array:
    """Robust z-scores within `reach`. The scaler looks at the first rows, so it gets them mixed."""
    scattered = rows[np.random.default_rng(0).permutation(len(rows))]
    return jnp.clip(fit_scaler(scattered)(rows), -reach, reach)


def is_measured(rows: Array) -> Array:
    """[d] False for a constant, and for a flag, whose level is all that it has."""
    return jnp.any((rows > rows.min(axis=0)) & (rows < rows.max(axis=0)), axis=0)


def _bounded(scaler: Scaler, rows: Array) -> Array:
    values = jnp.clip(scaler(rows), -REACH, REACH)
    return jnp.stack([values, jnp.abs(values)])


def fit_profile(reference: Array) -> Profile:
    sample = reference[np.random.default_rng(0).permutation(len(reference))[:_SAMPLE_ROWS]]
    quartiles = jnp.sort(sample, axis=0)[np.arange(1, 4) * len(sample) // 4]
    scaler, num_unusual = fit_scaler(sample), jnp.sum(reference != quartiles[1], axis=0)
    bounded = _bounded(scaler, sample)
    moments = jnp.stack([bounded.mean(axis=1), jnp.maximum(bounded.std(axis=1), LEAST_DEVIATION)])
    means = reference.mean(axis=0)
    return Profile(scaler, quartiles, means, num_unusual == 0, jnp.all(num_unusual != 1), moments)


def plain_evidence(profile: Profile, window: Array) -> Array:
    """As `column_evidence`, of level and width alone, and as if the rows were independent."""
    sums = jnp.cumsum(_bounded(profile.scaler, window[::-1]) - profile.moments[0][:, None], axis=1)
    z = sums / profile.moments[1][:, None] / jnp.sqrt(jnp.arange(1.0, len(window) + 1))[:, None]
    return jnp.sign(z) * from_rare_z(z, jnp.zeros(()))
