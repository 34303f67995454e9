"""The paper's practical test: fit the witness on half of the data, and permute the other half."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.batches import Batching
from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._distance.ascent import Ascent
from kms_jax._distance.objective import Objective
from kms_jax._distance.search import as_witness, embed_samples, measure, search
from kms_jax._distance.witness import Witness, choose_witness, values_on
from kms_jax._kernels.kernels import Kernel
from kms_jax._numerics.arithmetic import nan_unless
from kms_jax._numerics.ordering import sort
from kms_jax._testing.permutation.engine import map_labellings, pool, split
from kms_jax._testing.result import TwoSampleResult, from_statistics
from kms_jax._testing.witness.components import search_components
from kms_jax._testing.witness.recipe import Recipe
from kms_jax._testing.witness.weighting import Weighting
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
    batching: Batching,
) -> Array:
    """The distance between the samples along a function of rows, and then under random labels."""
    # A product rounds its last rows differently, so the shuffle must come first.
    rows, labellings = pool(key, samples, num_permutations, batching)
    values = function(rows)
    # Padding comes last before the sort, and after it.
    ordered, order = sort(jnp.where(labellings.among, values, jnp.inf))
    labellings = labellings._replace(observed=labellings.observed[order])
    return labellings.map(
        lambda labels: labelled_distance(ordered, labels, labellings.n, p, samples.ranks)
    )


def _plain_witness(training: Samples, kernel: Kernel, key: Array, recipe: Recipe) -> Witness:
    if recipe.relaxes:
        # The relaxation needs libraries that are slow to import.
        from kms_jax.sdr._pipeline import fit_witness

        return fit_witness(training, kernel, recipe.rank, recipe.solver, key)
    embedding, _ = embed_samples(training, kernel, key, recipe.rank)
    return search(embedding, training, key, recipe.p, recipe.solver or _SHORT_SEARCH)[0].witness


def _regularized_witness(training: Samples, kernel: Kernel, key: Array, recipe: Recipe) -> Witness:
    embedding, _ = embed_samples(training, kernel, key, recipe.rank)
    free = search(embedding, training, key, recipe.p, _SHORT_SEARCH)[0].witness
    objective = Objective.between(training, recipe.p)
    parameters, is_better = search_components(embedding, training, objective, key)
    _, restricted, _ = measure(embedding, objective, parameters)
    return choose_witness(is_better, as_witness(embedding, restricted, training), free)


def split_test(
    training: Samples,
    held_out: Samples,
    kernel: Kernel,
    key: Array,
    recipe: Recipe,
    batching: Batching,
) -> TwoSampleResult:
    fit_key, test_key = jax.random.split(key)
    fit = _regularized_witness if recipe.solver is None else _plain_witness
    witness = fit(training, kernel, fit_key, recipe)
    along = functools.partial(values_on, witness, origin=training.origin)
    statistics = distances_along(
        test_key, held_out, along, recipe.p, recipe.num_permutations, batching
    )
    return from_statistics(statistics, witness)


def grouped_split_test(
    samples: Samples,
    grouping: tuple[Array, Array],
    kernel: Kernel,
    key: Array,
    recipe: Recipe,
    batching: Batching,
) -> TwoSampleResult:
    split_key, fit_key, test_key = jax.random.split(key, 3)
    weighting = Weighting.of(split_key, samples, grouping)
    is_held_out = weighting.design.half()
    fitted, tested = weighting.design.only(~is_held_out), weighting.design.only(is_held_out)
    training = weighting.as_samples(samples, fitted.observed, fitted)
    witness = _plain_witness(training, kernel, fit_key, recipe)
    values = values_on(witness, weighting.rows, samples.origin)
    statistics = map_labellings(
        lambda labels: line_distance(values, values, recipe.p, *weighting.weights(labels, tested)),
        tested.draw,
        tested.observed,
        test_key,
        recipe.num_permutations,
        batching,
    )
    return from_statistics(nan_unless(weighting.is_sound, statistics), witness)
