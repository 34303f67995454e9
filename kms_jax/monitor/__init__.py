"""Watches a stream for change. Start with `calibrate`."""

from kms_jax.monitor._api import calibrate
from kms_jax.monitor._detector import Monitor, load
from kms_jax.monitor._episodes import Episode
from kms_jax.monitor._explanation import Alarm
from kms_jax.monitor._running import Watch
from kms_jax.monitor._statistics import KMS, MMD, Divergence
from kms_jax.monitor._step import State, Trace

__all__ = [
    "KMS",
    "MMD",
    "Alarm",
    "Divergence",
    "Episode",
    "Monitor",
    "State",
    "Trace",
    "Watch",
    "calibrate",
    "load",
]
