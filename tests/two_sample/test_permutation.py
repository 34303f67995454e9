import collections

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import chisquare

from kms_jax._arrays.batches import Batching
from kms_jax._arrays.samples import Samples, match_ranks
from kms_jax._two_sample.permutation.engine import Permutations, pvalue, random_labels
from kms_jax._two_sample.permutation.pool import pool_samples
from kms_jax.transport._line import labelled_distance
from tests.helpers import KEY, approx, line_distance


def test_labels_are_uniform_over_subsets():
    labels = np.asarray(
        jax.jit(jax.vmap(lambda key: random_labels(key, 6, 2)))(jax.random.split(KEY, 100_000))
    )
    assert (labels.sum(axis=1) == 2).all()
    counts = collections.Counter(map(bytes, labels))
    assert len(counts) == 15
    assert chisquare(list(counts.values())).pvalue > 0.01


def test_ties_count_against_rejection():
    assert pvalue(jnp.array([1.0, 1 - 1e-7, 2.0, 0.5])) == 0.75
    assert np.isnan(pvalue(jnp.array([1.0, np.nan])))


def test_distance_from_labels_matches_sorting():
    rng = np.random.default_rng(0)
    values, labels = np.sort(rng.normal(size=30)), rng.permutation(30) < 11
    plan = match_ranks(11, 19, np.float32)
    plan = plan._replace(y_index=11 + plan.y_index)
    found = jax.jit(labelled_distance, static_argnums=3)(values, labels, plan, 2.0)
    assert found == approx(line_distance(values[labels], values[~labels]), rel=1e-5)


def test_memory_does_not_grow_with_the_permutations():
    def scratch_bytes(count):
        def run(x):
            pool = pool_samples(KEY, Samples(x, x), Permutations(count, Batching()))
            return pool.map(lambda labels: labels @ pool.rows)

        return jax.jit(run).lower(jnp.ones(5000)).compile().memory_analysis().temp_size_in_bytes

    assert scratch_bytes(6399) < 1.1 * scratch_bytes(127)
