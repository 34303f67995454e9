"""The paper's practical test: fit the witness on half of the data, and permute the other half."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from kms_jax._base.inputs import Samples
from kms_jax._base.numerics import nan_unless
from kms_jax._base.ordering import argsort
from kms_jax._base.pytree import replace
from kms_jax._base.sharding import Devices
from kms_jax._distance.ascent import Ascent
from kms_jax._distance.witness import Witness, values_on
from kms_jax._kernels.features import DEFAULT_RANK
from kms_jax._kernels.kernels import Kernel
from kms_jax._testing.fitting import prepare_fit
from kms_jax._testing.permutation import map_labellings, pool, split
from kms_jax._testing.result import TwoSampleResult, from_statistics
from kms_jax._testing.weighting import Weighting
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


def _fit_witness(
    training: Samples, kernel: Kernel, key: Array, p: float, solver: Any, rank: int | None
) -> Witness:
    fit = prepare_fit(training, kernel, key, p, solver or _SHORT_SEARCH, rank)
    return fit(training, slice(None)).witness


def split_test(
    samples: Samples,
    grouping: tuple[Array, Array] | None,
    kernel: Kernel,
    key: Array,
    p: float,
    solver: Any,
    rank: int | None,
    num_permutations: int,
    mesh: Devices | None,
) -> TwoSampleResult:
    split_key, fit_key, test_key = jax.random.split(key, 3)
    if grouping is None:
        training, held_out = split_samples(split_key, samples)
        witness = _fit_witness(training, kernel, fit_key, p, solver, rank)
        along = functools.partial(values_on, witness, origin=samples.origin)
        statistics = distances_along(test_key, held_out, along, p, num_permutations, mesh)
        return from_statistics(statistics, witness)

    weighting = Weighting.of(split_key, samples, grouping)
    is_held_out = weighting.design.half()
    fitted, tested = weighting.design.only(~is_held_out), weighting.design.only(is_held_out)
    training = weighting.as_samples(samples, fitted.observed, fitted)
    if isinstance(solver, Ascent | None):
        rank = rank or min(len(weighting.rows) // 2, DEFAULT_RANK)
    witness = _fit_witness(training, kernel, fit_key, p, solver, rank)
    values = values_on(witness, weighting.rows, samples.origin)
    statistics = map_labellings(
        lambda labels: line_distance(values, values, p, *weighting.weights(labels, tested)),
        tested.draw,
        tested.observed,
        test_key,
        num_permutations,
        mesh,
    )
    return from_statistics(nan_unless(weighting.is_sound, statistics), witness)
