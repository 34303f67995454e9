"""Watches a stream for change. Start with `calibrate`."""

from kms_jax.monitor._calibration import calibrate
from kms_jax.monitor._detector import Monitor, State, Trace, load
from kms_jax.monitor._explanation import Alarm
from kms_jax.monitor._statistics import KMS, MMD, Divergence

__all__ = ["KMS", "MMD", "Alarm", "Divergence", "Monitor", "State", "Trace", "calibrate", "load"]
