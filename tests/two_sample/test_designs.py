"""Clusters and strata, under `jit` and `vmap`."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import kms_jax as kms
from tests.helpers import KEY, approx, optimized_jit, slow
from tests.two_sample.test_level import (
    FEWEST_REJECTIONS,
    MOST_REJECTIONS,
    TRIALS,
    assert_exact_level,
    assert_uniform,
    ranks,
)

ROWS = 30
ALONE, TOGETHER = np.arange(2 * ROWS), np.zeros(2 * ROWS, int)
PAIRS = np.tile(np.arange(ROWS), 2)
IN_Y = (ALONE >= ROWS)[:, None]
# The split test has only half of the rows to test on.
LEAST_POWER = {"pooled": 0.85, "split": 0.65}


@functools.cache
def batched(method):
    def one(rows, clusters, strata, key):
        options = {
            "clusters": (clusters[:ROWS], clusters[ROWS:]),
            "strata": (strata[:ROWS], strata[ROWS:]),
        }
        options |= {"solver": kms.Ascent(1, 3)} if method == "split" else {}
        found = kms.two_sample_test(
            rows[:ROWS], rows[ROWS:], key=key, method=method, num_permutations=19, **options
        )
        return dataclasses.replace(found, witness=None)

    run = optimized_jit(jax.vmap(one))

    def trials(rows, clusters=ALONE, strata=TOGETHER):
        labels = [np.broadcast_to(own, (50, 2 * ROWS)) for own in (clusters, strata)]
        keys = jax.random.split(KEY, (len(rows) // 50, 50))
        parts = [run(own, *labels, keys[i]) for i, own in enumerate(np.split(rows, len(keys)))]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    return trials


def rows_sharing(groups, rng, noise=0.3):
    effects = rng.normal(size=(TRIALS, 2 * ROWS, 2))
    return effects[:, groups] + noise * rng.normal(size=effects.shape)


methods = pytest.mark.parametrize("method", ["pooled", slow("split")])


def strata_of(*counts):
    """Strata with these rows of x and of y. All other rows lie in strata of one sample."""
    return np.concatenate(
        [
            np.repeat([*range(len(own)), len(own) + side], [*own, ROWS - sum(own)])
            for side, own in enumerate(zip(*counts, strict=True))
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "count"),
    [
        ({"clusters": np.repeat(range(5), [15, 15, 10, 10, 10])}, 10),
        ({"strata": strata_of((1, 2), (2, 1))}, 3 * 3),
        ({"strata": strata_of((1, 1), (1, 1), (1, 2))}, 2 * 2 * 3),
        ({"clusters": np.repeat([0, 1, 0, 2, 3], [15, 15, 10, 10, 10])}, 2 * 3),
        ({"clusters": ALONE // 5, "strata": strata_of((5, 10), (5, 15))}, 3 * 4),
    ],
    ids=["clusters", "strata", "pairs", "a cluster in both", "clusters in strata"],
)
def test_the_observed_labels_return_as_one_of_all_that_the_design_allows(labels, count):
    found = batched("pooled")(np.random.default_rng(0).normal(size=(300, 2 * ROWS, 2)), **labels)
    returns = np.isclose(found.null_distribution, found.statistic[:, None], rtol=1e-5)
    assert returns.mean() == approx(1 / count, abs=4 * (1 / count / returns.size) ** 0.5)


@pytest.mark.slow
@methods
def test_equal_clusters_hold_the_level_and_keep_power(method):
    clusters = ALONE // 2
    rows, trials = rows_sharing(clusters, np.random.default_rng(0)), batched(method)
    found = trials(rows, clusters)
    assert_uniform(ranks(found))
    assert FEWEST_REJECTIONS <= found.reject.sum() <= MOST_REJECTIONS
    assert batched("pooled")(rows[:200]).reject.mean() > 0.2
    assert trials(rows[:200] + 1.5 * IN_Y, clusters).reject.mean() > LEAST_POWER[method]


@pytest.mark.slow
@methods
def test_unequal_clusters_hold_the_level_and_keep_power(method):
    sizes = [9, 6, 4, 3, 2, 2, 1, 1, 1, 1, 1, 2, 7, 5, 3, 3, 3, 2, 2, 2]
    clusters = np.repeat(np.arange(len(sizes)), sizes)
    rows, trials = rows_sharing(clusters, np.random.default_rng(0)), batched(method)
    assert FEWEST_REJECTIONS <= trials(rows, clusters).reject.sum() <= MOST_REJECTIONS
    assert batched("pooled")(rows[:200]).reject.mean() > 0.25
    assert trials(rows[:200] + 4 * IN_Y, clusters).reject.mean() > LEAST_POWER[method]


@methods
def test_strata_remove_a_confounder_and_keep_power(method):
    sites, trials = np.repeat([0, 1, 0, 1], [23, 7, 7, 23]), batched(method)
    rows = 3 * sites[:, None] + np.random.default_rng(0).normal(size=(TRIALS, 2 * ROWS, 2))
    assert_exact_level(trials(rows, strata=sites))
    assert batched("pooled")(rows[:200]).reject.mean() > 0.25
    # This shift hides the difference of the sites' shares from a test without strata.
    assert trials(rows[:200] - 1.6 * IN_Y, strata=sites).reject.mean() > LEAST_POWER[method]


@pytest.mark.parametrize("option", ["strata", slow("clusters")])
def test_pairing_finds_a_shift_that_the_unpaired_test_misses(option):
    rows, trials = rows_sharing(PAIRS, np.random.default_rng(0), 0.1), batched("pooled")
    assert_exact_level(trials(rows, **{option: PAIRS}))
    rows = rows[:200] + 0.15 * IN_Y
    assert trials(rows).reject.mean() < 0.075
    assert trials(rows, **{option: PAIRS}).reject.mean() > 0.9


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
