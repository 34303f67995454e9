"""What the pooled test learns from the pooled rows alone, for all its ingredients to share.

Rows are compared with a few hundred *landmarks*, which are the first of the shuffled rows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._arrays.pytree import pytree_dataclass, replace
from kms_jax._kernels.geometry import distances, frame, median_distance, neighbour_distance
from kms_jax._kernels.kernels import Kernel, Linear, Radial
from kms_jax._numerics import linalg, memory
from kms_jax._numerics.arithmetic import expm1, matmul, safe_divide, safe_root
from kms_jax._numerics.rounding import is_resolved
from kms_jax._numerics.scaler import Scaler, fit_scaler

_T = TypeVar("_T")

# The narrow kernel reaches about so many rows: few, but enough for a mean.
_NEIGHBOUR = 5
# A TPU's compiler unrolls whatever fits its memory, and takes three times as long for 1,024 rows.
_TILE_ROWS = 128
# Wide rows are many numbers each, so fewer of them measure the columns.
_SAMPLE_CELLS, _FEWEST_SAMPLE_ROWS = 2**20, 256


def as_tiles(rows: Array) -> Array:
    """[tiles, rows each, ...], to loop over. A GPU would idle between tiles, so it takes one."""
    is_gpu = (device := memory.accelerator()) and device.platform == "gpu"
    size = len(rows) if is_gpu else math.gcd(len(rows), _TILE_ROWS)
    return rows.reshape(-1, size, *rows.shape[1:])


def map_tiles(function: Callable[[Any], _T], rows: Any) -> _T:
    """Applies a row-wise function to a pytree of rows, one tile at a time."""
    results = lax.map(function, jax.tree.map(as_tiles, rows))
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), results)


def sample_size(rows: Array) -> int:
    return max(_SAMPLE_CELLS // rows.shape[1], _FEWEST_SAMPLE_ROWS)


def centred_gram(gram: Array, weights: Array) -> tuple[Array, Array]:
    """The matrix centred on the rows that have weight and 0 elsewhere, and its rows' means."""
    means = matmul(gram, weights)
    centred = gram - means - (means - matmul(means, weights))[:, None]
    return jnp.where((weights[:, None] > 0) & (weights > 0), centred, 0), means


def ridge_root(gram: Array, weights: Array, ridge: float) -> Array:
    """The Cholesky factor of the centred matrix, with this share of its trace on the diagonal."""
    centred = centred_gram(gram, weights)[0]
    extra = ridge * jnp.abs(jnp.trace(centred)) + jnp.finfo(gram.dtype).tiny ** 0.5
    return linalg.cholesky(centred + extra * jnp.eye(len(weights), dtype=gram.dtype))


class Block(NamedTuple):
    """Some rows, in each of the forms from which ingredients make features."""

    # [rows, d] as they are, and in each column's own spread.
    rows: Array
    standard: Array
    # [rows, landmarks] distances, or a fixed kernel's variation.
    to_landmarks: Array
    # [rows, landmarks] which are neither padding nor the row itself.
    are_others: Array
    # [rows, landmarks] the spectral kernel's variation, and its coordinates in the eigenvectors.
    similarities: Array
    coordinates: Array


@pytree_dataclass
class Geometry:
    """The geometry of the pooled rows."""

    # The user's kernel. If it is radial with no bandwidth, the test tries several `widths`.
    kernel: Kernel
    widths: dict[str, Array] | None
    scaler: Scaler
    # [landmarks] equal, but 0 for padding.
    weights: Array
    # The spectral kernel's centred matrix on the landmarks, the largest eigenvalue first; the means
    # of its rows before centring; and what its values were divided by.
    eigenvalues: Array
    eigenvectors: Array
    means: Array
    unit: Array
    # [landmarks, landmarks] from coordinates to principal components, or [landmarks] if that only
    # scales them. The first component has a variance near 1.
    axes: Array

    def at(self, width: str, to_landmarks: Array) -> Array:
        """The variation of the user's kernel at one of the widths. A fixed kernel has only one."""
        if self.widths is None:
            return to_landmarks / self.unit
        assert isinstance(self.kernel, Radial)
        return replace(self.kernel, bandwidth=self.widths[width]).at_distances(to_landmarks)

    def width(self, name: str) -> Array:
        return jnp.ones_like(self.unit) if self.widths is None else self.widths[name]

    def centre(self, values: Array) -> Array:
        """[..., landmarks] less their mean over the landmarks, and 0 for padding."""
        return (values - matmul(values, self.weights)[..., None]) * (self.weights > 0)

    def components(self, coordinates: Array, count: int | None = None) -> Array:
        axes = self.axes[..., :count]
        return coordinates[..., :count] * axes if axes.ndim == 1 else matmul(coordinates, axes)

    def block(self, rows: Array, to_landmarks: Array, places: Array) -> Block:
        """`places` are those of the rows in the shuffled order."""
        similarities = _spectral(to_landmarks, self.widths) / self.unit
        coordinates = matmul(self.centre(similarities - self.means), self.eigenvectors)
        is_itself = places[:, None] == jnp.arange(len(self.weights))
        are_others = (self.weights > 0) & ~is_itself
        return Block(rows, self.scaler(rows), to_landmarks, are_others, similarities, coordinates)


def is_adaptive(kernel: Kernel) -> bool:
    return isinstance(kernel, Radial) and kernel.bandwidth is None


def compare_rows(kernel: Kernel, rows: Array, landmarks: Array) -> Array:
    """`Block.to_landmarks`."""
    if is_adaptive(kernel):
        return distances(rows, landmarks)
    if isinstance(kernel, Linear):
        centre, unit = frame(landmarks)
        rows, landmarks = (rows - centre) / unit, (landmarks - centre) / unit
    return kernel.variation(rows, landmarks)


def _spectral(to_landmarks: Array, widths: dict[str, Array] | None) -> Array:
    # The Laplace kernel's spectrum falls slowly, so it holds coarse and fine structure alike.
    return to_landmarks if widths is None else expm1(-to_landmarks / widths["median"])


def fit_geometry(kernel: Kernel, rows: Array, to_landmarks: Array, count: Array) -> Geometry:
    """Learns the geometry from the first block of rows, of which `count` are not padding."""
    among = to_landmarks[: to_landmarks.shape[1]]
    included = jnp.arange(len(among)) < count
    weights = included.astype(rows.dtype) / included.sum()
    widths, unit = None, jnp.ones((), rows.dtype)
    if is_adaptive(kernel):
        median = median_distance(among, included)
        # Neighbours among the landmarks alone would be too far apart to resolve a clump.
        is_row = jnp.arange(len(to_landmarks)) < count
        near = jnp.minimum(neighbour_distance(to_landmarks.T, _NEIGHBOUR, is_row), median)
        widths = {"median": median, "middle": near**0.5 * median**0.5 / 2, "narrow": near / 2}
    else:
        unit = jnp.where(among.any(), jnp.abs(among).mean(), 1)
    centred, means = centred_gram(_spectral(among, widths) / unit, weights)
    eigenvalues, eigenvectors = linalg.eigh(centred)
    eigenvalues, eigenvectors = jnp.maximum(eigenvalues[::-1], 0), eigenvectors[:, ::-1]
    variances = eigenvalues * is_resolved(eigenvalues) * eigenvalues[0] * weights[0]
    axes = safe_divide(1, safe_root(variances))
    scaler = fit_scaler(rows[: sample_size(rows)])
    return Geometry(kernel, widths, scaler, weights, eigenvalues, eigenvectors, means, unit, axes)


def refine_axes(geometry: Geometry, blocks: list[Array], count: Array) -> Geometry:
    """More rows than the landmarks give better principal axes within the landmarks' span.

    `blocks` have their `Block.to_landmarks`.
    """
    to_landmarks = jnp.concatenate(blocks)
    present = (jnp.arange(len(to_landmarks)) < count).astype(to_landmarks.dtype)

    def add(sums: tuple[Array, Array], tile: tuple[Array, Array]) -> tuple[tuple, None]:
        block = geometry.block(geometry.scaler.centre[None], tile[0], jnp.zeros(1))
        values = geometry.components(block.coordinates) * tile[1][:, None]
        return (sums[0] + values.sum(axis=0), sums[1] + matmul(values.T, values)), None

    # The components are centred on the landmarks, so their mean is small and cancels no digits.
    zeros = jnp.zeros_like(geometry.axes), jnp.zeros_like(geometry.eigenvectors)
    total, products = lax.scan(add, zeros, jax.tree.map(as_tiles, (to_landmarks, present)))[0]
    rotation = linalg.eigh(products - jnp.outer(total, total) / present.sum())[1][:, ::-1]
    return replace(geometry, axes=geometry.axes[:, None] * rotation)
