"""Writes the two files that `make demo` compares: malignant and benign breast tumours.

The table is the Wisconsin Diagnostic Breast Cancer data of Wolberg, Street and Mangasarian, which
ships inside scikit-learn.
"""

from pathlib import Path

import numpy as np
from absl import app, flags
from sklearn import datasets

_OUTPUT_DIR = flags.DEFINE_string("output_dir", "out/demo", "Where the files go.")


def main(_: list[str]) -> None:
    folder = Path(_OUTPUT_DIR.value)
    folder.mkdir(parents=True, exist_ok=True)
    table = datasets.load_breast_cancer()
    header = ",".join(table.feature_names)
    for label, name in enumerate(table.target_names):
        rows = table.data[table.target == label]
        np.savetxt(folder / f"{name}.csv", rows, "%g", ",", header=header, comments="")


if __name__ == "__main__":
    app.run(main)
