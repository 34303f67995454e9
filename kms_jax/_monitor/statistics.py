"""What a detector computes from its reference rows and its window.

Each statistic is fitted to the reference, and embeds rows. It summarises the *anchors*, which are
the embedded rows that stand for the reference, and compares a window with that summary.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.pytree import STATIC, pytree_dataclass
from kms_jax._inputs.checks import check_count
from kms_jax._kernels.arguments import as_kernel
from kms_jax._kernels.kernels import KernelLike
from kms_jax._kernels.nystrom import FeatureMap, feature_map, place_landmarks
from kms_jax._numerics.arithmetic import matmul, normalize, safe_root
from kms_jax._numerics.moments import leading_axis, spread_change

# A change of spread is sought among the leading features, as a window cannot estimate many more.
_SPREAD_FEATURES = 16
# The landmarks are means of up to so many rows each, which are then lost to calibration. They come
# from so many stretches, as one stretch of dependent rows may be unlike the rest.
_ROWS_PER_LANDMARK, _STRETCHES = 8, 6


class Moments(NamedTuple):
    mean: Array
    covariance: Array


@pytree_dataclass
class _KernelStatistic:
    kernel: KernelLike = None
    rank: int = dataclasses.field(default=128, metadata=STATIC)

    def __post_init__(self) -> None:
        check_count("rank", self.rank, 2)
        object.__setattr__(self, "kernel", as_kernel(self.kernel))

    def max_anchors(self) -> int | None:
        return None

    def fit(self, reference: Array) -> tuple[Any, Array]:
        """The feature map, and the rows that it has not seen: landmarks are unlike new rows."""
        period = -(-len(reference) // _STRETCHES)
        stretch = max(min(period // 4, _ROWS_PER_LANDMARK * self.rank // _STRETCHES), 1)
        is_seen = np.arange(len(reference)) % period < stretch
        seen = reference[is_seen]
        seeds = jnp.asarray(np.linspace(0, len(seen) - 1, min(self.rank, len(seen))).astype(int))
        kernel, landmarks = place_landmarks(as_kernel(self.kernel), seen, seeds)
        return feature_map(kernel, landmarks), reference[~is_seen]

    def embed(self, fitted: FeatureMap, rows: Array) -> Array:
        return fitted(rows)


@pytree_dataclass
class MMD(_KernelStatistic):
    """`|mean(phi(window)) - mean(phi(reference))|`, for the Nystrom features `phi` of `KMS`."""

    def summarize(self, anchors: Array) -> Array:
        return anchors.mean(axis=0)

    def compare(self, summary: Array, window: Array) -> Array:
        return safe_root(jnp.sum((window.mean(axis=0) - summary) ** 2))


@pytree_dataclass
class KMS(_KernelStatistic):
    """A lower bound on `KMS_2` between window and reference, with a new witness at every row.

    Along a witness, `W_2^2 >= (change of mean)^2 + (change of standard deviation)^2`. This takes
    the larger such bound of two witnesses, fitted to the change of mean and to that of spread.
    Needing only the reference's moments, its cost does not depend on the reference's length.
    `kms.distance` would sort the reference at every step of a search, for each row and replay.

    Attributes:
        kernel: By default Gaussian, with the median distance between the landmarks.
        rank: The number of landmarks, for which up to a quarter of the reference is set aside.
    """

    def summarize(self, anchors: Array) -> Moments:
        centred = anchors - anchors.mean(axis=0)
        return Moments(anchors.mean(axis=0), matmul(centred.T, centred) / len(anchors))

    def compare(self, summary: Moments, window: Array) -> Array:
        shift, centred = window.mean(axis=0) - summary.mean, window - window.mean(axis=0)
        leading = centred[:, :_SPREAD_FEATURES]
        usual = summary.covariance[:_SPREAD_FEATURES, :_SPREAD_FEATURES]
        now = matmul(leading.T, leading) / len(window)
        axis = leading_axis(spread_change(now - usual, safe_root(jnp.diagonal(usual + now))))

        def bound(shift: Array, rows: Array, covariance: Array, witness: Array) -> Array:
            before = safe_root(jnp.sum(witness * matmul(covariance, witness)))
            after = safe_root(jnp.mean(matmul(rows, witness) ** 2))
            return jnp.sum(shift * witness) ** 2 + (after - before) ** 2

        along_mean = bound(shift, centred, summary.covariance, normalize(shift))
        return safe_root(jnp.maximum(along_mean, bound(shift[: len(axis)], leading, usual, axis)))


@pytree_dataclass
class Divergence:
    """Any `function(reference_rows, window) -> scalar` in JAX, such as one of `kms.baselines`.

    Attributes:
        function: Larger values mean more different.
        num_rows: The most reference rows that it is given.
    """

    function: Callable[[Array, Array], Array] = dataclasses.field(metadata=STATIC)
    num_rows: int = dataclasses.field(default=200, metadata=STATIC)

    def __post_init__(self) -> None:
        if isinstance(self.function, type) or not callable(self.function):
            raise ValueError(
                f"statistic must be like kms.monitor.KMS() or a function, but is {self.function!r}."
            )
        check_count("num_rows", self.num_rows, 2)

    def max_anchors(self) -> int | None:
        return self.num_rows

    def fit(self, reference: Array) -> tuple[Any, Array]:
        return None, reference

    def embed(self, fitted: None, rows: Array) -> Array:
        return rows

    def summarize(self, anchors: Array) -> Array:
        return anchors

    def compare(self, summary: Array, window: Array) -> Array:
        return jnp.asarray(self.function(summary, window), window.dtype)


Statistic = KMS | MMD | Divergence
