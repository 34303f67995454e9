"""Watches a stream for change with a sliding window. Start with `calibrate`."""

from kms_jax.monitor._calibration import calibrate
from kms_jax.monitor._detector import Monitor, State, Trace
from kms_jax.monitor._statistics import KMS, MMD, Divergence

__all__ = ["KMS", "MMD", "Divergence", "Monitor", "State", "Trace", "calibrate"]
