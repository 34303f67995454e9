"""Writes the files that `make demo` compares.

They hold the Wisconsin Diagnostic Breast Cancer data of Wolberg, Street and Mangasarian, which
ships inside scikit-learn: its malignant and its benign rows as they are, and two random halves with
made-up faults in the second.
"""

from pathlib import Path

import numpy as np
from absl import app, flags
from sklearn import datasets

_OUTPUT_DIR = flags.DEFINE_string("output_dir", "out/demo", "Where the files go.")


def main(_: list[str]) -> None:
    folder, data = Path(_OUTPUT_DIR.value), datasets.load_breast_cancer(as_frame=True)
    table = data.data.filter(like="mean").assign(diagnosis=data.target_names[data.target])
    table = table.sample(frac=1, random_state=0)
    before, after = table[: len(table) // 2], table[len(table) // 2 :].copy()
    luck = np.random.default_rng(0).random((3, len(after)))
    after.loc[luck[0] < 0.1, "mean texture"] = np.nan
    after.loc[luck[1] < 0.06, "mean smoothness"] *= 100
    after.loc[luck[2] < 0.08, "diagnosis"] = "pending"
    folder.mkdir(parents=True, exist_ok=True)
    for label, name in enumerate(data.target_names):
        data.data[data.target == label].to_csv(folder / f"{name}.csv", index=False)
    before.to_csv(folder / "before.csv", index=False, float_format="%g")
    after.to_csv(folder / "after.csv", index=False, float_format="%g")


if __name__ == "__main__":
    app.run(main)
