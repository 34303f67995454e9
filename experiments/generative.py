"""Trains a generator of MNIST digits under each divergence, and scores it by FID."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

from experiments.common import networks, style
from experiments.common.datasets import Images
from experiments.common.harness import Cell, Experiment, Outputs, Row, Run
from experiments.common.judges import frechet_distance
from experiments.common.methods import LOSS_SETTINGS, LOSSES, SEVERAL

_GRID_SIDE = 6
_NEAREST = "nearest training images"
# An image is a copy if its nearest training image is three times nearer than the next.
_COPY_RATIO, _CHECKED_IMAGES = 3, 1000


@functools.cache
def _scorer(run: Run) -> tuple[Callable[[Any], float], Row]:
    """FID against the real images, and how good its classifier is on a held-out tenth."""
    pixels, labels = run.data.mnist
    held_out, training = np.split(run.rng("split").permutation(len(labels)), [len(labels) // 10])
    classifier = networks.train_classifier(run, Images(pixels[training], labels[training]))
    real = np.asarray(networks.classify(classifier, pixels[training][: run["scored_images"]])[0])

    def score(images: Any) -> float:
        return frechet_distance(np.asarray(networks.classify(classifier, images)[0]), real)

    guesses = networks.classify(classifier, pixels[held_out])[1].argmax(axis=1)
    return score, {
        "accuracy": np.mean(guesses == labels[held_out]),
        "real_fid": score(pixels[held_out]),
    }


def _compute(run: Run, cell: Cell) -> Iterable[Row]:
    score, quality = _scorer(run)
    epochs = networks.generator_epochs(run, cell["method"], cell["trial"])
    generator = next(itertools.islice(epochs, run["epochs"] - 1, None))
    images = np.asarray(networks.generate(generator, run.key("samples"), run["scored_images"]))
    pixels = run.data.mnist.pixels
    neighbours = NearestNeighbors().fit(pixels)
    gaps, nearest = neighbours.kneighbors(images[:_CHECKED_IMAGES], 2)
    # A real image's nearest neighbour is itself.
    real_gaps = neighbours.kneighbors(pixels[:_CHECKED_IMAGES], 2)[0][:, 1]
    yield quality | {
        "fid": score(images),
        "copies": np.mean(_COPY_RATIO * gaps[:, 0] < gaps[:, 1]),
        "nearest_over_real": np.median(gaps[:, 0]) / np.median(real_gaps),
    }
    shown = {cell["method"]: images} | (
        {_NEAREST: pixels[nearest[:, 0]]} if cell["method"] == SEVERAL else {}
    )
    for name, tiles in shown.items() if cell["trial"] == 0 else ():
        for image in tiles[: _GRID_SIDE**2]:
            levels = {f"pixel_{i}": round(255 * float(value)) for i, value in enumerate(image)}
            yield {"table": "images", "method": name} | levels


def _draw(tables: Mapping[str, pd.DataFrame]) -> Outputs:
    results = tables["results"]
    scores = results.groupby("method", sort=False).fid.agg(["mean", "sem"])
    # Folders from before the check for copies lack its columns.
    checks = results.columns.intersection(["copies", "nearest_over_real"])
    scores = scores.join(results.groupby("method")[list(checks)].mean())
    first = results[results.trial == 0].set_index("method").fid
    figure, axes = style.grid(-(-tables["images"].method.nunique() // 3), 3, width=2.4, height=2.4)
    for panel in axes:
        panel.set_axis_off()
    for panel, (method, images) in zip(
        axes, tables["images"].groupby("method", sort=False), strict=False
    ):
        tiles = images.filter(like="pixel_").to_numpy().reshape(_GRID_SIDE, _GRID_SIDE, 28, 28)
        panel.imshow(
            tiles.swapaxes(1, 2).reshape(28 * _GRID_SIDE, -1), cmap="gray", vmin=0, vmax=255
        )
        panel.set_title(f"{method}: FID {first[method]:.0f}" if method in first else str(method))
    return {
        "samples": figure,
        "fid": scores.reset_index(),
        "classifier": results[["accuracy", "real_fid"]].head(1),
    }


EXPERIMENT = Experiment(
    "generative",
    {
        "paper": {
            "methods": LOSSES,
            "epochs": 30,
            "batch_size": 200,
            "trials": 3,
            "classifier_epochs": 5,
            "scored_images": 5000,
        }
        | LOSS_SETTINGS,
        "quick": {"epochs": 2, "trials": 1, "classifier_epochs": 1, "scored_images": 1000},
        "smoke": {"methods": [SEVERAL], "witnesses": 2, "epochs": 1, "scored_images": 40},
    },
    lambda run: [
        {"trial": trial, "method": method}
        for trial in range(run["trials"])
        for method in run["methods"]
    ],
    _compute,
    _draw,
)

if __name__ == "__main__":
    EXPERIMENT.main()
