"""The paper's practical test: fit the witness on half of the data, and permute the other half.

T = W_p(f(held-out x), f(held-out y)),    f fitted to the other halves
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._arrays.sizes import padded_size
from kms_jax._compiling.padding import take, window
from kms_jax._compiling.programs import program
from kms_jax._distance.effort import Ascent
from kms_jax._distance.search import search
from kms_jax._distance.witness import Witness, as_witness, values_on
from kms_jax._kernels.embedding import embed_samples
from kms_jax._numerics.ordering import random_order
from kms_jax._two_sample.permutation.pool import Pool
from kms_jax._two_sample.settings import Settings
from kms_jax._two_sample.witness.components import regularize

# Its last digits would fit noise, so the search is shorter than that of `distance`.
_SHORT_SEARCH = Ascent(num_starts=8, num_steps=45)
# One program shuffles all smaller samples.
_FEWEST_ROWS = 64


@program("light")
def _shuffle(key: Array, count: Array, *, size: int) -> Array:
    return random_order(key, jnp.arange(size) >= count, 2)


def random_halves(key: Array, rows: Array) -> tuple[Array, Array]:
    """To fit and to test on. Users' rows are often sorted."""
    count, half = len(rows), len(rows) // 2
    order = _shuffle(key, np.int32(count), size=padded_size(count, _FEWEST_ROWS))
    return take(rows, window(order, 0, half)), take(rows, window(order, half, count - half))


def split_samples(key: Array, samples: Samples) -> tuple[Samples, Samples]:
    """The halves to fit and to test on."""
    x, y = map(random_halves, jax.random.split(key), (samples.x, samples.y))
    return replace(samples, x=x[0], y=y[0]), replace(samples, x=x[1], y=y[1])


def split_test(
    training: Samples, pool: Pool, settings: Settings, key: Array
) -> tuple[Array, Witness]:
    """The statistic under every permutation, and the witness.

    A pool of independent rows is the held-out half. One with clusters or strata has all rows, and
    is split here, by units.
    """
    if pool.units is not None:
        is_held_out = pool.design.half()
        fitted = pool._replace(design=pool.design.only(~is_held_out))
        training, _ = fitted.as_samples(training, fitted.design.observed)
        pool = pool._replace(design=pool.design.only(is_held_out))
    if settings.relaxes:
        # The relaxation needs libraries that are slow to import.
        from kms_jax.sdr._pipeline import fit_witness

        witness = fit_witness(training, settings.kernel, settings.rank, settings.solver, key)
    else:
        embedding, _ = embed_samples(training, settings.kernel, key, settings.rank)
        found = search(embedding, training, key, settings.p, settings.solver or _SHORT_SEARCH)
        parameters = found.parameters
        if settings.solver is None and pool.units is None:
            parameters = regularize(embedding, training, settings.p, key, parameters)
        witness = as_witness(embedding, parameters, training)
    return pool.distances_along(values_on(witness, pool.rows, training.origin), settings.p), witness
