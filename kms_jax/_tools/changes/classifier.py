"""Gives each row its log-odds of being from x, by a small model that was fitted without it.

The model is a logistic regression that gains one term at a time, while one stands out from chance.
So separate faults each get a term, and columns that did not change add no noise. A term is one
feature, a change of the mean of many, or a cut along either.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kms_jax._tools.changes.features import RowFeatures
from kms_jax._tools.changes.sides import Sides

# Bounds on the work. The search mostly ends by itself, as does Newton's method.
_FOLDS, _MOST_TERMS, _NEWTON_STEPS = 5, 12, 8
# Bounds on the memory: 128 MiB of fitted features, and 8 MiB of those being scored.
_MOST_FITTED_ROWS, _MOST_FITTED_VALUES, _BLOCK_VALUES = 20_000, 2**25, 2**21
# A term's squared z-score must exceed its toll. For a feature, that is `-2 log(prior)` and the
# first. The choice of a cut adds the second, and a mean of many has twice the variance.
_TOLL, _CUT_TOLL, _MEAN_TOLL = 1.0, 4.0, 8.0
# The kinds whose mean is a term, and how many single columns are tried with a cut.
_MEANS, _CUT_FEATURES = ("columns", "squares", "kernel"), 2
# In rows. It keeps a term finite where one table has no row at all.
_RIDGE = 0.02
# In standard errors: what a threshold pays for its noise, and must gain to replace even odds.
_DOUBT, _CLEARLY = 1.5, 0.1


class _Term(NamedTuple):
    direction: np.ndarray
    # On the fitted rows, without what each row's own block added to the direction.
    values: np.ndarray
    toll: float
    is_mean: bool = False
    cut: float | None = None


class _Training:
    """The rows that all folds' models are fitted on. A fold's own have no weight."""

    def __init__(self, features: np.ndarray, blocks: np.ndarray) -> None:
        from scipy.sparse import csc_array

        self.centre = features.mean(axis=0)
        self.features = features - self.centre
        self.squares = self.features**2
        self._blocks, count = np.unique(blocks, return_inverse=True)[1], len(blocks)
        self._are_alone = self._blocks.max() + 1 == count
        self._members = csc_array((np.ones(count, np.float32), self._blocks, np.arange(count + 1)))

    def _block_sums(self, residuals: np.ndarray, values: np.ndarray) -> np.ndarray:
        self._members.data = residuals
        return self._members @ values

    def z_scores(self, residuals: np.ndarray, centred: np.ndarray, squares: np.ndarray) -> Any:
        """The larger of two variances guards against rare values in either table."""
        if self._are_alone:
            observed = residuals**2 @ squares
        else:
            observed = np.sum(self._block_sums(residuals, centred) ** 2, axis=0)
        expected = residuals @ residuals * squares.mean(axis=0)
        return residuals @ centred / np.sqrt(np.maximum(observed, expected) + 1e-30)

    def mean_term(self, residuals: np.ndarray, span: slice) -> _Term:
        part, direction = self.features[:, span], np.zeros_like(self.centre)
        direction[span] = residuals @ part
        if self._are_alone:
            itself = residuals * self.squares[:, span].sum(axis=1)
        else:
            itself = np.sum(part * self._block_sums(residuals, part)[self._blocks], axis=1)
        return _Term(direction, part @ direction[span] - itself, _MEAN_TOLL, is_mean=True)

    def single_term(self, index: int, toll: float) -> _Term:
        direction = (np.arange(len(self.centre)) == index).astype(self.centre.dtype)
        return _Term(direction, self.features[:, index], toll)


def _best_cut(term: _Term, residuals: np.ndarray) -> _Term:
    rows = np.flatnonzero(residuals)
    order = rows[np.argsort(term.values[rows])]
    values, shares = term.values[order], np.arange(1, len(rows)) / len(rows)
    gains, squares = np.cumsum(residuals[order])[:-1], np.cumsum(residuals[order] ** 2)
    observed = (1 - shares) ** 2 * squares[:-1] + shares**2 * (squares[-1] - squares[:-1])
    z = gains**2 / np.maximum(observed, squares[-1] * shares * (1 - shares))
    # Equal rows may differ by rounding, and a cut between them would mean nothing.
    place = np.argmax(z * (np.diff(values) > 1e-5 * np.ptp(values)))
    cut = (float(values[place]) + float(values[place + 1])) / 2
    above = (term.values > cut).astype(values.dtype)
    return term._replace(values=above, toll=term.toll + _CUT_TOLL, cut=cut)


def _worth(term: _Term, residuals: np.ndarray) -> float:
    """Its gain in deviance over its squared z-score: `2 log 2` for a set that one table lacks."""
    is_high = term.values == term.values.max()
    if not np.all(is_high | (term.values == term.values.min())):
        return 1.0
    inside = residuals[is_high ^ (is_high.mean() > 0.5)]
    return 1 + (2 * np.log(2) - 1) * float(inside.sum() / (np.abs(inside).sum() + 1e-30)) ** 2


def _next_term(rows: _Training, residuals: np.ndarray, source: RowFeatures) -> tuple[_Term, float]:
    """The best one, and by how much it exceeds its toll."""
    tolls, singles = _TOLL - 2 * np.log(source.priors), slice(len(source.priors))
    margins = rows.z_scores(residuals, rows.features[:, singles], rows.squares[:, singles]) ** 2
    margins -= tolls
    columns, novelty = source.spans["columns"], source.spans["novelty"]
    leading = columns.start + np.argsort(-margins[columns])[:_CUT_FEATURES]
    chosen = (*leading, *range(novelty.start, novelty.stop), np.argmax(margins))
    means = [rows.mean_term(residuals, source.spans[kind]) for kind in _MEANS]
    terms = means + [rows.single_term(int(index), tolls[index]) for index in chosen]
    terms += [_best_cut(term, residuals) for term in terms[:-1]]
    values = np.column_stack([term.values - term.values.mean() for term in terms])
    values /= np.abs(values).max(axis=0) + 1e-30
    z = rows.z_scores(residuals, values, values**2)
    # A mean's direction has its sign already, so a negative score is only noise.
    has_sign = np.array([term.is_mean for term in terms])
    margins = np.where(has_sign & (z < 0), 0, z**2) * [_worth(term, residuals) for term in terms]
    margins -= [term.toll for term in terms]
    return terms[int(np.argmax(margins))], float(margins.max())


def _regress(
    values: np.ndarray, in_x: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Logistic regression: the intercept and slopes, and each row's weighted residual."""
    scales = np.r_[1, np.abs(values).max(axis=0) + 1e-30]
    design = np.column_stack([np.ones(len(values)), values]) / scales
    ridge, slopes = _RIDGE * np.sum(weights**2) * np.eye(len(scales)), np.zeros(len(scales))
    for _ in range(_NEWTON_STEPS):
        chances = (1 + np.tanh(design @ slopes / 2)) / 2
        curvature = design.T * (weights * chances * (1 - chances)) @ design + ridge
        step = np.linalg.solve(curvature, weights * (in_x - chances) @ design - ridge @ slopes)
        slopes += step
        if np.abs(step).max() < 1e-2:
            break
    chances = (1 + np.tanh(design @ slopes / 2)) / 2
    return slopes / scales, weights * (in_x - np.clip(chances, 1e-6, 1 - 1e-6))


def _threshold(log_odds: np.ndarray, contrast: np.ndarray) -> float:
    """Even odds, unless a smooth term blurs a fault in a few rows and takes many others with it."""
    order = np.flatnonzero(contrast)[np.argsort(-log_odds[contrast != 0])]
    ordered, shares = log_odds[order], np.arange(1, len(order) + 1) / len(order)
    noise = np.linalg.norm(contrast)
    gains = np.cumsum(contrast[order]) - _DOUBT * noise * np.sqrt(shares * (1 - shares))
    can_cut = np.r_[-np.diff(ordered) > 1e-5 * np.ptp(ordered), False]
    best, even = np.argmax(np.where(can_cut, gains, -np.inf)), np.sum(ordered > 0) - 1
    is_better = can_cut[best] and gains[best] > max(gains[even], 0) + _CLEARLY * noise
    return float(ordered[best : best + 2].mean()) if is_better else 0.0


def _fit(
    rows: _Training, in_x: np.ndarray, weights: np.ndarray, source: RowFeatures
) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """What gives the log-odds of centred features, and the threshold for them."""
    if not weights.any():
        return lambda features: np.zeros(len(features)), 0.0
    terms: list[_Term] = []
    residuals = weights * (in_x - 0.5)
    for _ in range(_MOST_TERMS):
        term, margin = _next_term(rows, (residuals / weights.max()).astype(np.float32), source)
        # The first is taken in any case, as a faint change may have no other.
        if terms and margin <= 0:
            break
        terms.append(term)
        values = np.column_stack([term.values for term in terms])
        slopes, residuals = _regress(values, in_x, weights)
    directions = np.column_stack([term.direction for term in terms])
    cuts = np.array([term.cut for term in terms], float)

    def model(features: np.ndarray) -> np.ndarray:
        along = features @ directions
        return slopes[0] + np.where(np.isnan(cuts), along, along > cuts) @ slopes[1:]

    return model, _threshold(slopes[0] + values @ slopes[1:], np.where(in_x, weights, -weights))


def score_rows(
    source: RowFeatures, sides: Sides, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Each row's log-odds, whether they pass the best threshold, its novelty, and its fold."""
    size, width = len(sides.units), source.spans["kernel"].stop
    most = min(_MOST_FITTED_ROWS, _MOST_FITTED_VALUES // width) // 2
    (log_odds, novelty), (is_fitted, favours_x) = np.zeros((2, size)), np.zeros((2, size), bool)
    for side in (sides.in_x, ~sides.in_x):
        is_fitted[rng.permutation(np.flatnonzero(side))[:most]] = True
    fitted, folds = np.flatnonzero(is_fitted), sides.folds(_FOLDS, rng)
    # A row of a large cluster says less that is new.
    worth = is_fitted / np.sqrt(np.bincount(sides.units))[sides.units]
    rows = _Training(source(fitted), sides.blocks[fitted])
    for fold in range(folds.max() + 1):
        weights = sides.weights_among(worth * (folds != fold))[fitted]
        model, threshold = _fit(rows, sides.in_x[fitted], weights, source)
        held_out, block_rows = np.flatnonzero(folds == fold), max(_BLOCK_VALUES // width, 1)
        for start in range(0, len(held_out), block_rows):
            features = source(places := held_out[start : start + block_rows])
            log_odds[places] = model(features - rows.centre)
            novelty[places] = features[:, source.spans["novelty"]].mean(axis=1)
        favours_x[held_out] = log_odds[held_out] > threshold
    return log_odds, favours_x, novelty, folds
