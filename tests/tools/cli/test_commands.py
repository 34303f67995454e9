import io
import json
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import kms_jax as kms
from kms_jax._tools.cli.main import main
from kms_jax._tools.cli.terminal import progress
from tests.helpers import KEY, D, M, N, approx, pair

NAMES = ["$x_1$ & <b>", "_温度\x1b[2J", "$\\frac{"]

OF_A = kms.Gaussian(float(np.median(pdist(pair()[0]))))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, sample in zip("ab", pair(shift=[3, 0, 0]), strict=True):
        pd.DataFrame(sample, columns=NAMES).to_csv(f"{name}.csv")
        np.save(f"{name}.npy", sample)

    def run(command):
        status = main(command.split())
        return status, *capsys.readouterr()

    return run


def strict(output):
    return json.loads(output, parse_constant=pytest.fail)


def test_json_is_the_librarys_result(run):
    status, output, errors = run("test a.npy b.npy --json")
    expected, found = kms.two_sample_test(*pair(shift=[3, 0, 0]), key=KEY), strict(output)
    assert (status, errors) == (0, "")
    assert (found["n_x"], found["n_y"], found["dim"], found["reject"]) == (N, M, D, True)
    assert found["statistic"] == approx(expected.statistic)
    assert found["pvalue"] == approx(expected.pvalue)
    assert found["top_columns"][0]["name"] == "column 1"


@pytest.mark.slow
def test_several_witnesses(run, tmp_path):
    status, output, _ = run("distance a.npy b.npy --witnesses 2 --plot p.svg --json")
    expected = kms.distance(
        *pair(shift=[3, 0, 0]), key=KEY, kernel=OF_A, num_witnesses=2, ordered=True
    )
    assert status == 0
    np.testing.assert_allclose(strict(output)["values"], expected.values, rtol=1e-4)
    found, drawn = strict(output)["estimate"], (tmp_path / "p.svg").read_text()
    first, _, each, *_ = run("distance a.npy b.npy --witnesses 2")[1].splitlines()
    assert f"about {found['value']:.3g} apart along 2 witnesses" in first
    # The text and the picture have the same numbers.
    parts = f"{found['values'][0]:.3g} (at least {found['lowers'][0]:.3g})", "(could be chance)"
    assert all(part in each and part in drawn for part in parts)
    assert found["values"][0] == approx(expected.values[0], rel=0.1)
    for flags in ("--witnesses 0", "--witnesses 2 --certify"):
        status, _, errors = run(f"distance a.npy b.npy {flags}")
        assert (status, "--witnesses" in errors) == (2, True)


def test_verdict_and_plot_keep_names_as_text(run, tmp_path):
    status, output, _ = run("test a.csv b.csv --plot p.svg --html p.html --fail_on_reject")
    assert status == 1
    assert output.startswith("The samples differ")
    assert re.search(rf"  {re.escape(NAMES[0])}  median", output)
    assert "Left out 'column 1' (row numbers)" in output
    assert NAMES[0] in "".join(ElementTree.parse("p.svg").getroot().itertext())
    assert "$x_1$ &amp; &lt;b&gt;" in (tmp_path / "p.html").read_text()
    status, output, _ = run("distance a.csv b.csv --plot p.png")
    assert "Standardised" in output
    assert "温度\\x1b[2J" in output
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_is_compare(run):
    found = strict(run("test a.csv b.csv --json")[1])
    expected = kms.compare(pd.read_csv("a.csv"), pd.read_csv("b.csv"), key=KEY).to_dict()
    assert all(found[name] == expected[name] for name in ("pvalue", "findings", "effect"))


def test_every_rows_score_goes_to_a_file(run):
    run("test a.csv b.csv --scores s.csv")
    found, expected = (
        pd.read_csv("s.csv"),
        kms.compare(*map(pd.read_csv, ("a.csv", "b.csv")), key=KEY),
    )
    assert found.row.tolist() == [*range(2, N + 2), *range(2, M + 2)]
    np.testing.assert_allclose(found.score[found["sample"] == 2], expected.row_scores[1], rtol=1e-5)


def test_min_effect_lets_a_small_difference_pass(run):
    statuses = [run(f"test a.csv b.csv --fail_on_reject --min_effect={e}")[0] for e in (0.1, 0.99)]
    assert statuses == [1, 0]


def test_one_far_value_hides_no_distance(run):
    table = pd.read_csv("a.csv")
    table.iloc[3, 1] = 2147483647
    table.to_csv("a.csv", index=False)
    assert "So they differ" in run("distance a.csv b.csv")[1]


def test_the_cache_is_the_users_own_and_bounded(tmp_path):
    code = """if True:
        import jax, numpy as np
        from kms_jax._tools.cli import cache
        cache.MOST_BYTES = 10_000
        cache.enable_cache()
        for size in range(1, 20):
            jax.jit(lambda x: x + 7)(np.ones(size))
    """
    others = {name: own for name, own in os.environ.items() if "CACHE" not in name}
    subprocess.check_call([sys.executable, "-c", code], env=others | {"XDG_CACHE_HOME": tmp_path})
    folder = tmp_path / "kms-jax/programs"
    assert 5000 < sum(entry.stat().st_size for entry in folder.glob("*-cache")) <= 10_000
    assert folder.stat().st_mode & 0o077 == 0


def test_no_difference_exits_0(run):
    np.save("b.npy", pair()[1])
    status, output, _ = run("test a.npy b.npy --fail_on_reject")
    assert status == 0
    assert output.startswith("No difference found")


def test_distance_and_its_certificate(run):
    plain, certified = (
        strict(run(f"distance a.npy b.npy --json {flag}")[1]) for flag in ("", "--certify")
    )
    assert plain["value"] == approx(
        kms.distance(*pair(shift=[3, 0, 0]), kernel=OF_A).value, rel=1e-4
    )
    assert "upper" not in plain
    assert (
        plain["value"] * 0.999 <= certified["value"] <= certified["upper"] <= 1.011 * plain["value"]
    )


def test_distance_opens_with_the_estimate(run):
    expected = kms.estimate(*pair(shift=[3, 0, 0]), key=KEY, alpha=0.025)
    found = strict(run("distance a.npy b.npy --alpha=0.025 --json")[1])["estimate"]
    assert all(found[end] == approx(getattr(expected, end)) for end in ("value", "lower", "upper"))
    first, second, *_ = run("distance a.npy b.npy --alpha=0.025")[1].splitlines()
    assert re.fullmatch(rf".*about {found['value']:.3g} apart: between .* 97.5% confidence.", first)
    assert second == "So they differ."
    for name in "ab":
        table = pd.read_csv(f"{name}.csv")
        table.assign(ward=table.index % 4).to_csv(f"{name}.csv", index=False)
    assert "needs 5 clusters" in run("distance a.csv b.csv --clusters ward")[1]
    assert strict(run("distance a.csv b.csv --clusters ward --json")[1])["estimate"] is None


def test_monitor_reports_rows_of_the_file(run, tmp_path):
    reference, stream = (pd.DataFrame(own, columns=list("abc")) for own in pair(n=300, m=80))
    stream.iloc[50:] += 4
    stream.iloc[9] = np.nan
    reference.to_csv("reference.csv")
    stream.to_csv("stream.csv")
    status, output, errors = run("monitor reference.csv stream.csv --window=10 --json --plot m.png")
    found = strict(output)
    assert status == 0
    assert 52 <= found["alarm_rows"][0] < 62
    assert found["skipped_rows"] == [11]
    assert "too short" in errors
    assert (tmp_path / "m.png").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "Start with a command"),
        ("a.csv b.csv", "invalid choice"),
        ("test a.csv", "takes two files"),
        ("distance a.csv b.csv --group_by=z", "or one with --group_by, but got 2"),
        ("monitor a.csv", "or one with --save, but got 1"),
        ("groups a.csv b.csv --by=z", "takes one file, but got 2"),
        ("groups a.csv", "needs --by"),
        ("monitor a.csv --save a.csv", "would overwrite"),
        ("test a.csv nowhere.csv", "Cannot read nowhere.csv"),
        ("test a.csv .", "no parts of one table"),
        ("test a.csv b.csv --alpha=2", "alpha must be"),
        ("test a.csv b.csv --p=0.5", "p must be"),
        ("test a.csv b.csv --bandwidth=-1", "bandwidth must be"),
        ("test a.csv b.csv --seed=x", "--seed"),
        ("test a.csv b.csv --certify", "Unknown command line flag"),
        ("test a.csv b.csv --columns=z", "no column 'z'"),
        ("test a.csv b.csv --plot ./b.csv", "would overwrite"),
        ("test a.csv b.csv --plot p.txt", "must end in"),
        ("test a.csv b.csv --plot none/p.png", "does not exist"),
        ("distance a.csv b.csv --certify --p=1", "needs --p=2"),
        ("monitor a.csv b.csv", "reference is too small"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, command, message):
    status, output, errors = run(command)
    assert (status, output) == (2, "")
    assert re.fullmatch(f"kms-jax: .*{message}.*\n", errors)


def test_help_lists_the_flags(run):
    assert "--group_by" in run("test --help")[1]
    assert "monitor" in run("--help")[1]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    with progress("Working"):
        pass
    assert ("Working" in stream.getvalue()) == is_terminal


def test_our_own_fault_is_not_the_status_of_a_rejection(run, monkeypatch):
    monkeypatch.setattr(kms, "distance", lambda *arguments, **options: 1 / 0)
    status, _, errors = run("distance a.npy b.npy")
    assert status == 3
    assert "ZeroDivisionError" in errors
