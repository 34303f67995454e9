import functools
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import kms_jax as kms
from kms_jax._copies import api as copies
from kms_jax._copies.originals import find_originals
from tests.helpers import KEY, SEEDS, optimized_jit


@optimized_jit
def rejections(train, held_out, generated, *clusters):
    def one(arguments):
        *samples, key = arguments
        options = {"num_permutations": 39, "clusters": clusters or None}
        # The check of the split could only lower these counts, and would take most of their time.
        with mock.patch.object(copies, "_test_split", lambda *_: np.float32(1)):
            return kms.copy_test(*samples, key=key, **options).reject

    return jax.lax.map(one, (train, held_out, generated, jax.random.split(KEY, len(train))))


def split(rows):
    return np.split(rows.astype(np.float32), [60, 100], axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["distinct", "ties", "repeated rows", "collapsed model"])
def test_the_level_holds_over_1000_trials(kind):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1000, 160, 12))
    if kind == "ties":
        rows = rows > 1
    if kind == "repeated rows":
        rows = np.take_along_axis(rows, rng.integers(80, size=(1000, 160, 1)), axis=1)
    if kind == "collapsed model":
        rows[:, 100:] = np.repeat(rows[:, 100:120], 3, axis=1)
    # Three standard errors above 0.05. Ties among the statistics keep it a little below.
    assert 0.02 <= rejections(*split(rows)).mean() <= 0.071


@pytest.mark.slow
def test_clusters_that_were_split_whole_keep_the_level():
    rng = np.random.default_rng(1)
    centres = np.repeat(rng.normal(size=(1000, 20, 12)), 5, axis=1)
    # The model is near three of the clusters by chance.
    near = np.take_along_axis(centres, np.repeat(rng.integers(100, size=(1000, 3, 1)), 20, 1), 1)
    samples = split(
        np.concatenate([centres, near], axis=1) + 0.2 * rng.normal(size=(1000, 160, 12))
    )
    labels = np.split(np.arange(100) // 5, [60])
    assert rejections(*samples, *labels).mean() <= 0.071 < rejections(*samples).mean()


@pytest.mark.slow
def test_it_finds_and_names_3_per_cent_of_noisy_copies():
    rng, found = np.random.default_rng(2), []
    for trial in range(20):
        train, held_out, generated = rng.permutation(load_digits().data)[:1500].reshape(3, 500, -1)
        generated[:15] = train[100:115] + 0.75 * rng.normal(size=(15, 64))
        result = kms.copy_test(train, held_out, generated, key=jax.random.key(trial))
        named = result.is_copy[:15] & (result.nearest[:15] == np.arange(100, 115))
        found.append([result.reject, named.sum(), result.is_copy[15:].sum()])
    power, named, innocent = np.mean(found, axis=0)
    assert power >= 0.9 and named >= 12 and innocent <= 2


def test_a_model_that_overfits_is_rejected_but_few_rows_are_named():
    train, held_out, generated = np.random.default_rng(3).normal(size=(3, 500, 64))
    found = kms.copy_test(train, held_out, 0.3 * train + 0.95 * generated, key=KEY)
    assert found.reject and found.is_copy.mean() < 0.1 and found.scores.max() < 0.3


@settings(max_examples=30, deadline=None)
@given(SEEDS, st.sampled_from(["normal", "flags", "constant", "far apart"]))
def test_the_nearest_rows_are_those_of_brute_force(seed, kind):
    rng = np.random.default_rng(seed)
    n, m, k = rng.integers(1, [9, 8, 60])
    rows = rng.normal(size=(n + m + k, 12))
    rows = {
        "normal": rows * 10.0 ** (seed % 21 - 10),
        "flags": rows > 1,
        "constant": 0 * rows + 7,
        "far apart": rows + 1e4 * (rng.random((len(rows), 1)) < 0.5),
    }[kind].astype(np.float32)
    train, held_out, generated = np.split(rows, [n, n + m])
    with mock.patch.object(copies, "_test_split", lambda *_: np.float32(1)):
        found = copies.look_for_copies(train, held_out, generated, KEY, 0.05, 499)
    gaps, originals = cdist(generated, rows[: n + m]), np.unique(rows[: n + m], axis=0)
    least = gaps[:, :n].min(axis=1)
    np.testing.assert_allclose(gaps[np.arange(k), found.nearest], least, rtol=1e-4)
    # Up to 16 real rows are each a part of their own.
    usual = np.sort(cdist(generated, originals))[:, min(len(originals), 4) - 1]
    scores = np.maximum(usual - least, 0) / np.where(usual > 0, usual, 1)
    np.testing.assert_allclose(found.scores, scores, atol=1e-4)
    assert found.nearest.max() < n and (0 < found.pvalue <= 1) == (found.overlap <= 0.9)


@pytest.mark.slow
def test_many_rows_need_no_matrix_of_all_distances():
    rows = jax.ShapeDtypeStruct((50_000, 384), np.float32)
    program = jax.jit(functools.partial(kms.copy_test, key=KEY)).lower(rows, rows, rows).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**30


def test_batches_change_nothing_and_repeated_originals_are_still_found():
    train, held_out, generated = np.random.default_rng(4).normal(size=(3, 500, 64))
    train[:30], generated[:10] = np.tile(train[:10], (3, 1)), train[:10]
    found, batched = (
        kms.copy_test(train, held_out, generated, key=KEY, batch_size=size) for size in (None, 7)
    )
    assert found.pvalue == batched.pvalue < 0.05
    np.testing.assert_array_equal(found.scores[:10], 1)
    np.testing.assert_array_equal(found.nearest[:10] % 10, np.arange(10))


def test_bad_input_is_named_or_under_jit_gives_no_verdict():
    train, held_out, generated = split(np.random.default_rng(5).normal(size=(1000, 160, 12)))
    with pytest.raises(ValueError, match="train and generated must have the same dimension"):
        kms.copy_test(train[0], held_out[0], generated[0, :, :3], key=KEY)
    with pytest.raises(ValueError, match="rows in both train and held_out"):
        kms.copy_test(train[0], held_out[0], train[0], key=KEY, clusters=(range(60), range(40)))
    held_out[0, 0, 0] = np.inf
    assert rejections(train, held_out, train)[:3].tolist() == [False, True, True]


@pytest.mark.parametrize(("times", "noise"), [(8, 0), (8, 0.03), (25, 0.03)])
def test_copies_of_duplicated_rows_are_found(times, noise):
    rng = np.random.default_rng(0)
    train, held_out, made = rng.normal(size=(3, 500, 64))
    train[: 10 * times] = np.repeat(train[:10], times, 0) + noise * rng.normal(
        size=(10 * times, 64)
    )
    made[:100] = np.repeat(train[: 10 * times : times], 10, axis=0)
    found = kms.copy_test(train, held_out, made, key=KEY)
    assert found.reject and found.is_copy[:100].all() and found.is_copy[100:].mean() < 0.03
    np.testing.assert_allclose(found.scores[:100], 1, atol=1e-3)


@given(SEEDS, st.sampled_from([1, 2, 12]))
def test_duplicates_are_one_original_and_few_other_rows_are(seed, width):
    rng = np.random.default_rng(seed)
    source = rng.permutation(np.r_[np.arange(400), rng.integers(30, size=100)])
    rows = np.float32(rng.normal(size=(400, width)))[np.r_[source, np.zeros(12, int)]]
    originals = np.asarray(jax.jit(find_originals)(rows, 500, KEY))[:500]
    assert len(set(zip(source, originals, strict=True))) == 400
    assert 370 <= len(set(originals)) <= 400


def test_overlap_is_reported_and_too_much_is_refused():
    train, held_out, made = np.random.default_rng(0).normal(size=(3, 500, 64))
    held_out[:50] = train[:50] + 0.01
    assert kms.copy_test(train, held_out, made, key=KEY).overlap == pytest.approx(0.1)
    with pytest.raises(ValueError, match="overlap: 100%"):
        kms.copy_test(train, train[::-1], train, key=KEY)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No verdict")
def test_held_out_rows_that_were_drawn_with_replacement_accuse_no_one():
    rng, count = np.random.default_rng(0), 0
    for trial in range(20):
        train, held_out, made = rng.normal(size=(3, 500, 64))
        count += kms.copy_test(
            train, rng.choice(held_out, 500), made, key=jax.random.key(trial)
        ).reject
    assert count <= 3


def test_held_out_rows_that_differ_give_no_verdict():
    train, held_out, made = np.random.default_rng(0).normal(size=(3, 500, 64))
    with pytest.warns(UserWarning, match="No verdict. The training and the held-out rows differ"):
        found = kms.copy_test(train, 1.1 * held_out, made, key=KEY)
    assert np.isnan(found.pvalue) and not found.reject and not found.is_copy.any()
    assert "Split them at random" in found.reason
