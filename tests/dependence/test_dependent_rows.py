"""Time series and copies are found and kept together, and sorted rows are left as they are."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import kms_jax as kms
from kms_jax._arrays.samples import Samples
from kms_jax._dependence.rule import Rows, find_dependence
from tests.helpers import KEY, SEEDS, approx, slow

ROWS = 300
TEST = functools.partial(kms.two_sample_test, num_permutations=99)


def chain(rng, rho=0.6, n=ROWS, d=4):
    return lfilter([(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=(n + 300, d)), axis=0)[300:]


def twice(rng):
    return rng.permutation(np.repeat(rng.normal(size=(ROWS // 2, 4)), 2, axis=0))


def shown(x, y, **options):
    return find_dependence(Rows.of(Samples(np.float32(x), np.float32(y))), None, **options)


def rejections(draw, trials=30, test=TEST, **options):
    rng = np.random.default_rng(0)
    return sum(test(*draw(rng), key=jax.random.key(k), **options).reject for k in range(trials))


SERIES = {
    "faint": lambda rng: chain(rng, 0.3),
    "alternating": lambda rng: chain(rng, -0.7),
    "moving average": lambda rng: lfilter(np.ones(5), [1], rng.normal(size=(ROWS, 4)), axis=0),
    "under noise": lambda rng: chain(rng, 0.85, 1000) + rng.normal(size=(1000, 4)),
    "one column of many": lambda rng: np.c_[chain(rng, 0.8, 600, 1), rng.normal(size=(600, 29))],
    "beside its clock": lambda rng: np.c_[np.arange(ROWS), chain(rng)],
    "sticky flags": lambda rng: chain(rng, 0.9, 1000) > 0,
    "visits": lambda rng: np.repeat(rng.normal(size=(60, 4)), 5, 0) + rng.normal(size=(ROWS, 4)),
    "huge": lambda rng: 1e30 * chain(rng),
    "long": lambda rng: chain(rng, n=20_000),
    "wide": lambda rng: chain(rng, n=100, d=500),
}


@pytest.mark.parametrize("kind", SERIES)
@given(SEEDS)
def test_a_series_is_cut_into_blocks(kind, seed):
    rng = np.random.default_rng(seed)
    x, y = SERIES[kind](rng), SERIES[kind](rng)
    codes = (found := shown(x, y)).clusters((len(x), len(y)))
    assert found.block_size >= 10 and set(np.diff(codes)) == {0, 1}
    assert codes[len(x) - 1] < codes[len(x)] == found.blocks[0] >= 5


@given(SEEDS, st.sampled_from(["drawn", "key", "two keys", "class", "small named classes"]))
def test_sorted_rows_are_independent(seed, order):
    rng = np.random.default_rng(seed)
    count = 30 if order == "small named classes" else 6
    centres = 2 * rng.normal(size=(count, 5))

    def sample():
        classes = rng.integers(count, size=ROWS)
        rows = centres[classes] + rng.normal(size=(ROWS, 5)) + rng.normal(size=(ROWS, 1))
        keys = {"drawn": [], "key": [rows[:, 0]], "two keys": [rows[:, 0], classes]}
        rows = rows if order == "class" else np.c_[classes, rows]
        return rows[np.lexsort([np.arange(ROWS), *keys.get(order, [classes])])]

    assert shown(sample(), sample()).clusters((ROWS, ROWS)) is None


@pytest.mark.parametrize("n", [600, 9000, 100_000])
def test_blocks_have_one_length_or_one_number(n):
    rng = np.random.default_rng(0)
    large, small = shown(chain(rng, 0.3, n), chain(rng, 0.3)).blocks
    assert max(large, small) <= 256 and (large == small) == (n == 100_000)
    assert large == small or n / large == pytest.approx(ROWS / small, rel=0.05)


def test_independent_rows_seldom_show_anything():
    rng = np.random.default_rng(0)
    kinds = rng.normal, rng.standard_cauchy, lambda size: rng.random(size) < 0.03, rng.poisson
    found = [
        shown(*kind(size=(2, n, d))).clusters((n, n)) is not None
        for kind in kinds
        for n, d in [(19, 2), (20, 1), (60, 30), (300, 4)] * 30
    ]
    assert sum(found) <= 2


def test_a_slow_drift_counts_if_the_rows_are_in_time_but_one_change_does_not():
    rng = np.random.default_rng(0)
    x, y = (chain(rng, 0.98, 2000) + rng.normal(size=(2000, 4)) for _ in "xy")
    assert shown(x, y, in_time=True).block_size == 400
    x, y = rng.normal(size=(2, 2000, 4))
    y[1000:] += 1
    assert shown(x, y, in_time=True).block_size == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [lambda rng: (chain(rng), chain(rng)), lambda rng: (rng.normal(size=(ROWS, 4)), twice(rng))],
    ids=["chains", "copies"],
)
def test_the_level_holds_unless_the_rule_is_off(draw):
    assert rejections(draw) <= 4
    assert rejections(draw, 10, block_size=1) >= 6


def test_a_change_in_a_series_is_still_found():
    assert rejections(lambda rng: (chain(rng), chain(rng) + np.array([1, 0, 0, 0])), 10) >= 9


@pytest.mark.slow
def test_a_chain_does_not_differ_from_independent_draws_of_its_target():
    assert rejections(lambda rng: (chain(rng, 0, d=32), chain(rng, 0.8, d=32)), 20) <= 4


@pytest.mark.slow
def test_two_chains_with_one_target_are_not_apart():
    rng = np.random.default_rng(0)
    x, y = (chain(rng, 0.9, d=32) for _ in "xy")
    found = kms.estimate(x, y, key=KEY)
    assert (found.lower, found.block_size) == (0, 60)
    assert kms.estimate(x, y, key=KEY, block_size=1).lower > 0.1
    assert kms.estimate(x, y, key=KEY, block_size=60).upper == found.upper
    ranked = kms.relative_test(x, y, chain(rng, 0, d=32), key=KEY)
    assert not ranked.reject and ranked.a.block_size == 60
    with pytest.raises(ValueError, match="needs independent rows"):
        kms.estimate(x, y, key=KEY, proved=True)


@pytest.mark.slow
def test_five_blocks_a_sample_seldom_give_a_lower_bound():
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(200, 2, 5, 4)).repeat(20, axis=2) + rng.normal(size=(200, 2, 100, 4))
    lowers = [
        kms.estimate(x, y, key=jax.random.key(k), block_size=20).lower
        for k, (x, y) in enumerate(trials)
    ]
    assert np.count_nonzero(lowers) <= 16


@pytest.mark.slow
@pytest.mark.parametrize(("function", "field"), [(TEST, "pvalue"), (kms.estimate, "upper")])
def test_jit_finds_the_same(function, field):
    rng, call = np.random.default_rng(0), functools.partial(function, key=KEY)
    compiled = jax.jit(call)
    for rho, block_size in (0, 1), (0.7, 60):
        x, y = np.float32([chain(rng, rho) for _ in "xy"])
        found, expected = compiled(x, y), call(x, y)
        assert found.block_size == expected.block_size == block_size
        assert getattr(found, field) == approx(getattr(expected, field), rel=1e-3)
    assert np.isnan(getattr(compiled(x.cumsum(0), y.cumsum(0)), field))


def test_random_walks_are_refused_and_one_slow_column_is_left_out_unless_it_plainly_moved():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, ROWS, 4))
    with pytest.raises(ValueError, match=r"change too slowly.*column \d"):
        TEST(x.cumsum(0), y.cumsum(0), key=KEY)
    x[:, 2], y[:, 2] = x[:, 2].cumsum(), y[:, 2].cumsum()
    found = TEST(x, y, key=KEY)
    assert found.slow_columns.tolist() == [False, False, True, False]
    np.testing.assert_allclose(found.witness(x), found.witness(x * [1, 1, 0, 1]), atol=1e-5)
    assert TEST(x, y + np.array([0, 0, 500, 0]), key=KEY).reject


def test_copies_are_counted_but_a_collapsed_sample_differs():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, 4))
    assert shown(x, twice(rng)).num_copies == ROWS // 2
    collapsed = TEST(x, rng.choice(rng.normal(size=(8, 4)), ROWS), key=KEY)
    assert collapsed.reject and collapsed.num_copies == 0


def mean_gap(x, y):
    return abs(x.mean() - y.mean())


@pytest.mark.parametrize(
    "test",
    [
        functools.partial(kms.permutation_test, mean_gap, num_permutations=99),
        slow(functools.partial(TEST, method="split")),
        slow(functools.partial(TEST, method="refit")),
    ],
)
def test_the_other_tests_keep_blocks_and_copies_together(test):
    assert rejections(lambda rng: (chain(rng, 0.8), chain(rng, 0.8)), 20, test) <= 3
    rng = np.random.default_rng(0)
    assert test(twice(rng), twice(rng), key=KEY).num_copies == ROWS


@pytest.mark.parametrize("count", [2, 40])
def test_differences_within_strata_add_up_whatever_their_signs(count):
    (x, y), site = np.random.default_rng(0).normal(size=(2, ROWS, 4)), np.arange(ROWS) % count
    level = 10 * (site[:, None] % 2)
    found = TEST(x + level, y + 10 - level, key=KEY, strata=(site, site))
    assert (found.pvalue, found.ingredient) == (approx(0.01), "strata")
    assert not TEST(x + level, y + level, key=KEY, strata=(site, site)).reject


def test_blocks_lie_within_strata():
    rng, site = np.random.default_rng(0), np.arange(2 * ROWS) % 2
    x, y = (chain(rng, d=8).reshape(-1, 4) for _ in "xy")
    codes = shown(x, y, strata=np.tile(site, 2)).codes
    assert len(set(codes)) == len(set(zip(codes, np.tile(site, 2), strict=True))) == 20


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"block_size": 0}, "block_size must be an integer"),
        ({"block_size": ROWS + 1}, "block_size must be at most 300"),
        ({"block_size": 5, "clusters": (range(ROWS),) * 2}, "not both"),
    ],
)
@pytest.mark.parametrize("function", [TEST, kms.estimate])
def test_a_bad_block_size_is_named(function, options, cause):
    with pytest.raises(ValueError, match=cause):
        function(*np.random.default_rng(0).normal(size=(2, ROWS, 4)), key=KEY, **options)
