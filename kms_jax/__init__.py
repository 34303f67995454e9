"""The kernel max-sliced (KMS) Wasserstein distance, and tests built on it."""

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
from kms_jax._witness import Witness
from kms_jax._sharding import sharded_map
from kms_jax._two_sample.api import two_sample_test
from kms_jax._two_sample.bound import critical_value
from kms_jax._two_sample.result import TwoSampleResult
from kms_jax import transport
