"""The default statistic: the evidence of a change within the last 1, 2, 4, ... rows.

For each length, every feature's sum over those rows becomes a z-score. Each kind of feature gives
one statistic: its largest z-scores, or their sum of squares. As in the pooled test, that becomes
evidence, about `-log(p)`, and the statistic is the log-sum-exp over all kinds and lengths.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._monitor.features import Model, RowTerms, features_of, fit_model, step_sizes
from kms_jax._monitor.profile import LEAST_DEVIATION
from kms_jax._numerics.arithmetic import matmul
from kms_jax._two_sample.permutation.evidence import from_chi_square, from_rare_z

# These kinds have an entry for each column.
COLUMN_KINDS = RowTerms._fields[:4]
# These kinds change in many entries at once, and the others in few.
_DENSE = ("whitened", "products", "waves")
# The prior odds of each kind, otherwise 1. Higher odds shorten its delays, at the others' cost.
_ODDS = {"whitened": 6, "waves": 0.5, "new_value": 0.2}
_NEED_LAST_ROW = ("residual", "width", "distance", "whitened", "products")
# Far below `LEAST_DEVIATION`, as one move of a constant column should be enough for an alarm.
_LEAST_FLAG_DEVIATION = 1e-6
# The share of replayed rows to which a tail is fitted. Its mean excess has a floor, as a statistic
# that hardly varied would be scaled up without bound.
_TAIL, _FLATTEST_TAIL = 0.05, 0.7
# The rows that are replayed to fit the tails, and to set the threshold. More are surer and slower.
_PILOT_ROWS, _FEWEST_REPLAYED_ROWS = 8192, 32_768
# Bounds the memory of one replay.
_REPLAY_CELLS = 2**20
# A dependent reference pins down a mean as if this share of a window were one observation. It is
# the rule's one free number: more lets faint changes pass, and less gives false alarms.
_OBSERVATION = 0.25
# A feature is back if the latest rows should show its change by this z-score, but show under this
# share of it, and under the last z-score.
_PLAIN, _LEFT, _ORDINARY = 5.0, 0.25, 3.0


@pytree_dataclass
class Scan:
    """Stands for this statistic. Unlike the others, it has a value before the window is full."""


class Summary(NamedTuple):
    # [k] of the reference's features.
    means: Array
    skews: Array
    # [lengths, k] what makes a sum a z-score.
    factors: Array
    # [lengths, k] one over the number of independent values behind each factor, or 0 if it is sure.
    doubts: Array
    # [kinds] the number of features that varied.
    freedoms: Array
    # [lengths, kinds] the line that corrects the nominal evidence.
    offsets: Array
    slopes: Array


def lengths_within(window: int) -> np.ndarray:
    return np.array([2**i for i in range(window.bit_length()) if 1.4 * 2**i < window] + [window])


def _spans(model: Model) -> dict[str, slice]:
    shapes = jax.eval_shape(features_of, model, model.typical[None], model.typical[None])
    ends = [0, *itertools.accumulate(shape.shape[1] for shape in shapes)]
    return dict(zip(RowTerms._fields, map(slice, ends, ends[1:]), strict=True))


def _nominal(
    model: Model, summary: Summary, sums: Array, lengths: np.ndarray
) -> tuple[Array, list[Array]]:
    """[..., lengths, k] sums -> [..., lengths, kinds] evidence, were all features independent.

    With it comes [..., lengths, d] that of each column, for the kinds that have one for each.
    """
    z, found, singles = sums * summary.factors, [], []
    skews = summary.skews / jnp.sqrt(jnp.asarray(lengths, z.dtype))[:, None]

    def temper(evidence: Array, span: slice) -> Array:
        """From the normal distribution's tail to Student's."""
        doubts = 2 * summary.doubts[:, span] + 1e-6
        return jnp.log1p(doubts * evidence) / doubts

    for (kind, span), freedoms in zip(_spans(model).items(), summary.freedoms, strict=True):
        if kind in _DENSE:
            chi_square = 2 * temper(z[..., span] ** 2 / 2, span).sum(axis=-1)
            found.append(from_chi_square(chi_square, freedoms))
        else:
            singles.append(temper(from_rare_z(z[..., span], skews[:, span]), span))
            found.append(singles[-1].max(axis=-1))
    return jnp.stack(found, axis=-1), singles[: len(COLUMN_KINDS)]


def _combine(summary: Summary, nominal: Array) -> Array:
    total = jax.nn.logsumexp(summary.offsets + summary.slopes * nominal, axis=(-2, -1))
    return jax.nn.softplus(total)


def _latest_sums(window: Array, lengths: np.ndarray) -> Array:
    is_within = np.arange(len(window))[::-1] < lengths[:, None]
    return matmul(jnp.asarray(is_within, window.dtype), window)


def _summarize(model: Model, rows: Array, lengths: np.ndarray, is_dependent: Array) -> Summary:
    spans, sizes = _spans(model), jnp.asarray(lengths, rows.dtype)
    is_flag = np.arange(rows.shape[1]) == spans["new_value"].start
    floors = np.where(is_flag, _LEAST_FLAG_DEVIATION, LEAST_DEVIATION).astype(rows.dtype)

    def of_feature(index: Array) -> tuple[Array, ...]:
        values = rows[:, index]
        deviation = jnp.maximum(values.std(), jnp.asarray(floors)[index])
        z = (values - values.mean()) / deviation
        totals = jnp.cumsum(z)
        measured = jnp.stack([jnp.mean((totals[k:] - totals[:-k]) ** 2) for k in lengths])
        # Even between independent rows, two steps in a row share a row.
        least = sizes + 2 * (sizes - 1) * jnp.maximum(jnp.mean(z[1:] * z[:-1]), 0)
        return values.mean(), deviation, jnp.mean(z**3), jnp.maximum(is_dependent * measured, least)

    means, deviations, skews, variances = lax.map(of_feature, jnp.arange(rows.shape[1]))
    # A flag that was never raised is taken for a very rare one.
    skews, factors = jnp.where(is_flag, 1 / deviations, skews), lax.rsqrt(variances.T) / deviations
    freedoms = jnp.stack([jnp.sum(deviations[span] > floors[span]) for span in spans.values()])
    ones = jnp.ones((len(lengths), len(spans)), rows.dtype)
    return Summary(means, skews, factors, 0 * factors, freedoms.astype(rows.dtype), 0 * ones, ones)


def _with_caution(summary: Summary, lengths: np.ndarray, per_row: Array) -> Summary:
    """Allows for the summary's own errors. `per_row` is one over a dependent reference's length.

    Replays cannot show them, as their blocks only repeat the rows that the summary was made from.
    """
    sizes, measured = jnp.asarray(lengths[:, None], summary.means.dtype), summary.factors**-2
    # All pairs of rows in a sum have the error of the mean in common.
    error = measured[0] * _OBSERVATION * sizes[-1] * per_row
    variances = measured + sizes * (sizes - 1) * error
    # The measured part rests on as many values as the reference holds sums, or memories if those
    # are longer. That gives the whole its degrees of freedom (Satterthwaite, 1946).
    memories = measured[-1] / measured[0] / sizes[-1]
    doubts = jnp.maximum(sizes, memories) * per_row * (measured / variances) ** 2
    return summary._replace(factors=lax.rsqrt(variances), doubts=doubts)


def _fit_tails(summary: Summary, nominal: Array, lengths: np.ndarray) -> Summary:
    """Gives every statistic an exponential tail of rate 1, from [rows, lengths, kinds] replays."""
    largest = lax.top_k(jnp.moveaxis(nominal, 0, -1), int(_TAIL * len(nominal)))[0]
    start = largest[..., -1]
    slopes = 1 / jnp.maximum(largest.mean(axis=-1) - start, _FLATTEST_TAIL)
    # Short lengths have more separate chances of a false alarm, so they get lower odds.
    odds = lengths[:, None] * [_ODDS.get(kind, 1) for kind in RowTerms._fields]
    odds = jnp.asarray(odds / odds.sum() / _TAIL, start.dtype)
    return summary._replace(offsets=jnp.log(odds) - slopes * start, slopes=slopes)


def replay_features(
    reference: Array, key: Array, block_size: Array, window: int, num_rows: int
) -> tuple[Model, Summary, Array]:
    """The model, its summary, and the statistic along [streams, steps] without a change.

    The streams are a circular block bootstrap of the cross-fitted features, and so may be longer
    than the reference. The other statistics have no such features, and use `replay_windows`.
    """
    pilot_key, replay_key = jax.random.split(key)
    lengths, count, is_dependent = lengths_within(window), len(reference), block_size > 1
    model, rows = fit_model(reference, is_dependent)
    summary, spans = _summarize(model, rows, lengths, is_dependent), _spans(model)
    steps = int(np.clip(_REPLAY_CELLS // rows.shape[1], 2 * window, max(2048, 8 * window)))
    # A stream also differs from the summary by the summary's own error.
    stretch = jnp.asarray(np.sqrt(1 + lengths[:, None] / count), rows.dtype)

    def replay(key: Array) -> Array:
        start_key, cut_key = jax.random.split(key)
        places = jnp.arange(steps + window - 1) + jax.random.randint(cut_key, (), 0, block_size)
        starts = jax.random.randint(start_key, (len(places) + 1,), 0, count)
        stream = rows[(starts[places // block_size] + places % block_size) % count]
        levels, usual = stream[:, spans["level"]], stream[:, spans["step"]]
        fresh = step_sizes(model, levels - jnp.roll(levels, 1, axis=0))
        stream = stream.at[:, spans["step"]].set(jnp.where(is_dependent, usual, fresh))
        totals = jnp.cumsum(jnp.pad(stream - summary.means, ((1, 0), (0, 0))), axis=0)
        sums = jnp.stack([totals[window:] - totals[window - k : -k] for k in lengths], axis=1)
        return _nominal(model, summary, sums * stretch, lengths)[0]

    pilot = lax.map(replay, jax.random.split(pilot_key, -(-_PILOT_ROWS // steps)))
    summary = _fit_tails(summary, pilot.reshape(-1, *pilot.shape[2:]), lengths)
    keys = jax.random.split(replay_key, -(-max(num_rows, _FEWEST_REPLAYED_ROWS) // steps))
    paths = lax.map(lambda key: _combine(summary, replay(key)), keys)
    return model, _with_caution(summary, lengths, is_dependent / count), paths


def centred_features(
    model: Model, summary: Summary, row: Array, last_row: Array, is_first: Array, is_unknown: Array
) -> Array:
    """A row's features less their means, with 0 for those that rest on something unknown."""
    found = jnp.concatenate(features_of(model, row[None], last_row[None]), axis=1)[0]
    is_dependent, unknown = model.predictor.persistence.any(), []
    for kind, span in _spans(model).items():
        lacks_last = is_first & ((kind == "step") | (kind in _NEED_LAST_ROW) & is_dependent)
        lacks = lacks_last | (is_unknown if kind in COLUMN_KINDS else False)
        unknown.append(jnp.broadcast_to(lacks, span.stop - span.start))
    return jnp.where(jnp.concatenate(unknown), 0, found - summary.means)


def forget(summary: Summary, window: Array) -> Array:
    """The window without the rows of a change that has plainly ended, which would linger."""
    lengths = lengths_within(len(window))
    sums, shares = _latest_sums(window, lengths), lengths / np.maximum(lengths[-1] - lengths, 1)
    z = sums * summary.factors
    # What the latest rows would show, if they were like those before them.
    expected = (sums[-1] - sums) * jnp.asarray(shares, z.dtype)[:, None] * summary.factors
    is_plain = (jnp.abs(expected) > _PLAIN) & (jnp.abs(z[-1]) > _PLAIN)
    is_gone = is_plain & (z * expected < _LEFT * expected**2) & (jnp.abs(z) < _ORDINARY)
    # Once every plain feature is back, so are those that the change moved less.
    is_gone |= (is_gone.any(axis=1) & jnp.all(is_gone == is_plain, axis=1))[:, None]
    longest_gone = jnp.max(lengths[:, None] * is_gone, axis=0)
    kept = jnp.where(is_gone.any(axis=0), longest_gone, len(window))
    return jnp.where(np.arange(len(window))[::-1, None] < kept, window, 0)


def score(model: Model, summary: Summary, window: Array) -> tuple[Array, Array]:
    """The statistic, and on its scale [kinds, d] what each column alone would make it."""
    lengths = lengths_within(len(window))
    nominal, singles = _nominal(model, summary, _latest_sums(window, lengths), lengths)
    offsets, slopes = jnp.stack([summary.offsets.T, summary.slopes.T])[:, : len(singles), :, None]
    return _combine(summary, nominal), jnp.max(offsets + slopes * jnp.stack(singles), axis=1)


def column_evidence(model: Model, summary: Summary, window: Array) -> tuple[Array, Array]:
    """[kinds, window, d] the signed evidence of each column within the last 1, 2, 3, ... rows.

    With it comes the number of latest rows that adds most to the statistic.
    """
    known, lengths = lengths_within(len(window)), jnp.arange(1, len(window) + 1, dtype=window.dtype)
    variances = jax.vmap(lambda curve: jnp.interp(lengths, known, curve), 1, 1)(summary.factors**-2)
    z = jnp.cumsum(window[::-1], axis=0) * lax.rsqrt(variances)
    evidence = jnp.sign(z) * from_rare_z(z, summary.skews / jnp.sqrt(lengths)[:, None])
    nominal, spans = _nominal(model, summary, _latest_sums(window, known), known)[0], _spans(model)
    leading = jnp.argmax(jax.nn.logsumexp(summary.offsets + summary.slopes * nominal, axis=1))
    return jnp.stack([evidence[:, spans[k]] for k in COLUMN_KINDS]), jnp.asarray(known)[leading]
