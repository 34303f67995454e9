"""Problems from three published power tables, each with the best power that its table reports.

The records are the authors' figures at level 0.05, and were not run again here:

- Biggs, Schrab and Gretton (2023), "MMD-FUSE": the four clusters and the perturbed uniforms.
- Kübler et al. (2022), "A witness two-sample test": the blob.
- Santoro, Waghmare and Panaretos (2025), on the kernel likelihood ratio: the rest.
"""

from typing import NamedTuple

import numpy as np

from experiments.common.problems import Draw, Pair


class Published(NamedTuple):
    draw: Draw
    rows: int
    record: float


def _four_clusters(deviation: float) -> Draw:
    """Normal clusters at the corners of a square. In y, the first has another width."""
    corners = 20.0 * np.array([[-1, -1], [1, 1], [1, -1], [-1, 1]])

    def draw(rng: np.random.Generator, n: int) -> Pair:
        clusters = rng.integers(4, size=(2, n))
        noise = rng.normal(size=(2, n, 2))
        noise[1, clusters[1] == 0] *= deviation
        x, y = corners[clusters] + noise
        return x, y

    return draw


def _perturbed_uniform(dimension: int, amplitude: float) -> Draw:
    """The unit cube. In y, each half of an axis holds a smooth hill and a dip, in random order."""

    def draw(rng: np.random.Generator, n: int) -> Pair:
        points = rng.random((4 * n, dimension))
        quarters, within = np.divmod(4 * points, 1)
        heights = np.exp(1 - 1 / np.maximum(1 - (2 * within - 1) ** 2, 1e-9))
        waves = np.prod(np.where(quarters % 2 == 0, heights, -heights), axis=1)
        signs = rng.choice([-1, 1], [2] * dimension)[tuple(quarters.astype(int).T // 2)]
        is_kept = (1 + amplitude) * rng.random(4 * n) < 1 + amplitude * signs * waves
        return rng.random((n, dimension)), points[is_kept][:n]

    return draw


def _blob(rng: np.random.Generator, n: int) -> Pair:
    """A 3 x 3 grid of normal clusters, which in y are tilted."""
    tilts = np.array([-20, -22, -24, -26, 0, 20, 22, 24, 26]) / 1000
    roots = np.linalg.cholesky(0.03 * np.eye(2) + tilts[:, None, None] * (1 - np.eye(2)))
    clusters, noise = rng.integers(9, size=(2, n)), rng.normal(size=(2, n, 2))
    x, y = np.stack(np.divmod(clusters, 3), axis=-1)
    # The authors' code has the root on this side.
    return x + 0.03**0.5 * noise[0], y + (noise[1][:, None] @ roots[clusters[1]])[:, 0]


def _chain_correlation(rng: np.random.Generator, n: int) -> Pair:
    rows, correlations = rng.normal(size=(2, n, 500)), np.array([[0.5], [0.6]])
    for column in range(1, 500):
        rows[..., column] *= np.sqrt(1 - correlations**2)
        rows[..., column] += correlations * rows[..., column - 1]
    return rows[0], rows[1]


def _equal_correlation(rng: np.random.Generator, n: int) -> Pair:
    x, y = (
        np.sqrt(share) * rng.normal(size=(n, 1)) + np.sqrt(1 - share) * rng.normal(size=(n, 500))
        for share in (0.5, 0.525)
    )
    return x, y


def _spiked_covariance(rng: np.random.Generator, n: int) -> Pair:
    x, y = rng.normal(size=(2, n, 1500))
    y[:, :5] = np.sqrt(3) * y[:, :1]
    return x, y


def _thin_cube(rng: np.random.Generator, n: int) -> Pair:
    x, y = rng.random((2, n, 1000))
    y[:, :30] = rng.uniform(0.1, 0.9, (n, 30))
    return x, y


def _sparse_shift(law: str, num_moved: int) -> Draw:
    def draw(rng: np.random.Generator, n: int) -> Pair:
        x, y = getattr(rng, law)(size=(2, n, 1000))
        return x, y + (np.arange(1000) < num_moved)

    return draw


def _spheres(rng: np.random.Generator, n: int) -> Pair:
    directions, noise = rng.normal(size=(2, 2, n, 50))
    x, y = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    return x + 0.02 * noise[0], 1.015 * y + 0.02 * noise[1]


PUBLISHED = {
    "four clusters, 1.6": Published(_four_clusters(1.6), 500, 0.675),
    "four clusters, 0.7": Published(_four_clusters(0.7), 500, 0.510),
    "perturbed uniform 1-D": Published(_perturbed_uniform(1, 0.3), 500, 0.605),
    "perturbed uniform 2-D": Published(_perturbed_uniform(2, 0.6), 500, 0.485),
    "blob": Published(_blob, 180, 0.560),
    "chain correlation": Published(_chain_correlation, 100, 0.955),
    "equal correlation": Published(_equal_correlation, 100, 0.925),
    "spiked covariance": Published(_spiked_covariance, 100, 0.935),
    "thin cube": Published(_thin_cube, 100, 0.610),
    "sparse normal shift": Published(_sparse_shift("normal", 2), 100, 0.470),
    "sparse Laplace shift": Published(_sparse_shift("laplace", 4), 100, 0.510),
    "spheres": Published(_spheres, 100, 0.540),
}
