"""The pooled sample in the kernel's feature space, as a Gram matrix or as finite features.

Either form multiplies by the Gram matrix `K`, and turns a vector `c` over the rows into the
unit-norm function along `sum_i c[i] * kernel(., rows[i])`.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._base.numerics import epsilon, map_blocks, matmul, normalize, safe_divide, safe_root
from kms_jax._base.pytree import pytree_dataclass
from kms_jax._kernels.geometry import distances, frame
from kms_jax._kernels.kernels import Kernel, Linear, Radial

MAX_DENSE_ROWS = 5000
DEFAULT_RANK = 512
BLOCK_ROWS = 2048


class Expansion(NamedTuple):
    """The function `sum_i coefficients[i] * kernel(., points[i])`."""

    points: Array
    coefficients: Array
    # [rows] its values on the embedded rows, up to a constant.
    values: Array


@pytree_dataclass
class Dense:
    """The whole Gram matrix."""

    kernel: Kernel
    rows: Array
    gram: Array

    unit: ClassVar[float] = 1.0

    @property
    def noise(self) -> Array:
        """The size of the rounding error in `c @ K @ c / (c @ c)`."""
        return 2 * epsilon(self.gram) * jnp.mean(jnp.abs(jnp.diagonal(self.gram)))

    def apply(self, coefficients: Array) -> Array:
        return matmul(self.gram, coefficients)

    def squared_norm(self, coefficients: Array) -> Array:
        return jnp.sum(coefficients * matmul(coefficients, self.gram))

    def spreads(self) -> Array:
        """[rows] each row's squared distance from the pooled mean, in feature space."""
        means = self.gram.mean(axis=1)
        return jnp.diagonal(self.gram) - 2 * means + means.mean()

    def diagonals(self, weights: Array) -> tuple[Array, Array]:
        """[rows] the diagonals of `K` and of `K @ diag(weights) @ K`."""
        return jnp.diagonal(self.gram), jnp.sum(self.gram**2 * weights, axis=1)

    def expand(self, coefficients: Array) -> Expansion:
        values = self.apply(coefficients)
        # The allowance for rounding keeps the true norm at or below 1.
        squared = jnp.maximum(jnp.sum(coefficients * values), 0)
        scale = safe_divide(1, safe_root(squared + self.noise * jnp.sum(coefficients**2)))
        return Expansion(self.rows, scale * coefficients, scale * values)


@pytree_dataclass
class LowRank:
    """Features `Phi` of an orthonormal set of functions, so that `Phi Phi^T` is at most `K`.

    The functions are the columns of `basis`, as coefficients on `landmarks`. Under the linear
    kernel they are the coordinates, measured in `unit`, and there are no landmarks.
    """

    kernel: Kernel
    features: Array
    unit: Array
    landmarks: Array | None = None
    basis: Array | None = None

    @property
    def noise(self) -> Array:
        return epsilon(self.features) * jnp.sum(self.features**2) / len(self.features)

    def _coordinates(self, coefficients: Array) -> Array:
        return matmul(coefficients.T, self.features).T

    def apply(self, coefficients: Array) -> Array:
        return matmul(self.features, self._coordinates(coefficients))

    def squared_norm(self, coefficients: Array) -> Array:
        return jnp.sum(self._coordinates(coefficients) ** 2)

    def spreads(self) -> Array:
        """[rows] each row's squared distance from the pooled mean, in feature space."""
        mean = self.features.mean(axis=0)
        return map_blocks(lambda rows: jnp.sum((rows - mean) ** 2, 1), self.features, BLOCK_ROWS)

    def diagonals(self, weights: Array) -> tuple[Array, Array]:
        """[rows] the diagonals of `K` and of `K @ diag(weights) @ K`."""
        scatter = matmul(self.features.T * weights, self.features)

        def both(block: Array) -> Array:
            return jnp.stack([block**2, matmul(block, scatter) * block]).sum(axis=-1).T

        own, through_others = map_blocks(both, self.features, BLOCK_ROWS).T
        return own, through_others

    def expand(self, coefficients: Array) -> Expansion:
        direction = normalize(self._coordinates(coefficients))
        values = self.unit * matmul(self.features, direction)
        if self.landmarks is None or self.basis is None:
            return Expansion(direction[None], jnp.ones(1, values.dtype), values)
        return Expansion(self.landmarks, matmul(self.basis, direction), values)


Embedding = Dense | LowRank


def choose_rank(num_rows: int, rank: int | None) -> int | None:
    """The number of landmarks for a pooled sample, or None for the whole Gram matrix."""
    if rank is None:
        return None if num_rows <= MAX_DENSE_ROWS else DEFAULT_RANK
    return rank if rank < num_rows else None


def choose_landmarks(key: Array, num_rows: int, rank: int, included: Array | None = None) -> Array:
    """Indices of `rank` random rows, taken from the `included` ones first."""
    scores = jax.random.uniform(key, (num_rows,), jnp.float32)
    return jax.lax.top_k(scores if included is None else scores + included, rank)[1]


def orthonormal_basis(gram: Array) -> Array:
    """Coefficients `W` with `W^T K W <= I`: the identity, but for directions lost in rounding."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(gram)
    noise = 2 * epsilon(gram) * jnp.abs(eigenvalues).max()
    # Raising each eigenvalue by its possible error keeps every norm at or below 1.
    return eigenvectors * safe_divide(1, safe_root(jnp.maximum(eigenvalues, 0) + noise))


def move_to_centroids(rows: Array, seeds: Array, included: Array | None = None) -> Array:
    """Moves each seed to the mean of the rows nearest to it: one step of k-means.

    A centroid has less noise of its own than a row, so far fewer landmarks are needed.
    """
    fixed_rows, fixed_seeds = jax.lax.stop_gradient((rows, seeds))
    nearest = map_blocks(
        lambda block: distances(block, fixed_seeds).argmin(axis=1), fixed_rows, BLOCK_ROWS
    )
    counted = jnp.ones(len(rows), rows.dtype) if included is None else included.astype(rows.dtype)
    sums = jnp.zeros_like(seeds).at[nearest].add(counted[:, None] * (rows - seeds[nearest]))
    counts = jnp.zeros(len(seeds), rows.dtype).at[nearest].add(counted)
    return seeds + safe_divide(sums, counts[:, None])


def place_landmarks(
    kernel: Kernel, rows: Array, indices: Array, included: Array | None
) -> tuple[Kernel, Array]:
    """The kernel with its open settings chosen from the rows at `indices`, and its landmarks."""
    seeds = rows[indices]
    kernel, _ = kernel.fit(seeds, None if included is None else included[indices])
    # Another kernel need not be defined between the rows.
    return kernel, move_to_centroids(rows, seeds, included) if isinstance(kernel, Radial) else seeds


def nystrom(kernel: Kernel, rows: Array, landmarks: Array) -> LowRank:
    """Features of `rows` in the span of the landmarks, computed in blocks."""
    basis = orthonormal_basis(kernel.fit(landmarks)[1])
    features = map_blocks(
        lambda block: matmul(kernel.cross(block, landmarks), basis), rows, BLOCK_ROWS
    )
    return LowRank(kernel, features, jnp.ones((), rows.dtype), landmarks, basis)


def embed(
    kernel: Kernel, rows: Array, landmark_indices: Array | None, included: Array | None = None
) -> Embedding:
    """Embeds `rows`, choosing the kernel's open settings from the `included` ones."""
    if isinstance(kernel, Linear):
        centre, unit = frame(rows)
        return LowRank(kernel, (rows - centre) / unit, unit)
    if landmark_indices is None:
        kernel, gram = kernel.fit(rows, included)
        return Dense(kernel, rows, gram)
    kernel, landmarks = place_landmarks(kernel, rows, landmark_indices, included)
    return nystrom(kernel, rows, landmarks)
