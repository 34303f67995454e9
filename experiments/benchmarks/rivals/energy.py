"""The energy test (Székely and Rizzo), as screens of single cells are usually tested."""

import numpy as np


def energy_test(
    x: np.ndarray, y: np.ndarray, rng: np.random.Generator, num_permutations: int
) -> tuple[float, float]:
    """The unbiased energy distance, and its p-value. All permutations are one product."""
    n, m, rows = len(x), len(y), np.concatenate([x, y], dtype=np.float32)
    rows -= rows.mean(axis=0)
    lengths = np.einsum("ij,ij->i", rows, rows)
    distances = rows @ (-2 * rows.T)
    distances += lengths
    distances += lengths[:, None]
    np.sqrt(np.maximum(distances, 0, out=distances), out=distances)
    np.fill_diagonal(distances, 0)
    labels = np.tile(np.float32(np.arange(n + m) < n), (num_permutations + 1, 1))
    rng.permuted(labels[1:], axis=1, out=labels[1:])
    totals = distances.sum(axis=1, dtype=float)
    within_x = np.einsum("ij,ij->i", labels @ distances, labels, dtype=float)
    across = labels @ totals - within_x
    within_y = totals.sum() - within_x - 2 * across
    energies = 2 * across / (n * m) - within_x / (n * (n - 1)) - within_y / (m * (m - 1))
    return float(energies[0]), float(np.mean(energies >= energies[0]))
