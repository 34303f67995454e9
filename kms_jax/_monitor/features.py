"""The default statistic's features of a row, given the row before it. None has a unit.

A linear model predicts each row from the last, and whitens what is left. So a direction in which
the reference hardly varied counts as much as any other. `kms.features` could not serve: it
maps each row alone, in the columns' own units, and its coordinates belong to no column.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._monitor.profile import REACH, fit_profile
from kms_jax._numerics import linalg
from kms_jax._numerics.arithmetic import matmul, safe_divide, safe_root
from kms_jax._numerics.scaler import Scaler

# Wide rows are modelled in blocks of so many columns, as the cost is cubic in a block's size.
_MOST_COLUMNS = 128
# For cross-fitting. With more, each predictor is more like the final one, and all take longer.
_FOLDS = 8
# Rows so many standard deviations out are left out of the fit, unless they make up this share.
_FAR, _MOST_LEFT_OUT = 6.0, 0.25
# The first keeps exact relations invertible. The others grow with the columns for each row, and
# trade the sight of tight relations for less overfitting: of the covariance, and of the slopes.
_LEAST_RIDGE, _RIDGE, _LAG_RIDGE = 1e-4, 0.1, 0.3
# More of either see more kinds of change, and cost every row time. 12 axes have 66 products.
_NUM_AXES, _NUM_WAVES = 12, 48
# Of the power method, which finds the leading axes.
_AXIS_STEPS = 10
# A step this many times smaller than usual counts as none.
_STILL = 0.1


class RowTerms(NamedTuple):
    """Each has a last axis. The first four have an entry for each column."""

    level: Array
    # What the other columns and the last row do not predict, and its size.
    residual: Array
    width: Array
    # The size of the step from the last row, which shows a sensor that sticks or jitters.
    step: Array
    # [1] how far the row is from its prediction, and whether a constant column has moved.
    distance: Array
    new_value: Array
    whitened: Array
    products: Array
    # Random Fourier features of a Gaussian kernel (Rahimi and Recht, 2007).
    waves: Array


class Predictor(NamedTuple):
    # [d] each column's slope on its own last value.
    persistence: Array
    # [blocks, size, size] the slopes on all last values, and the errors' inverse root covariance.
    from_last: Array
    whitener: Array
    # [d] the columns that never varied.
    is_constant: Array


class Model(NamedTuple):
    scaler: Scaler
    # [d] these make a tamed column's variance 1, and its usual step too.
    inverse_deviations: Array
    inverse_steps: Array
    typical: Array
    # [d, k] directions for the products and the waves.
    axes: Array
    frequencies: Array
    predictor: Predictor

    @property
    def deviations(self) -> Array:
        return safe_divide(1, self.scaler.inverse_spread * self.inverse_deviations)


def _tame(values: Array) -> Array:
    """Linear for ordinary values and logarithmic beyond, so that no one row outweighs many."""
    inside = jnp.clip(values, -REACH, REACH)
    return inside + jnp.sign(values) * jnp.minimum(jnp.log1p(jnp.abs(values - inside)), REACH)


def _in_blocks(rows: Array) -> Array:
    """[n, d] -> [blocks, n, size]."""
    num_blocks = -(-rows.shape[1] // _MOST_COLUMNS)
    padded = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % num_blocks)))
    return padded.reshape(len(rows), num_blocks, -1).swapaxes(0, 1)


def _from_blocks(blocks: Array, like: Array) -> Array:
    return blocks.swapaxes(0, 1).reshape(len(like), -1)[:, : like.shape[1]]


def _fit_predictor(
    now: Array, last: Array, weights: Array, is_dependent: Array, is_constant: Array
) -> Predictor:
    def moment(a: Array, b: Array) -> Array:
        return matmul(a.mT, weights[:, None] * b) / weights.sum()

    persistence = is_dependent * safe_divide(matmul(weights, now * last), matmul(weights, last**2))
    errors, before = _in_blocks(now - persistence * last), _in_blocks(last)
    size = errors.shape[-1]
    crowding, identity = size / weights.sum(), jnp.eye(size, dtype=now.dtype)
    lagged = moment(before, before) + (_LEAST_RIDGE + _LAG_RIDGE * crowding) * identity
    from_last = is_dependent * jax.vmap(linalg.solve)(lagged, moment(before, errors))
    errors -= matmul(before, from_last)
    variances, vectors = jax.vmap(linalg.eigh)(moment(errors, errors))
    variances = jnp.maximum(variances, 0)
    ridge = _LEAST_RIDGE + _RIDGE * crowding**2 * variances.mean(axis=-1, keepdims=True)
    # Of all whiteners, the symmetric one stays the same when a few rows are left out.
    whitener = matmul(vectors * lax.rsqrt(variances + ridge)[:, None], vectors.mT)
    return Predictor(persistence, from_last, whitener, is_constant)


def _standard(model: Model, rows: Array) -> Array:
    return _tame(model.scaler(rows)) * model.inverse_deviations


def step_sizes(model: Model, changes_of_level: Array) -> Array:
    return jnp.log((changes_of_level * model.inverse_steps) ** 2 + _STILL**2)


def _errors(predictor: Predictor, now: Array, last: Array) -> Array:
    """[blocks, n, size] what the last rows do not predict."""
    errors = _in_blocks(now - predictor.persistence * last)
    return errors - matmul(_in_blocks(last), predictor.from_last)


def features_of(model: Model, rows: Array, last_rows: Array) -> RowTerms:
    """[n, d] rows, and the one before each."""
    now, last, predictor = _standard(model, rows), _standard(model, last_rows), model.predictor
    white = matmul(_errors(predictor, now, last), predictor.whitener)
    lengths = jnp.linalg.norm(predictor.whitener, axis=-2, keepdims=True)
    residual = _from_blocks(matmul(white, predictor.whitener / lengths), rows)
    white = _from_blocks(white, rows)
    along = _tame(matmul(white, model.axes))
    first, second = jnp.triu_indices(along.shape[1], 1)
    phases = matmul(now, model.frequencies)
    is_new = (rows != model.typical) & predictor.is_constant
    return RowTerms(
        level=now,
        residual=_tame(residual),
        width=jnp.log1p(_tame(residual) ** 2 / 2),
        step=step_sizes(model, now - last),
        distance=_tame(2 * jnp.cbrt(jnp.mean(white**2, axis=1, keepdims=True))),
        new_value=is_new.any(axis=1, keepdims=True).astype(rows.dtype),
        whitened=_tame(white),
        products=along[:, first] * along[:, second],
        waves=jnp.concatenate([jnp.cos(phases), jnp.sin(phases)], axis=1),
    )


def fill_in(model: Model, row: Array, last_row: Array, is_unknown: Array) -> Array:
    """[d] with the unknown entries that the others and the last row make likeliest.

    Any other value would break the column's relations, and so look like a change of the others.
    """
    predictor, row = model.predictor, jnp.where(is_unknown, model.scaler.centre, row)
    now, last = (_standard(model, values[None]) for values in (row, last_row))
    errors = _errors(predictor, now, last)
    free = _in_blocks(is_unknown[None].astype(row.dtype))
    precisions = matmul(predictor.whitener, predictor.whitener.mT)
    among_free = free.mT * precisions * free + (1 - free) * jnp.eye(free.shape[-1], dtype=row.dtype)
    moves = jax.vmap(linalg.solve)(among_free, -(free * matmul(errors, precisions)).mT)
    return row + is_unknown * _from_blocks(moves.mT, now)[0] * model.deviations


def fit_model(reference: Array, is_dependent: Array) -> tuple[Model, Array]:
    """The model, and [n, k] the reference's features as if each row were new.

    A model predicts its own rows too well. So they are cross-fitted: each stretch of rows gets its
    features from a predictor that was fitted to the other stretches.
    """
    (count, dimension), profile = reference.shape, fit_profile(reference)
    scaler, typical = profile.scaler, profile.quartiles[1]
    is_unusual = reference != typical
    # A code such as -9999 would hide every close relation of its column. A flag is no such code.
    is_far = jnp.any((abs(scaler(reference)) > _FAR) & (is_unusual.mean(axis=0) > 0.5), axis=1)
    is_far |= jnp.roll(is_far, 1) & is_dependent
    weights = 1 - (is_far & (is_far.mean() < _MOST_LEFT_OUT)).astype(reference.dtype)
    tamed = _tame(scaler(reference))
    inverse_deviations = safe_divide(1, safe_root(matmul(weights, tamed**2) / weights.sum()))
    now, before, size = tamed * inverse_deviations, abs(jnp.arange(count) - 1), -(-count // _FOLDS)

    def without(fold: Array | int) -> Predictor:
        is_kept = jnp.arange(count) // size != fold
        is_constant = ~jnp.any(is_unusual & is_kept[:, None], axis=0)
        return _fit_predictor(now, now[before], weights * is_kept, is_dependent, is_constant)

    # Directions are not drawn from the key, or what a monitor can see would depend on it.
    draws = np.random.default_rng(0).normal(size=(dimension, _NUM_WAVES // 2)).astype(now.dtype)
    axes = lax.fori_loop(
        0,
        _AXIS_STEPS,
        lambda _, axes: linalg.orthonormalize(matmul(now.T, matmul(now, axes))),
        draws[:, : min(_NUM_AXES, dimension)],
    )
    num_varying = jnp.maximum(jnp.count_nonzero(inverse_deviations), 1).astype(now.dtype)
    inverse_steps = safe_divide(1, jnp.abs(now - now[before]).mean(axis=0))
    shared = scaler, inverse_deviations, inverse_steps, typical, axes
    model = Model(*shared, draws * (2 / num_varying) ** 0.5, without(_FOLDS))

    def of_fold(fold: Array) -> Array:
        rows = jnp.minimum(fold * size + jnp.arange(size), count - 1)
        own = model._replace(predictor=without(fold))
        return jnp.hstack(features_of(own, reference[rows], reference[before[rows]]))

    return model, lax.map(of_fold, jnp.arange(_FOLDS)).reshape(_FOLDS * size, -1)[:count]
