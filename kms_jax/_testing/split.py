"""The paper's practical test: fit the witness on half of the data, and permute the other half."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._base.inputs import Samples
from kms_jax._base.numerics import nan_unless, safe_divide
from kms_jax._base.ordering import argsort
from kms_jax._base.padding import padded_size
from kms_jax._base.pytree import replace
from kms_jax._base.sharding import Devices
from kms_jax._distance.api import fit
from kms_jax._distance.ascent import Ascent
from kms_jax._distance.witness import values_on
from kms_jax._kernels.features import DEFAULT_RANK
from kms_jax._kernels.kernels import Kernel
from kms_jax._testing.arrangement import arrange
from kms_jax._testing.design import Design, Grouping, contrast
from kms_jax._testing.permutation import map_labellings, pool, split
from kms_jax._testing.result import TwoSampleResult, from_statistics
from kms_jax.transport._line import labelled_distance, line_distance

# Its last digits would fit noise, so the search is shorter than that of `distance`.
_SHORT_SEARCH = Ascent(num_starts=8, num_steps=45)


def split_samples(key: Array, samples: Samples) -> tuple[Samples, Samples]:
    """The halves to fit and to test on."""
    x_key, y_key = jax.random.split(key)
    (x_fit, x_test), (y_fit, y_test) = split(x_key, samples.x), split(y_key, samples.y)
    return replace(samples, x=x_fit, y=y_fit), replace(samples, x=x_test, y=y_test)


def distances_along(
    key: Array,
    samples: Samples,
    function: Callable[[Array], Array],
    p: float,
    num_permutations: int,
    mesh: Devices | None,
) -> Array:
    """The distance between the samples along a function of rows, and then under random labels."""
    # A product rounds its last rows differently, so the shuffle must come first.
    rows, labellings = pool(key, samples.x, samples.y, num_permutations, mesh)
    values = function(rows)
    order = argsort(values)
    ordered = values[order]
    labellings = labellings._replace(observed=labellings.observed[order])
    return labellings.map(lambda labels: labelled_distance(ordered, labels, labellings.n, p))


def split_test(
    samples: Samples,
    kernel: Kernel,
    key: Array,
    p: float,
    rank: int | None,
    num_permutations: int,
    mesh: Devices | None,
) -> TwoSampleResult:
    split_key, fit_key, test_key = jax.random.split(key, 3)
    training, held_out = split_samples(split_key, samples)
    witness = fit(training, kernel, fit_key, p, _SHORT_SEARCH, rank).witness
    along = functools.partial(values_on, witness, origin=samples.origin)
    return from_statistics(
        distances_along(test_key, held_out, along, p, num_permutations, mesh), witness
    )


def grouped_split_test(
    samples: Samples,
    grouping: tuple[Array, Array],
    kernel: Kernel,
    key: Array,
    p: float,
    rank: int | None,
    num_permutations: int,
    mesh: Devices | None,
) -> TwoSampleResult:
    """The split test for clusters and strata. The halves' sizes vary, so they are weights."""
    order_key, fit_key, test_key = jax.random.split(key, 3)
    size = len(samples.x) + len(samples.y)
    (order, units, design, is_sound), _ = arrange(
        order_key, len(samples.x), len(samples.y), Grouping(*grouping, size), padded_size(size, 1)
    )
    rows, is_held_out = samples.pooled[order[:size]], design.half()
    training, held_out = design.only(~is_held_out), design.only(is_held_out)

    def weights(labels: Array, own: Design) -> tuple[Array, Array]:
        signed = contrast(labels, own, own.x_shares(rows.dtype))
        signed = safe_divide(signed, own.sizes.astype(rows.dtype))[units[:size]]
        # A half with nothing to compare gives a distance of 0.
        parts = (jnp.maximum(sign * signed, 0) + ~signed.any() for sign in (1, -1))
        x_weights, y_weights = (part / part.sum() for part in parts)
        return x_weights, y_weights

    x_weights, y_weights = weights(training.observed, training)
    both = replace(samples, x=rows, y=rows, x_weights=x_weights, y_weights=y_weights)
    witness = fit(
        both, kernel, fit_key, p, _SHORT_SEARCH, rank or min(size // 2, DEFAULT_RANK)
    ).witness
    values = values_on(witness, rows, samples.origin)
    statistics = map_labellings(
        lambda labels: line_distance(values, values, p, *weights(labels, held_out)),
        held_out.draw,
        held_out.observed,
        test_key,
        num_permutations,
        mesh,
    )
    return from_statistics(nan_unless(is_sound, statistics), witness)
