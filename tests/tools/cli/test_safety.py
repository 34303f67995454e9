"""No file is lost, no name leaks, and no count is beyond a limit."""

import errno
import io
import json
import os
import signal
import stat
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import kms_jax as kms
from kms_jax._inputs.checks import LIMITS
from kms_jax._tools.cli import cache
from kms_jax._tools.cli.main import main
from kms_jax._tools.tables.typing.dates import read_dates
from kms_jax.files import write_atomically
from tests.helpers import KEY, approx, openpyxl, pair

NAMES = [f"Name{i:02}" for i in range(60)]
MONITOR = "monitor reference.csv - --window 10 --run_length 40 --save kept.kms"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for path, pay in ("a.csv", 60_000), ("b.csv", 70_000):
        columns = {"name": rng.choice(NAMES, 300), "pay": rng.normal(pay, 9000, 300)}
        pd.DataFrame(columns).to_csv(path, index=False)
    pd.DataFrame(rng.normal(size=(200, 2)), columns=["u", "v"]).to_csv("reference.csv", index=False)

    def run(command):
        return main(command.split()), *capsys.readouterr()

    return run


def test_names_stay_out_of_every_output(run):
    said = run("test a.csv b.csv --json --html page.html")[1] + Path("page.html").read_text()
    said += run("distance a.csv b.csv")[1]
    counts = pd.concat(map(pd.read_csv, ["a.csv", "b.csv"])).name.value_counts()
    assert not [name for name in counts[counts < 10].index if name.lower() in said.lower()]
    assert json.loads(run("test a.csv b.csv --json")[1])["encoded"] == {"name": []}
    assert "pay" in json.loads(run("test a.csv b.csv --json --show_rows")[1])["unusual_cells"][0][0]


def test_a_monitor_names_no_rare_category():
    kinds = ["common"] * 195 + ["Zed"] * 5
    rng = np.random.default_rng(0)
    reference = {"kind": rng.permutation(kinds), "v": rng.normal(size=200)}
    detector = kms.monitor.calibrate(reference, key=KEY, window=10, run_length=20)
    (episode,) = detector.episodes({"kind": ["Zed"] * 20, "v": rng.normal(size=20)})
    assert "kind" in episode.columns and "Zed" not in str(episode)


def test_a_full_disk_keeps_the_earlier_files_and_the_verdict(run, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    outputs = {"plot": "p.png", "html": "p.html", "scores": "p.csv"}
    for name in outputs.values():
        Path(name).write_text("earlier")
    before = set(os.listdir())
    monkeypatch.setattr(os, "fsync", full)
    flags = " ".join(f"--{flag} {name}" for flag, name in outputs.items())
    status, output, errors = run(f"test a.csv b.csv {flags}")
    assert status == 2 and output.startswith("The samples differ") and "Wrote" not in output
    assert errors.count("No space left") == 3 and set(os.listdir()) == before
    assert {Path(name).read_text() for name in outputs.values()} == {"earlier"}


def test_a_pipe_is_not_replaced_by_a_file(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(OSError, match="Not a regular file"):
        write_atomically(pipe, b"state")
    assert pipe.is_fifo() and os.listdir(tmp_path) == ["pipe"]


GOOD_ROWS = b"u,v\n" + b"0.25,0.5\n" * 7


def feed(monkeypatch, read):
    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=SimpleNamespace(read1=read)))


def rows_seen():
    return 10 - int(kms.monitor.load("kept.kms", with_state=True)[1].missing)


@pytest.mark.parametrize("bad", [b"1,2,3", b"\xff,1", b"word,1"])
def test_a_bad_row_leaves_the_state_after_the_last_good_one(bad, run, monkeypatch):
    feed(monkeypatch, io.BytesIO(GOOD_ROWS + bad + b"\n1,1\n").read1)
    status, output, errors = run(MONITOR + " --missing=error")
    assert (status, rows_seen()) == (2, 7) and "in 7 rows" in output and "standard input" in errors
    assert stat.S_IMODE(os.stat("kept.kms").st_mode) == 0o600


def test_sigterm_saves_the_state(run, monkeypatch):
    def arrivals():
        yield GOOD_ROWS
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        yield signal.raise_signal(signal.SIGTERM)

    source = arrivals()
    feed(monkeypatch, lambda _: next(source))
    assert (run(MONITOR)[0], rows_seen()) == (0, 7)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_an_entry_of_the_cache_that_was_cut_short_is_made_anew(tmp_path, monkeypatch):
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    def cautions():
        with warnings.catch_warnings(record=True, action="always") as caught:
            jax.jit(lambda x: x + 7)(np.ones(3))
        return [str(own.message) for own in caught]

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    settings = {
        "jax_compilation_cache_dir": str(tmp_path / "kms-jax/programs"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    earlier = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()
        assert not cautions()
        (entry,) = tmp_path.glob("kms-jax/programs/*-cache")
        entry.write_bytes(entry.read_bytes()[:50])
        assert (said := cautions()) and cache.mend_cache([*said, "other"]) == ["other"]
        # The next run makes the folder anew.
        reset_cache()
        assert not cautions() and len(entry.read_bytes()) > 50
    finally:
        for name, value in earlier.items():
            jax.config.update(name, value)
        reset_cache()


@pytest.mark.slow
def test_a_code_for_missing_hides_no_distance(run):
    rng = np.random.default_rng(0)
    for name, mean in ("a.csv", 70), ("b.csv", 86):
        rows = rng.normal([mean, 0, 0, 0], [8, 1, 1, 1], (300, 4))
        rows[rng.permutation(300)[:15], 0] = -999
        pd.DataFrame(rows).add_prefix("v").to_csv(name, index=False)
    found, expected = (
        json.loads(run(f"distance a.csv b.csv --json {flags}")[1])["estimate"]["value"]
        for flags in ("", "--na_values=-999")
    )
    assert found == approx(expected, rel=0.05) and found > 0.35


def test_a_formula_without_a_value_is_no_blank(run):
    book = openpyxl.Workbook()
    for row in [["pay", "twice"], *([i, f"=2*A{i + 2}"] for i in range(9))]:
        book.active.append(row)
    book.save("c.xlsx")
    assert "the formula in B2 has no stored value" in run("test c.xlsx a.csv")[2]


MANY = np.zeros((100_000, 1), np.float32)
TOO_LARGE = {
    "num_permutations": lambda count: kms.two_sample_test(*pair(), key=KEY, num_permutations=count),
    "rank": lambda count: kms.estimate(MANY, MANY, key=KEY, rank=count),
    "num_witnesses": lambda count: kms.distance(*pair(), num_witnesses=count),
    "num_starts": lambda count: kms.Ascent(count),
    "num_steps": lambda count: kms.Ascent(num_steps=count),
    "num_directions": lambda count: kms.baselines.sliced_test(
        *pair(), key=KEY, num_directions=count
    ),
    "degree": lambda count: kms.Polynomial(degree=count),
    "window": lambda count: kms.monitor.calibrate(MANY, key=KEY, window=count),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_count_beyond_its_limit_is_refused(name):
    with pytest.raises(ValueError, match=f"{name} must be at most {LIMITS[name]:,}"):
        TOO_LARGE[name](LIMITS[name] + 1)


@pytest.mark.parametrize("function", [kms.two_sample_test, kms.distance])
def test_a_huge_rank_is_exact_on_few_rows_and_refused_on_many(function):
    assert np.isfinite(jax.tree.leaves(function(*pair(), key=KEY, rank=10**7))[0])
    with pytest.raises(ValueError, match="rank must be at most"):
        function(MANY, MANY, key=KEY, rank=10**7)


def test_the_manual_states_every_limit():
    lines = (Path(__file__).parents[3] / "docs/api.md").read_text().splitlines()
    for name, limit in LIMITS.items():
        assert any(f"`{name}`" in line and line.endswith(f"| {limit:,} |") for line in lines), name


def test_a_huge_exponent_is_no_date():
    assert read_dates(["1e999999"], "unix") == read_dates(["1e999999"], "excel") == []
