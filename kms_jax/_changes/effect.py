"""How much two samples differ: the share of rows that would have to change (total variation).

For any set `A`, `P(x in A) - P(y in A)` is at most the total variation. Half of the rows choose a
KMS witness and a threshold, which make such a set. The other half measure that difference without
bias, and bound it from below.
"""

import dataclasses
import functools
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from kms_jax._base.padding import repeat_rows, stack_padded
from kms_jax._distance.api import distance
from kms_jax._distance.ascent import Ascent
from kms_jax._distance.witness import Witness
from kms_jax._kernels.kernels import Gaussian

# The witness has one size, so that it compiles once: rows of each sample, columns, and landmarks.
_ROWS, _COLUMNS, _RANK = 1024, 32, 128
_SEARCH = Ascent(num_starts=1, num_steps=6)
_BLOCK_ROWS = 2048
_MAX_SCREENED_ROWS = 50_000
_FEWEST_TO_SPLIT = 8
# Columns are kept from these z-scores on, and the rows that choose the witness pick among them.
_SCREENS = (0.0, 2.0, 3.3)
# In spreads of the rows, with the noise that a witness fits in each column. A wide kernel's witness
# is nearly linear.
_WIDTHS = {8.0: 0.32, 1.0: 0.5}
_TEMPERATURE, _SELECTION, _DOUBT = 0.25, 0.25, 1.5


@dataclasses.dataclass(frozen=True)
class Effect:
    """The share of rows that differ: the total variation between the two distributions.

    Attributes:
        value: As measured on held-out rows. It errs low, as no witness is perfect.
        lower: The true share is at least this, with confidence `1 - alpha`. It is 0 unless the
            test rejects.
    """

    value: float
    lower: float


class Separation(NamedTuple):
    effect: Effect
    # [n + m] the witness, which is high on rows that are typical of x, and the rows it never saw.
    values: np.ndarray
    is_held_out: np.ndarray


class Units(NamedTuple):
    """The pooled rows' grouping, as in the test's design."""

    of_row: np.ndarray
    in_x: np.ndarray
    # The sets of units that are not independent of each other, and those that are compared.
    blocks: np.ndarray
    strata: np.ndarray

    def contrast(self, kept: np.ndarray) -> np.ndarray:
        """[rows] weights that sum to 1 on x and to -1 on y, and to 0 in each stratum."""
        counts = np.bincount(self.strata, kept)
        shares = (np.bincount(self.strata, kept & self.in_x) / np.maximum(counts, 1))[self.strata]
        signed = kept * (self.in_x - shares)
        return (signed / np.bincount(self.of_row) / (signed[self.in_x].sum() or 1))[self.of_row]


def _codes(*labels: np.ndarray) -> np.ndarray:
    combined = np.ravel_multi_index(labels, [int(codes.max()) + 1 for codes in labels])
    return np.unique(combined, return_inverse=True)[1]


def find_units(n: int, size: int, clusters: np.ndarray | None, strata: np.ndarray | None) -> Units:
    in_x = np.arange(size) < n
    clusters = np.arange(size) if clusters is None else clusters
    strata = np.zeros(size, int) if strata is None else strata
    of_row = _codes(clusters, in_x)
    first = np.unique(of_row, return_index=True)[1]
    clusters, strata = clusters[first], strata[first]
    is_in_both = np.bincount(clusters)[clusters] == 2
    strata = _codes(is_in_both, np.where(is_in_both, clusters, strata))
    is_small = np.bincount(strata)[strata] < _FEWEST_TO_SPLIT
    blocks = _codes(
        is_small, np.where(is_small & (strata.max() > 0), strata, np.arange(len(first)))
    )
    return Units(of_row, in_x[first], blocks, strata)


def _halve(units: Units, rng: np.random.Generator) -> np.ndarray:
    """[units] about half of each sample in each stratum, with whole blocks."""
    first = np.unique(units.blocks, return_index=True)[1]
    is_alone = np.bincount(units.blocks) == 1
    kinds = (units.in_x[first] * is_alone, units.strata[first] * is_alone, is_alone)
    ranks = np.argsort(np.lexsort((rng.random(len(first)), *kinds)))
    return (ranks % 2 == 0)[units.blocks]


def _z_scores(features: np.ndarray, contrast: np.ndarray, units: Units) -> np.ndarray:
    """Each feature's change of mean or of spread, whichever is larger."""
    rows = np.flatnonzero(contrast)
    rows = rows[:: -(-len(rows) // _MAX_SCREENED_ROWS)]
    weights, strata = contrast[rows], units.strata[units.of_row[rows]]
    size = np.linalg.norm(np.bincount(units.of_row[rows], weights))

    def z(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((strata.max() + 1, values.shape[1]))
        np.add.at(sums, strata, values)
        centred = values - (sums / np.maximum(np.bincount(strata), 1)[:, None])[strata]
        return np.abs(weights @ centred) / (size * centred.std(axis=0) + 1e-12)

    centred = features[rows] - features[rows].mean(axis=0)
    return np.maximum(z(centred), z(centred**2) - 0.5)


def _evaluate(witness: Witness, rows: np.ndarray) -> np.ndarray:
    blocks = (rows[start : start + _BLOCK_ROWS] for start in range(0, len(rows), _BLOCK_ROWS))
    values = [witness(repeat_rows(block, _BLOCK_ROWS, _COLUMNS)) for block in blocks]
    return np.concatenate(values)[: len(rows)]


def _fit(
    rows: np.ndarray, contrast: np.ndarray, width: float, rng: np.random.Generator, key: Array
) -> Witness:
    samples, weights = [], []
    for sign in (1, -1):
        chosen = rng.permutation(np.flatnonzero(sign * contrast > 0))[:_ROWS]
        samples.append(repeat_rows(rows[chosen], _ROWS, _COLUMNS))
        weights.append(stack_padded([sign * contrast[chosen]], (_ROWS,)))
    spread = float(np.sqrt(2 * np.concatenate(samples).var(axis=0).sum())) or 1.0
    options = {
        "p": 1,
        "key": key,
        "solver": _SEARCH,
        "rank": _RANK,
        "kernel": Gaussian(width * spread),
    }
    return distance(*samples, x_weights=weights[0], y_weights=weights[1], **options).witness  # type: ignore[arg-type]


@functools.cache
def warm_up() -> threading.Thread:
    """Compiles the witness's programs in the background, as they do not depend on the data."""

    def run() -> None:
        rows, contrast = np.eye(2, dtype=np.float32), np.array([1.0, -1.0])
        _evaluate(_fit(rows, contrast, 1.0, np.random.default_rng(0), jax.random.key(0)), rows)

    thread = threading.Thread(target=run)
    thread.start()
    return thread


def _doubt(share: Any, noise: float) -> Any:
    """What chance adds to the difference of a set with this share of the rows."""
    return _DOUBT * noise * np.sqrt(share * (1 - share))


def _best_set(values: np.ndarray, contrast: np.ndarray, noise: float) -> np.ndarray:
    """[rows] those above the threshold at which the contrast's two samples differ most."""
    rows = np.flatnonzero(contrast)
    order = rows[np.argsort(-values[rows])]
    gains, ordered = np.cumsum(contrast[order]), values[order]
    # Equal rows may differ by rounding, and a cut between them would mean nothing.
    can_cut = -np.diff(ordered) > 1e-5 * np.ptp(ordered)
    if not can_cut.any():
        return np.zeros(len(values), bool)
    # The middle of the cuts that are about as good as the best holds up better on new rows.
    gains = np.where(
        can_cut, (gains - _doubt(np.arange(len(rows)) / len(rows), noise))[:-1], -np.inf
    )
    odds = np.cumsum(np.exp((gains - gains.max()) / (_TEMPERATURE * noise)))
    place = np.searchsorted(odds, odds[-1] / 2)
    return values > (ordered[place] + ordered[place + 1]) / 2


def _bound(inside: np.ndarray, units: Units, kept: np.ndarray, alpha: float) -> Effect:
    from scipy.special import stdtrit

    contrast = units.contrast(kept)
    if not contrast.any():
        return Effect(0.0, 0.0)
    value, blocks = float(contrast @ inside), units.blocks[units.of_row]
    # Each stratum's share of the set does not enter a contrast within it.
    is_alone = np.bincount(units.blocks)[blocks] == 1
    cells = _codes(units.strata[units.of_row] * is_alone, contrast > 0)
    totals = np.bincount(cells, contrast)
    means = np.bincount(cells, contrast * inside) / np.where(totals != 0, totals, 1)
    variance = float(np.sum(np.bincount(blocks, contrast * (inside - means[cells])) ** 2))
    counts = [1 / np.sum(np.bincount(blocks, np.maximum(s * contrast, 0)) ** 2) for s in (1, -1)]
    fewest = min(counts)
    if fewest < 1.5:
        return Effect(max(value, 0.0), 0.0)
    # As if each sample had one more row of either kind (Agresti and Caffo, 2000).
    centre = value * fewest / (fewest + 2)
    variance = variance * fewest / (fewest - 1) + sum(count**-2 for count in counts)
    lower = centre - stdtrit(max(sum(counts) - 2, 1), 1 - alpha) * np.sqrt(variance)
    return Effect(min(max(value, 0.0), 1.0), float(np.clip(lower, 0, max(value, 0))))


def separate(features: np.ndarray, units: Units, alpha: float, key: Array) -> Separation:
    """Takes [n + m, d] label-free features of about unit spread."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    is_held_out = _halve(units, rng)
    warm_up().join()
    training = units.contrast(~is_held_out)
    if not training.any():
        return Separation(Effect(0.0, 0.0), np.zeros(len(features)), is_held_out[units.of_row])
    z = _z_scores(features, training, units)
    leading = np.argsort(-z)
    noise = float(np.linalg.norm(np.bincount(units.of_row, training)))

    # A flag can fit noise only in the rows where it is rare.
    some = features[:: -(-len(features) // _MAX_SCREENED_ROWS)]
    reaches = np.minimum(2 * np.mean(some != np.median(some, axis=0), axis=0), 1)

    candidates: list[tuple[float, np.ndarray, np.ndarray, int]] = []
    for screen in _SCREENS:
        count = max(int((z >= screen).sum()), 1) if screen else len(z)
        if any(count == candidate[-1] for candidate in candidates):
            continue
        rows = _compress(features[:, leading[:count]], training)
        # Columns that were chosen for their z-scores fit more noise than their number says.
        chosen = 2 * np.log(len(z) / count) * _SELECTION
        for width, cost in _WIDTHS.items():
            values = _evaluate(_fit(rows, training, width, rng, key), rows)
            inside = _best_set(values, training, noise)
            overfit = noise**2 * reaches[leading[:count]].sum() * (cost + chosen)
            gain = max(training @ inside - _doubt(inside.mean(), noise), 0)
            candidates.append((gain**2 - overfit, values, inside, count))
    _, values, inside, _ = max(candidates, key=lambda candidate: candidate[0])
    return Separation(_bound(inside, units, is_held_out, alpha), values, is_held_out[units.of_row])


def _compress(features: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """At most `_COLUMNS` columns: the first ones, the rest's change of mean, and their size."""
    if features.shape[1] <= _COLUMNS:
        return features
    first, rest = np.split(features, [_COLUMNS - 2], axis=1)
    rest = rest - rest.mean(axis=0)
    direction = contrast.astype(rest.dtype) @ rest
    along = rest @ (direction / (np.linalg.norm(direction) or 1))
    return np.column_stack([first, along, np.linalg.norm(rest, axis=1)])
