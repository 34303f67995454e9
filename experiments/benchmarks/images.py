"""Which measures rank damaged digits behind real ones, when the sets differ in size?

All see the hidden features of one small classifier, trained on digits that are in no set.
"""

import functools
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from sklearn.metrics.pairwise import euclidean_distances, polynomial_kernel

import kms_jax as kms
from experiments.common import networks
from experiments.common.datasets import Images
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run
from experiments.common.judges import frechet_distance, unbiased_mmd

_TRAINING_SHARE, _JUNK_SHARE, _DROPPED, _BLUR = 0.4, 0.03, 1, 0.7
_REAL = "real"
_SETS = _REAL, "dropped digit", "3% junk", "blur"
_MEASURES = ["estimate", "distance", "FID", "KID", "energy"]


@functools.cache
def _classifier(run: Run) -> tuple[networks.Layers, Images]:
    """The classifier, and the digits that it has not seen."""
    pixels, labels = run.data.mnist
    order = run.rng("split").permutation(len(labels))
    training, rest = np.split(order, [int(_TRAINING_SHARE * len(labels))])
    layers = networks.train_classifier(run, Images(pixels[training], labels[training]))
    return layers, Images(pixels[rest], labels[rest])


@functools.cache
def digit_features(run: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features of the digits that the classifier has not seen, their labels, and of noise."""
    layers, (pixels, labels) = _classifier(run)
    noise = run.rng("noise").random(pixels.shape, np.float32)
    digits, junk = (np.asarray(networks.classify(layers, own)[0]) for own in (pixels, noise))
    return digits, labels, junk


def _draw_set(name: str, source: Images, rng: np.random.Generator, n: int) -> np.ndarray:
    kept = source.labels != (_DROPPED if name == "dropped digit" else -1)
    pixels = rng.permutation(source.pixels[kept])[:n]
    if name == "3% junk":
        is_junk = rng.random((len(pixels), 1)) < _JUNK_SHARE
        return np.where(is_junk, rng.random(pixels.shape, np.float32), pixels)
    if name == "blur":
        return gaussian_filter(pixels.reshape(-1, 28, 28), _BLUR, axes=(1, 2)).reshape(pixels.shape)
    return pixels


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    (layers, digits), rng = _classifier(run), run.rng(cell)
    chosen, rest = np.split(rng.permutation(len(digits.labels)), [run["reference"]])
    source = Images(digits.pixels[rest], digits.labels[rest])
    y = np.asarray(networks.classify(layers, digits.pixels[chosen])[0], float)
    kernel = kms.Gaussian(float(np.median(euclidean_distances(y))))
    among_y = polynomial_kernel(y), euclidean_distances(y)
    for n in run["sizes"]:
        for name in _SETS:
            x = np.asarray(networks.classify(layers, _draw_set(name, source, rng, n))[0], float)
            yield {
                "set": name,
                "n": n,
                "estimate": kms.estimate(x, y, key=run.key(cell, name, n), kernel=kernel).value,
                "distance": kms.distance(x, y, kernel=kernel).value,
                "FID": frechet_distance(x, y),
                "KID": unbiased_mmd(polynomial_kernel(x), among_y[0], polynomial_kernel(x, y)),
                "energy": -unbiased_mmd(
                    euclidean_distances(x), among_y[1], euclidean_distances(x, y)
                ),
            }


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    results = tables["results"]
    real, damaged = results[results.set == _REAL], results[results.set != _REAL]
    pairs = damaged.merge(real, on="trial", suffixes=("", "_real")).query("n != n_real")
    behind = pairs.assign(**{name: pairs[name] > pairs[f"{name}_real"] for name in _MEASURES})
    return {
        name: rows.groupby(["set", "n"])[_MEASURES].mean().reset_index()
        for name, rows in (("means", results), ("behind", behind))
    }


EXPERIMENT = Experiment(
    "benchmark_images",
    {
        "paper": {
            "sizes": [100, 500, 2000],
            "reference": 2000,
            "trials": 40,
            "classifier_epochs": 10,
        },
        "quick": {"sizes": [100, 500], "reference": 500, "trials": 3},
        "smoke": {"sizes": [20, 25], "reference": 30, "trials": 1, "classifier_epochs": 1},
    },
    lambda run: [{"trial": trial} for trial in range(run["trials"])],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
