"""The paper's practical test: fit the witness on half of the data, and permute the other half."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from kms_jax._base.inputs import Samples
from kms_jax._base.pytree import replace
from kms_jax._distance.api import fit
from kms_jax._distance.ascent import Ascent
from kms_jax._distance.witness import values_on
from kms_jax._kernels.kernels import Kernel
from kms_jax._testing.permutation import pool, split
from kms_jax._testing.result import TwoSampleResult, from_statistics
from kms_jax.transport._line import labelled_distance


def split_samples(key: Array, samples: Samples) -> tuple[Samples, Samples]:
    """The halves to fit and to test on."""
    x_key, y_key = jax.random.split(key)
    (x_fit, x_test), (y_fit, y_test) = split(x_key, samples.x), split(y_key, samples.y)
    return replace(samples, x=x_fit, y=y_fit), replace(samples, x=x_test, y=y_test)


def distances_along(
    key: Array, values: Array, n: int, p: float, num_permutations: int, mesh: Mesh | None
) -> Array:
    """The distance between `values[:n]` and the rest, and then under random labels."""
    values, labellings = pool(key, values[:n], values[n:], num_permutations, mesh)
    order = jnp.argsort(values)
    ordered = values[order]
    labellings = labellings._replace(observed=labellings.observed[order])
    return labellings.map(lambda labels: labelled_distance(ordered, labels, n, p))


def split_test(
    samples: Samples,
    kernel: Kernel,
    key: Array,
    p: float,
    rank: int | None,
    num_permutations: int,
    mesh: Mesh | None,
) -> TwoSampleResult:
    split_key, fit_key, test_key = jax.random.split(key, 3)
    training, held_out = split_samples(split_key, samples)
    # Its last digits would fit noise, so the search is shorter than that of `distance`.
    witness = fit(training, kernel, fit_key, p, Ascent(num_starts=8, num_steps=45), rank).witness
    statistics = distances_along(
        test_key, values_on(witness, held_out), len(held_out.x), p, num_permutations, mesh
    )
    return from_statistics(statistics, witness)
