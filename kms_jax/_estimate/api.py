"""`estimate`: how far apart the distributions behind two samples are."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import ONLY_PADDING, Samples
from kms_jax._compiling.padding import Padding, crop, take
from kms_jax._compiling.programs import program
from kms_jax._dependence.rule import Dependence, Rows, check_block_size, find_dependence
from kms_jax._devices.tracing import when_known
from kms_jax._estimate.beyond import allow_for_rest
from kms_jax._estimate.bracket import Bracket
from kms_jax._estimate.errors import cluster_sums
from kms_jax._estimate.folds import NUM_FOLDS, assign_folds
from kms_jax._estimate.many_rows import search_in_chunks
from kms_jax._estimate.method import estimate_between
from kms_jax._estimate.result import Estimate, with_sizes
from kms_jax._estimate.witnesses import search_folds
from kms_jax._inputs.checks import check_count, check_key, check_probability
from kms_jax._inputs.labels import label_codes
from kms_jax._inputs.samples import Data
from kms_jax._kernels.arguments import choose_rank, kernel_and_samples
from kms_jax._kernels.bandwidth import with_bandwidth
from kms_jax._kernels.embedding import MAX_DENSE_ROWS
from kms_jax._kernels.kernels import Kernel, KernelLike, Linear, Radial, ignores_zero_columns
from kms_jax._numerics.arithmetic import no_derivative

# Beyond so many pooled rows, the work around the searches repays a slower compile.
_MOST_LIGHT_ROWS = 4096

_constant = no_derivative(
    "estimate has no derivative: train on kms.distance. To report an estimate from within a loss, "
    "pass its inputs through jax.lax.stop_gradient."
)


def estimate(
    x: Data,
    y: Data,
    *,
    key: Array,
    alpha: float = 0.05,
    kernel: KernelLike = None,
    rank: int | None = None,
    clusters: tuple[Data, Data] | None = None,
    num_witnesses: int = 1,
    x_weights: Data | None = None,
    y_weights: Data | None = None,
    proved: bool = False,
    block_size: int | None = None,
) -> Estimate:
    """Estimates the KMS distance of order 2 between the distributions that two samples came from.

    `distance` measures the samples themselves, which chance alone keeps apart by an amount that
    depends on their sizes. This has no such floor, comes with a confidence interval, and scores
    every row. It has no derivative.

    Args:
        x: [n, d] one sample, of at least 5 rows. A vector is one column, and further axes are
            flattened.
        y: [m, d] the other sample.
        key: Splits the rows into folds, and draws the starting points and landmarks.
        alpha: The interval should miss the distance at most this often.
        kernel: By default Gaussian, with the median distance between the rows of `x`, by their
            weights; or 1 if those are all equal. So estimates that share a reference as `x` can
            be compared.
        rank: The number of landmarks of a low-rank kernel, as in `distance`.
        clusters: A label for each row of `x` and of `y`, where rows with one label are not
            independent, such as a patient's visits. A label may be in both samples, and each
            sample needs 5 labels. They change no row's weight.
        num_witnesses: How many differences to look for, up to 1,024. Each witness is orthogonal
            to those before it.
        x_weights: [n] non-negative weights, such as importance or survey weights, which need not
            sum to 1. A row is one draw, whatever its weight.
        y_weights: [m] likewise.
        proved: Whether `lower` and `lowers` are bounds that are proved at every sample size. They
            are lower than the default ones, whose coverage is measured. It takes independent rows
            without weights, and the default bandwidth then comes from a fifth of `x`.
        block_size: How many consecutive rows belong together, as in a time series. None looks
            whether neighbours are alike or rows were copied, and 1 takes the rows as independent.

    Warns:
        UserWarning: If a few weights dominate, or under an unbounded kernel one row carries
            most of the variance.

    Raises:
        ValueError: On bad input, or rows that change too slowly for any verdict. Under `jit`,
            these give NaN instead.

    >>> import jax, numpy as np, kms_jax as kms
    >>> x, y = np.random.default_rng(0).normal(size=(2, 500, 3))
    >>> found = kms.estimate(x, y + [0, 0, 2], key=jax.random.key(0), kernel=kms.Linear())
    >>> bool(1.5 < found.lower < 2 < found.upper < 2.5)
    True
    """
    kernel, samples = kernel_and_samples(kernel, x, y, x_weights, y_weights)
    check_probability("alpha", alpha)
    key, count, (n, m) = check_key(key), check_count("num_witnesses", num_witnesses), samples.sizes
    dependence = unknown_dependence(samples, clusters, block_size)
    found_codes, is_sound = dependence.clusters((n, m)), dependence.is_sound
    if proved:
        is_independent = dependence.block_size + dependence.num_copies == 1
        is_given = any(given is not None for given in (clusters, x_weights, y_weights))
        if is_given or when_known(np.logical_not, is_independent):
            raise ValueError(
                "proved=True needs independent rows: no clusters, weights, copies or neighbours "
                "that are alike."
            )
        is_sound &= is_independent
    codes, units = cluster_codes(clusters, (n, m), found_codes)
    check_units(samples, codes, units)

    rank = choose_rank(n + m, rank, kernel, samples.x.shape[1])
    options: dict = {"rank": rank, "count": count, "proved": bool(proved)}
    found, bracket = padded_estimate(
        samples, kernel, alpha_if(is_sound, alpha), codes, key, **options
    )
    warn_of_heavy_tails(kernel, bracket.heaviest, units)
    return replace(with_sizes(found, n, m), **dependence.fields)


def unknown_dependence(samples: Samples, clusters: Any, block_size: int | None) -> Dependence:
    """What the rows show, unless the user has given their clusters."""
    block_size = check_block_size(block_size, clusters)
    if clusters is not None:
        return Dependence()
    weights = zip((samples.x_weights, samples.y_weights), samples.sizes, strict=True)
    kept = when_known(
        lambda *own: own, *(np.ones(n, bool) if w is None else w > 0 for w, n in weights)
    )
    if kept is None or all(own.all() for own in kept):
        return find_dependence(Rows.of(samples), block_size, fewest=NUM_FOLDS)
    # Rows without weight play no part. Each joins the unit of a row before it.
    x, y = map(take, (samples.x, samples.y), map(np.flatnonzero, kept))
    found = find_dependence(Rows.of(replace(samples, x=x, y=y)), block_size, fewest=NUM_FOLDS)
    if (codes := found.clusters((len(x), len(y)))) is None:
        return found
    return found._replace(
        blocks=None, codes=take(codes, np.maximum(np.concatenate(kept).cumsum() - 1, 0))
    )


def alpha_if(is_sound: Any, alpha: Any) -> Any:
    """A level of 0 makes every result NaN."""
    return alpha if is_sound is True else alpha * is_sound


def cluster_codes(clusters: Any, sizes: tuple[int, ...], found: Any = None) -> tuple[Any, str]:
    """A code for each pooled row's independent unit, and what those are called."""
    if clusters is not None:
        return label_codes("clusters", clusters, sizes), "clusters"
    if found is not None:
        return found, "independent units"
    return np.arange(sum(sizes), dtype=np.int32), "rows"


def check_units(samples: Samples, codes: Any, units: str, names: Sequence[str] = "xy") -> None:
    _check_enough(names[0], codes[: len(samples.x)], samples.x_weights, units)
    _check_enough(names[1], codes[len(samples.x) :], samples.y_weights, units)


def warn_of_heavy_tails(kernel: Kernel, share: Array, units: str) -> None:
    if not isinstance(kernel, Radial) and when_known(lambda known: known > 1 / 2, share):
        warnings.warn(
            f"One of the {units} carries {float(share):.0%} of the variance. Under an unbounded "
            "kernel, upper may then be too low: take more rows, or the default kernel.",
            stacklevel=3,
        )


def _check_enough(name: str, codes: Any, weights: Any, units: str) -> None:
    ones = np.ones(len(codes))
    known = when_known(np.bincount, codes, ones if weights is None else weights)
    sums: Any = ones if known is None else known[known > 0]
    if len(sums) < NUM_FOLDS:
        raise ValueError(
            f"{name} is too small for an estimate: it needs {NUM_FOLDS} {units}"
            f"{' with weight' * (weights is not None)}, one to hold out in each fold, but has "
            f"{len(sums)}."
        )
    # Kish's effective size. From 30 on, a mean is usually about normal.
    if (worth := sums.sum() ** 2 / np.sum(sums**2)) < min(len(sums) / 3, 30):
        warnings.warn(
            f"A few {'weights' if units == 'rows' else units} of {name} dominate: its "
            f"{len(sums):,} {units} are worth about {worth:.2g} of equal weight. So the "
            "interval is wide, and may still miss.",
            stacklevel=4,
        )


def padded_estimate(
    given: Samples,
    kernel: Kernel,
    alpha: Any,
    clusters: Any,
    key: Array,
    *,
    rank: int | None,
    count: int = 1,
    proved: bool = False,
    num_scoring: int = 0,
) -> tuple[Estimate, Bracket]:
    """The work of `estimate`, with results for the padded rows. Bad values give NaN.

    With `num_scoring`, the rows' scores are those of so many witnesses, which exceeds `count`.
    """
    given, kernel, alpha = _constant((given, kernel, alpha))
    if not proved:
        kernel = with_bandwidth(kernel, given.x, given.x_weights)
    is_many = rank is not None and sum(given.sizes) > MAX_DENSE_ROWS
    in_chunks = is_many and not proved and isinstance(kernel, Radial)
    # Several directions under the linear kernel would reach into added columns.
    pads_columns = ignores_zero_columns(kernel) and not (count > 1 and isinstance(kernel, Linear))
    padding = Padding(
        _weights_of(given) if in_chunks else given,
        (kernel, key, alpha, clusters),
        columns=pads_columns and not in_chunks,
    )
    clusters = padding.pad_codes(clusters)
    samples, of_rows, keys, is_valid = _split(_weights_of(padding.samples), clusters, key)
    if in_chunks and rank is not None and isinstance(kernel, Radial):
        found = search_in_chunks(given, samples, kernel, of_rows, keys, rank, num_scoring or count)
        values, errors = (crop(own, *own.shape[:-1], count) for own in (found.values, found.errors))
        found = found._replace(values=values, errors=errors)
    else:
        inputs: tuple = padding.samples, kernel, of_rows, keys[:3], alpha if proved else None
        found = search_folds(*inputs, rank=rank, count=count)
        if num_scoring:
            found = found._replace(
                scores=search_folds(*inputs, rank=rank, count=num_scoring).scores
            )
    inputs = samples, found._replace(source=None), clusters, of_rows, alpha, is_valid
    results, residuals = _conclude(*inputs, num_witnesses=count)
    if found.source is None or rank is None:
        return results
    rows = given if in_chunks else padding.samples
    return allow_for_rest(found.source, rows, samples, residuals, keys[3], alpha, results, rank)


def _weights_of(samples: Samples) -> Samples:
    """Without columns, so that programs serve any number of them, and copy no rows."""
    # Empty rows still say on which device the results belong.
    x, y = (crop(rows, len(rows), 0) for rows in (samples.x, samples.y))
    origin = np.zeros((2, 0), x.dtype)
    ranks = None if samples.ranks is None else ONLY_PADDING
    return replace(samples, x=x, y=y, origin=origin, columns=None, ranks=ranks)


@program("light", many_rows=_MOST_LIGHT_ROWS)
def _split(samples: Samples, clusters: Array, key: Array) -> tuple[Samples, Array, list, Array]:
    """Normalised weights, each row's fold, the searches' keys, and whether all was good."""
    (samples, is_valid), keys, (n, m) = samples.sanitized(), jax.random.split(key, 5), samples.sizes
    weights = jnp.stack([jnp.pad(samples.weights[0], (0, m)), jnp.pad(samples.weights[1], (n, 0))])
    is_valid &= jnp.count_nonzero(cluster_sums(weights, clusters), axis=1).min() >= NUM_FOLDS
    return samples, assign_folds(keys[0], samples, clusters), list(keys[1:]), is_valid


_conclude = program("light", many_rows=_MOST_LIGHT_ROWS)(estimate_between)
