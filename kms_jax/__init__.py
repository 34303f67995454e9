"""The kernel max-sliced (KMS) Wasserstein distance, and tests built on it.

The method is that of Wang, Boedihardjo and Xie, "Statistical and Computational Guarantees of
Kernel Max-Sliced Wasserstein Distances", ICML 2025, called "the paper" throughout.
"""

from typing import TYPE_CHECKING

from kms_jax import transport
from kms_jax._ascent import Ascent
from kms_jax._distance import Distance, distance
from kms_jax._kernels import (
    Custom,
    Gaussian,
    InverseMultiquadric,
    Kernel,
    Laplace,
    Linear,
    Matern,
    Polynomial,
)
from kms_jax._lazy import lazy_attributes
from kms_jax._sharding import sharded_map
from kms_jax._two_sample.api import two_sample_test
from kms_jax._two_sample.bound import critical_value
from kms_jax._two_sample.result import TwoSampleResult
from kms_jax._witness import Witness

if TYPE_CHECKING:
    from kms_jax import baselines, monitor, sdr
    from kms_jax.sdr import Certificate, certify

__all__ = [
    "Ascent",
    "Certificate",
    "Custom",
    "Distance",
    "Gaussian",
    "InverseMultiquadric",
    "Kernel",
    "Laplace",
    "Linear",
    "Matern",
    "Polynomial",
    "TwoSampleResult",
    "Witness",
    "baselines",
    "certify",
    "critical_value",
    "distance",
    "monitor",
    "sdr",
    "sharded_map",
    "transport",
    "two_sample_test",
]

__getattr__, __dir__ = lazy_attributes(
    __name__,
    {
        "Certificate": "sdr",
        "certify": "sdr",
        "sdr": "sdr",
        "baselines": "baselines",
        "monitor": "monitor",
    },
)
