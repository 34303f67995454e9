"""What must hold in each of the paper's figures, at tiny sizes and for any seed.

Markdown tables keep three digits. Limits on a mean over trials are four standard errors.
"""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from experiments.common.datasets import Store
from tests.helpers import approx, line_distance, median_bandwidth, mmd


def curve(panel):
    """The x and y of a panel's first curve with error bars."""
    return np.asarray(panel.containers[0].lines[0].get_xydata(), float).T


def test_only_the_kernel_separates_the_circles(outputs):
    found = outputs("toy", n=200)
    points, shown = found["results.csv"], found["distances.md"].set_index("method").value
    outer, inner = (points[points.group == group] for group in ("outer", "inner"))
    for method, panel in zip(("MS", "KMS"), found["toy.png"].axes[1:3], strict=True):
        along = line_distance(outer[method], inner[method])
        assert shown[method] == approx(along, rel=0.01)
        assert panel.get_title() == f"{method} Wasserstein: {along:.2f}"
    assert stats.mannwhitneyu(outer.KMS, inner.KMS).statistic > 0.95 * 200**2
    assert stats.mannwhitneyu(outer.MS, inner.MS).statistic < 0.7 * 200**2

    # In the plane all directions can be tried, and the MMD's witness is one that KMS must beat.
    x, y = (circle[["u", "v"]].to_numpy() for circle in (outer, inner))
    directions = [(np.cos(angle), np.sin(angle)) for angle in np.linspace(0, np.pi, 180)]
    assert shown["MS"] == approx(max(line_distance(x @ w, y @ w) for w in directions), rel=0.02)
    assert shown["KMS"] >= 0.99 * mmd(x, y, median_bandwidth(x, y))


@pytest.mark.slow
def test_convergence_on_two_points_is_binomial(outputs):
    sizes, trials = np.array([60, 240]), 100
    found = outputs("convergence", dimensions=[0], sizes=sizes.tolist(), trials=trials)
    # The squared distance is the moved share times the points' squared distance under the kernel.
    squares = [(2 - 2 / np.e) * np.abs(np.arange(-n, n + 1)) / n for n in sizes]
    chances = [stats.binom.pmf(np.arange(2 * n + 1), 2 * n, 0.5) for n in sizes]
    means, mean_squares = (
        np.array([chance @ square**power for chance, square in zip(chances, squares, strict=True)])
        for power in (0.5, 1)
    )
    errors = np.sqrt((mean_squares - means**2) / trials)
    x, values = curve(found["convergence.png"].axes[0])
    np.testing.assert_array_equal(x, sizes)
    np.testing.assert_array_less(np.abs(values - means), 4 * errors)
    np.testing.assert_allclose(found["results.csv"].error, errors, rtol=0.3)
    slope = found["slopes.md"].set_index("law").loc["two points", "p = 2"]
    assert slope == approx(np.log(values[1] / values[0]) / np.log(4), abs=0.006)


def test_the_type_one_error_is_the_level(outputs):
    found = outputs("type_one_error", trials=4000, permutations=19)
    rate, error = map(
        float, found["type_one_error.md"].set_index("method").loc["MMD", "8"].split("±")
    )
    assert error == approx((0.05 * 0.95 / 4000) ** 0.5, abs=0.001)
    assert rate == approx(0.05, abs=0.014)


@pytest.mark.slow
def test_power_rises_from_the_level_to_one(outputs):
    found = outputs("testing_power", n=24, rhos=[0, 25], trials=200, permutations=19)
    shift, images = found["testing_power.png"].axes
    assert (shift.get_title(), images.get_title()) == ("covariance shift", "CIFAR-10")
    rhos, (level, power) = curve(shift)
    assert rhos.tolist() == [0, 25]
    assert 0 < level < 0.12
    assert power > 0.98
    # The mean leaves out the null. The classes of these images are all the same noise.
    means = found["mean_power.md"].set_index("problem").MMD
    assert means["covariance shift"] == approx(power, abs=0.006)
    assert 0 < means["CIFAR-10"] < 0.12


@pytest.mark.slow
def test_a_jump_between_gestures_is_found_at_its_first_frame(outputs):
    found = outputs("change_detection")
    results, trace = found["results.csv"].set_index("threshold"), found["traces.csv"]
    assert results.delay.tolist() == [1, 1, 1]
    assert found["delays.md"].set_index("method").loc["MMD", "set in hindsight"].startswith("1.0 ")
    # Of the 12 windows before the change, one is above their 95% quantile.
    assert results.false_alarms["set in hindsight"] == approx(1 / 12)
    # The hands jump at frame 40, and the statistic rises until the window of 5 has no older frame.
    hands, statistic = found["hands.csv"], trace.set_index("frame").statistic
    assert hands.frame[hands.left < 5].min() == trace.change[0] == 40
    assert statistic.loc[39:44].diff().min() > statistic.loc[44:].diff().abs().max()


def test_a_flow_reaches_its_target(outputs):
    found = outputs("flow", steps=400)
    distance = found["distance.md"].set_index("loss").moons
    # Both are standardised in two columns, so a random matching would cost about 2.
    assert 0.3 < distance["at the start"] < 2
    assert distance["sliced"] < distance["at the start"] / 4


@pytest.mark.slow
def test_generated_images_are_shown_beside_their_nearest_training_images(outputs, digits_dir):
    found = outputs(
        "generative", f"--data_dir={digits_dir}", scored_images=36, classifier_epochs=10
    )
    tiles = found["images.csv"].set_index("method").filter(like="pixel_") / 255
    pixels = Store(digits_dir, False).mnist.pixels
    gaps = cdist(tiles.loc["KMS several"], pixels).min(axis=1)
    shown = np.linalg.norm(
        tiles.loc["KMS several"] - tiles.loc["nearest training images"].values, axis=1
    )
    np.testing.assert_allclose(shown, gaps, rtol=0.01)
    (scores,), (classifier,) = (found[name].itertuples() for name in ("fid.md", "classifier.md"))
    real_gaps = np.sort(cdist(pixels, pixels))[:, 1]
    assert scores.nearest_over_real == approx(np.median(gaps) / np.median(real_gaps), rel=0.01)
    # After two steps the generator draws no digits.
    assert scores.copies == 0
    assert scores.mean > 2 * classifier.real_fid
    assert classifier.accuracy > 0.4


@pytest.mark.slow
def test_rank_reduction_goes_from_full_rank_to_the_bound(outputs):
    found = outputs("rank_reduction")
    ranks, spectra = found["ranks.md"].iloc[0], found["spectra.csv"].groupby("step").eigenvalue
    # Theorem 4.5, at 8 rows a sample.
    bound = 1 + np.floor(np.sqrt(2 * 8 + 9 / 4) - 3 / 2)
    assert (ranks["rank from Algorithm 1"], ranks["bound"]) == (16, bound)
    assert 1 <= ranks["rank, printed"] <= bound
    assert ranks["F kept, safeguarded"] >= 0.99
    np.testing.assert_allclose(spectra.sum(), 1, atol=1e-3)
    drawn = [int(panel.get_title().split()[-1]) for panel in found["spectra.png"].axes]
    assert drawn == sorted(drawn, reverse=True)
    assert (drawn[0], drawn[-1]) == (16, ranks["rank, printed"])


@pytest.mark.slow
def test_all_solvers_find_about_the_same_witness_of_a_plain_difference(outputs):
    methods = ["BCD", "SDR-IPM", "KMS"]
    found = outputs("time_quality", problems=["circles"], methods=methods, budget_seconds=600)
    means = found["all_sizes.md"].set_index("method")
    assert means.trials.to_dict() == dict.fromkeys(methods, 2)
    trials = found["results.csv"].pivot(index="trial", columns="method", values="fitted")
    np.testing.assert_allclose(means.fitted[methods], trials.mean()[methods], rtol=0.01)
    # Each fitted value is that of a unit-norm witness, of which direct ascent finds the best.
    assert (trials.max(axis=1) <= 1.02 * trials.KMS).all()
    assert (trials.min(axis=1) >= 0.5 * trials.KMS).all()


@pytest.mark.slow
def test_running_times_are_those_of_their_tasks(outputs, timed_results):
    found = outputs("running_time")
    tasks = ["CIFAR-10 test, n = 8", "detection, one person", "generation, one epoch"]
    for name, seconds in {"seconds": [30, 15, 10], "compile_seconds": [30, 5, 2]}.items():
        assert found[f"{name}.md"].set_index("task").MMD[tasks].tolist() == seconds
    _, test, _, trace, first_epoch, second_epoch = timed_results
    assert (test.null_distribution.shape, trace.statistic.shape) == ((499,), (26,))
    assert not np.array_equal(first_epoch[0][0], second_epoch[0][0])
