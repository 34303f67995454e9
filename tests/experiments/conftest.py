import dataclasses
import gzip
import importlib
import struct

import numpy as np
import pandas as pd
import pytest
from absl import flags
from absl.testing import flagsaver
from matplotlib.figure import Figure
from scipy.ndimage import zoom
from sklearn.datasets import load_digits

from experiments.common import harness


def write_mnist(folder, pixels, labels):
    (folder / "mnist").mkdir()
    for name, content in {
        "images-idx3": struct.pack(">4I", 2051, len(labels), 28, 28) + pixels,
        "labels-idx1": struct.pack(">2I", 2049, len(labels)) + labels.tobytes(),
    }.items():
        (folder / "mnist" / f"t10k-{name}-ubyte.gz").write_bytes(gzip.compress(content))


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    """Tiny files of random numbers in the three official formats."""
    folder, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    for name in ("cifar-10-batches-bin", "msrc12"):
        (folder / name).mkdir()
    labels = np.arange(120, dtype=np.uint8) % 3
    write_mnist(folder, rng.bytes(120 * 784), labels)
    records = b"".join(bytes([label]) + rng.bytes(3072) for label in labels)
    (folder / "cifar-10-batches-bin" / "test_batch.bin").write_bytes(records)
    for gesture in (1, 8):
        frames = np.c_[np.arange(45), gesture + rng.random((45, 80))]
        frames[[0, 7], 1:] = 0
        np.savetxt(folder / "msrc12" / f"P1_1_{gesture}_p01.csv", frames)
    return folder


@pytest.fixture(scope="session")
def digits_dir(tmp_path_factory):
    """400 of scikit-learn's digits as MNIST files, for facts that need images with structure."""
    folder, digits = tmp_path_factory.mktemp("digits"), load_digits()
    pixels = zoom(digits.images[:400] * 255 / 16, (1, 3.5, 3.5), order=1).astype(np.uint8)
    write_mnist(folder, pixels.tobytes(), digits.target[:400].astype(np.uint8))
    return folder


@pytest.fixture
def execute(data_dir, tmp_path):
    def execute(experiment, *arguments):
        common = "--preset=smoke", f"--data_dir={data_dir}", f"--output_dir={tmp_path}"
        with flagsaver.flagsaver():
            flags.FLAGS(["test", *common, *arguments])
            harness._execute(experiment)
        return tmp_path / experiment.name

    return execute


def read_table(path):
    options = {"keep_default_na": False, "na_values": [""]}
    if path.suffix == ".csv":
        return pd.read_csv(path, **options)
    options |= {"sep": r"\s*\|\s*", "engine": "python", "skiprows": [1]}
    return pd.read_csv(path, **options).iloc[:, 1:-1]


@pytest.fixture
def outputs(execute):
    """Runs a binary at its smallest preset, and returns its tables and figures by file name."""

    def outputs(name, *arguments, **settings):
        experiment, drawn = importlib.import_module(f"experiments.{name}").EXPERIMENT, {}

        def draw(tables):
            drawn.update(experiment.draw(tables))
            return drawn

        changes = (f"--set={key}={value!r}" for key, value in settings.items())
        folder = execute(dataclasses.replace(experiment, draw=draw), *arguments, *changes)
        numbers, shown = (
            {path.name: read_table(path) for path in folder.glob(kind)}
            for kind in ("*.csv", "*.md")
        )
        assert numbers and shown
        assert all(np.isfinite(t.select_dtypes("number")).all(axis=None) for t in numbers.values())
        figures = {name: output for name, output in drawn.items() if isinstance(output, Figure)}
        for kind in ("*.png", "*.pdf"):
            assert {path.stem for path in folder.glob(kind)} == set(figures)
        return numbers | shown | {f"{name}.png": figure for name, figure in figures.items()}

    return outputs


@pytest.fixture
def timed_results(monkeypatch):
    """What each timed call returned. In place of a clock, call `k` takes `60 / k` seconds."""
    results = []

    def timed(function):
        results.append(function())
        return results[-1], 60 / len(results)

    monkeypatch.setattr(harness, "timed", timed)
    return results
