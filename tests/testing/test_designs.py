"""Clusters and strata, under `jit` and `vmap`."""

import functools

import jax
import numpy as np
import pytest

import kms_jax as kms
from tests.helpers import KEY, optimized_jit, slow
from tests.testing.test_level import MOST_REJECTIONS, TRIALS

ROWS = 30
ALONE, TOGETHER = np.arange(2 * ROWS), np.zeros(2 * ROWS, int)
PAIRS = np.tile(np.arange(ROWS), 2)


@functools.cache
def batched(method):
    def one(rows, clusters, strata, key):
        options = {
            "clusters": (clusters[:ROWS], clusters[ROWS:]),
            "strata": (strata[:ROWS], strata[ROWS:]),
        }
        options |= {"solver": kms.Ascent(1, 3)} if method == "split" else {}
        return kms.two_sample_test(
            rows[:ROWS], rows[ROWS:], key=key, method=method, num_permutations=19, **options
        ).reject

    run = optimized_jit(jax.vmap(one))

    def count(rows, clusters=ALONE, strata=TOGETHER):
        labels = [np.broadcast_to(own, (50, 2 * ROWS)) for own in (clusters, strata)]
        keys = jax.random.split(KEY, (len(rows) // 50, 50))
        return sum(
            run(own, *labels, keys[i]).sum() for i, own in enumerate(np.split(rows, len(keys)))
        )

    return count


def rows_sharing(groups, rng, noise=0.3):
    effects = rng.normal(size=(TRIALS, 2 * ROWS, 2))
    return effects[:, groups] + noise * rng.normal(size=effects.shape)


methods = pytest.mark.parametrize("method", ["pooled", slow("split")])


@pytest.mark.slow
@methods
def test_unequal_clusters_hold_the_level_and_keep_power(method):
    sizes = [9, 6, 4, 3, 2, 2, 1, 1, 1, 1, 1, 2, 7, 5, 3, 3, 3, 2, 2, 2]
    clusters = np.repeat(np.arange(len(sizes)), sizes)
    rows, count = rows_sharing(clusters, np.random.default_rng(0)), batched(method)
    assert count(rows, clusters) <= MOST_REJECTIONS
    assert batched("pooled")(rows[:200]) > 0.25 * 200
    assert count(rows[:50] + 4 * (ALONE >= ROWS)[:, None], clusters) > 30


@methods
def test_strata_remove_a_confounder(method):
    sites = np.repeat([0, 1, 0, 1], [23, 7, 7, 23])
    rows = 3 * sites[:, None] + np.random.default_rng(0).normal(size=(TRIALS, 2 * ROWS, 2))
    assert batched(method)(rows, strata=sites) <= MOST_REJECTIONS
    assert batched("pooled")(rows[:200]) > 0.25 * 200


@pytest.mark.parametrize("option", ["strata", slow("clusters")])
def test_pairing_finds_a_shift_that_the_unpaired_test_misses(option):
    rows, count = rows_sharing(PAIRS, np.random.default_rng(0), 0.1), batched("pooled")
    assert count(rows, **{option: PAIRS}) <= MOST_REJECTIONS
    rows[:, ROWS:] += 0.15
    assert count(rows[:200]) < 0.075 * 200
    assert count(rows[:200], **{option: PAIRS}) > 0.9 * 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": ([1, 2], [3, 4, 5])}, "clusters"),
        ({"strata": (list("aaa"), list("bbb"))}, "No stratum has rows of both"),
        ({"clusters": ([1, 1, 2], [3, 4, 5]), "strata": ([0, 1, 0], [0, 1, 0])}, "one stratum"),
        ({"strata": ([0, 1, 0], [0, 1, 0]), "method": "bound"}, "independent rows"),
    ],
)
def test_bad_labels(options, message):
    with pytest.raises(ValueError, match=message):
        kms.two_sample_test(np.arange(3), np.arange(3), key=KEY, **options)
