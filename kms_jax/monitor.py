"""Watches a stream for change. Start with `calibrate`."""

from kms_jax._monitor.statistics import KMS, MMD, Divergence
from kms_jax._monitor.step import State, Trace
from kms_jax._tools.monitor.detector import Monitor, calibrate, load
from kms_jax._tools.monitor.episodes import Episode, Watch
from kms_jax._tools.monitor.explanation import Alarm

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
