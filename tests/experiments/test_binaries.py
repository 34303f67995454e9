"""The harness of the binaries. test_figures.py and test_benchmarks.py check their numbers."""

import dataclasses
import importlib
import json
import multiprocessing
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import experiments
from experiments import fit_generator, time_quality
from experiments.common import harness, judges, processes
from tests.helpers import approx

FOLDER = Path(experiments.__file__).parent
STORED = Path(__file__).parent.parent / "data" / "experiments_v1"


def test_every_binary_has_a_test_of_its_numbers():
    binaries = {
        ".".join(path.relative_to(FOLDER).with_suffix("").parts)
        for path in FOLDER.rglob("*.py")
        if "EXPERIMENT = " in path.read_text()
    }
    tests = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    # The device report has empty cells, which `outputs` refuses.
    tested = {*re.findall(r'= outputs\(\s*"([\w.]+)"', tests)}
    assert binaries == tested | {
        f"benchmarks.{name}" for name in re.findall(r"execute\((device)\.", tests)
    }


@pytest.mark.parametrize("stored", sorted(STORED.iterdir()), ids=lambda path: path.name)
def test_a_version_1_folder_is_drawn_as_it_was(stored, execute, tmp_path):
    shutil.copytree(stored, tmp_path / stored.name, ignore=shutil.ignore_patterns("*.md"))
    name = stored.name.replace("benchmark_", "benchmarks.")
    folder = execute(importlib.import_module(f"experiments.{name}").EXPERIMENT, "--plot_only")

    def cells(path):
        return set(path.read_text().replace("-0 ", "0 ").split("|"))

    assert list(stored.glob("*.md"))
    assert all(cells(path) <= cells(folder / path.name) for path in stored.glob("*.md"))


def test_resume_redraw_and_other_flags(execute):
    computed = []

    def compute(run, cell):
        computed.append(cell["i"])
        if len(computed) == 2:
            raise KeyboardInterrupt
        yield {"value": run.rng(cell).random()}

    presets = {"paper": {"count": 3}, "quick": {}, "smoke": {}}
    experiment = harness.Experiment(
        "made_up", presets, lambda run: [{"i": i} for i in range(run["count"])], compute, dict
    )
    with pytest.raises(KeyboardInterrupt):
        execute(experiment)
    folder = execute(experiment)
    assert computed == [0, 1, 1, 2]
    resumed = (folder / "results.csv").read_text()
    assert json.loads((folder / "run.json").read_text())["flags"]["count"] == 3

    (folder / "results.md").unlink()
    execute(dataclasses.replace(experiment, compute=None), "--plot_only")
    assert (folder / "results.md").exists()
    for other in ("--seed=1", "--set=count=2"):
        with pytest.raises(harness.UsageError, match="other flags"):
            execute(experiment, other)
    execute(experiment, "--overwrite")
    assert (len(computed), (folder / "results.csv").read_text()) == (7, resumed)


@pytest.mark.slow
def test_sharded_trials_give_the_same_numbers(execute):
    from experiments.convergence import EXPERIMENT

    settings = "--set=sizes=[6, 8]", "--overwrite"
    plain, sharded = (
        pd.read_csv(execute(EXPERIMENT, *settings, flag) / "results.csv")
        for flag in ("--noshard", "--shard")
    )
    np.testing.assert_allclose(sharded.value, plain.value, rtol=1e-3)


def test_a_solver_over_its_budget_is_stopped():
    ours, theirs = multiprocessing.Pipe()
    for message in ("started", "finished", {"seconds": 1}, "started"):
        theirs.send(message)
    assert time_quality._await_trial(ours, 0.01) == {"seconds": 1}
    assert time_quality._await_trial(ours, 0.01) is None
    # This worker would wait for ever.
    with processes.worker(type(ours).recv):
        assert multiprocessing.active_children()
    assert not multiprocessing.active_children()


def test_a_new_process_does_not_count_its_parents_memory():
    ballast = np.ones(2**26)
    assert 0.004 < processes.in_new_process(processes.peak_gib) < ballast.nbytes / 2**30
    assert processes.peak_gib() > ballast.nbytes / 2**30


def test_missing_data_is_one_line(tmp_path):
    command = [
        sys.executable,
        "-m",
        "experiments.rank_reduction",
        f"--data_dir={tmp_path}",
        f"--output_dir={tmp_path}",
    ]
    result = subprocess.run(command, capture_output=True, text=True, cwd=FOLDER.parent)
    assert result.returncode == 2
    assert "--download" in result.stderr
    assert "Traceback" not in result.stderr


def test_frechet_distance_of_a_moved_and_scaled_sample():
    rows = np.random.default_rng(0).normal(size=(50, 3))
    rows -= rows.mean(axis=0)
    assert judges.frechet_distance(rows, 3 * rows + 1) == approx(3 + 4 * np.trace(np.cov(rows.T)))


@pytest.mark.slow
def test_the_example_generator_learns():
    for before, after in fit_generator.train(300).values():
        assert after < before / 2
