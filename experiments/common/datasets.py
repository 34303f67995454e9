"""Loads MNIST, CIFAR-10 and MSRC-12 from their official formats.

MNIST is by LeCun, Cortes and Burges, CIFAR-10 by Krizhevsky, and MSRC-12 by Fothergill et al.
Each loader takes all the splits that the folder has.
"""

import dataclasses
import functools
import gzip
import math
import re
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.common import downloads
from experiments.common.downloads import DataError

THROW, LIFT = 8, 1
CONTROL = "non-targeting"
_CIFAR_RECORD = 1 + 3 * 32 * 32
_MSRC_NAME = re.compile(r"P\d+_\d+_(\d+)A?_p(\d+)\.csv")
_MSRC_COLUMNS = 1 + 20 * 4


class Images(NamedTuple):
    # [n, d] between 0 and 1.
    pixels: np.ndarray
    labels: np.ndarray


class Screen(NamedTuple):
    # [cells, 30] principal components of the log counts per 10,000.
    cells: np.ndarray
    guides: np.ndarray
    targets: np.ndarray


def principal_components(rows: np.ndarray, count: int) -> np.ndarray:
    centred = rows - rows.mean(axis=0, dtype=np.float64)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return (centred @ axes[:, :count]).astype(np.float32)


def _damaged(path: Path, cause: object) -> DataError:
    return DataError(
        f"{path} is damaged or cut short ({cause}). Delete its folder and pass --download."
    )


def _read_idx(path: Path, num_axes: int) -> np.ndarray:
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if path.suffix == ".gz" else content
    except (OSError, EOFError, zlib.error) as error:
        raise _damaged(path, error) from None
    start = 4 + 4 * num_axes
    if len(content) < start or content[:4] != bytes([0, 0, 8, num_axes]):
        raise _damaged(path, "not an IDX file")
    shape = np.frombuffer(content, ">u4", num_axes, 4).tolist()
    if len(content) - start != math.prod(shape):
        raise _damaged(path, f"it should hold {shape} values")
    return np.frombuffer(content, np.uint8, offset=start).reshape(shape)


@dataclasses.dataclass(frozen=True)
class Store:
    """The data sets under one folder, each read once."""

    folder: Path
    download: bool = False

    def _files(self, name: str, *patterns: str) -> list[Path]:
        def find() -> list[Path]:
            return sorted(path for pattern in patterns for path in self.folder.glob(pattern))

        if self.download and not find():
            downloads.fetch(downloads.SOURCES[name], self.folder / name)
        if not (found := find()):
            raise DataError(
                f"There is no {self.folder / patterns[0]}. Pass --download to fetch it, or point "
                "--data_dir at the folder that has it."
            )
        return found

    @functools.cached_property
    def mnist(self) -> Images:
        paths = self._files("mnist", "mnist/*-images-idx3-ubyte.gz", "mnist/*-images-idx3-ubyte")
        pixels, labels = [], []
        # A split may be there both packed and unpacked.
        for path in {path.name.removesuffix(".gz"): path for path in paths}.values():
            label_path = path.with_name(path.name.replace("images-idx3", "labels-idx1"))
            pixels.append(_read_idx(path, 3).reshape(-1, 28 * 28))
            labels.append(_read_idx(label_path, 1))
            if len(pixels[-1]) != len(labels[-1]):
                raise _damaged(label_path, "it has not one label for each image")
        return Images(np.concatenate(pixels) / np.float32(255), np.concatenate(labels))

    @functools.cached_property
    def cifar10(self) -> Images:
        batches = []
        for path in self._files("cifar-10-batches-bin", "cifar-10-batches-bin/*_batch*.bin"):
            content = np.fromfile(path, np.uint8)
            if (
                not len(content)
                or len(content) % _CIFAR_RECORD
                or content[::_CIFAR_RECORD].max() > 9
            ):
                raise _damaged(path, "not a whole number of labelled images")
            batches.append(content.reshape(-1, _CIFAR_RECORD))
        records = np.concatenate(batches)
        return Images(records[:, 1:] / np.float32(255), records[:, 0])

    def plant(self, fault: int) -> np.ndarray:
        """[960, 52] a run of the Tennessee Eastman plant. Faults start at row 160; 0 is none."""
        name = f"tep/d{fault:02d}_te.dat"
        paths = [path for end in ("", ".gz") if (path := self.folder / (name + end)).exists()]
        if not paths:
            raise DataError(
                f"There is no {self.folder / name}. It is one of the Tennessee Eastman runs of "
                "Russell, Chiang and Braatz, which --download does not fetch."
            )
        try:
            return np.loadtxt(paths[0], ndmin=2)
        except (ValueError, OSError, EOFError) as error:
            raise DataError(f"{paths[0]} is damaged or cut short ({error}).") from None

    def rig(self, name: str) -> pd.DataFrame:
        """A run of the water rig SKAB (Katser and Kozitsin), such as `valve1/0`, by its time."""
        paths = [
            p for end in ("csv", "csv.gz") if (p := self.folder / f"skab/{name}.{end}").exists()
        ]
        if not paths:
            raise DataError(
                f"There is no {self.folder}/skab/{name}.csv. It is a run of SKAB by Katser and "
                "Kozitsin, which --download does not fetch."
            )
        try:
            return pd.read_csv(paths[0], sep=";", index_col="datetime")
        except (ValueError, OSError, EOFError) as error:
            raise DataError(f"{paths[0]} is damaged or cut short ({error}).") from None

    def proteins(self, condition: str) -> np.ndarray:
        """[cells, 11] the flow cytometry of Sachs et al. (2005) under one condition."""
        path = self.folder / "cells" / "sachs2005.csv.gz"
        if not path.exists():
            raise DataError(
                f"There is no {path}. It is the table of Sachs et al. (2005) with a column "
                "`condition`, which --download does not fetch."
            )
        try:
            return pd.read_csv(path).set_index("condition").loc[condition].to_numpy(float)
        except (ValueError, KeyError, OSError, EOFError) as error:
            raise DataError(f"{path} is damaged or cut short ({error}).") from None

    @functools.cached_property
    def screen(self) -> Screen:
        """The CRISPR screen of Papalexi et al. (2021)."""
        path = self.folder / "cells" / "papalexi2021.npz"
        if not path.exists():
            raise DataError(
                f"There is no {path}. It is the screen of Papalexi et al. (2021), with the arrays "
                "`counts`, `n_umis`, `guide` and `target`, which --download does not fetch."
            )
        try:
            with np.load(path) as arrays:
                levels = np.log1p(1e4 * arrays["counts"] / arrays["n_umis"][:, None])
                return Screen(principal_components(levels, 30), arrays["guide"], arrays["target"])
        except (ValueError, KeyError, OSError, EOFError, zipfile.BadZipFile) as error:
            raise DataError(f"{path} is damaged or cut short ({error}).") from None

    def gesture(self, person: int, gesture: int) -> np.ndarray:
        """[frames, 80] a person's recordings of a gesture, without frames that lack a skeleton."""
        frames = []
        for path in self._files(
            "msrc12", "msrc12/P*.csv", "MicrosoftGestureDataset-RC/data/P*.csv"
        ):
            name = _MSRC_NAME.fullmatch(path.name)
            if not name or (int(name[1]), int(name[2])) != (gesture, person):
                continue
            try:
                table = np.loadtxt(path, ndmin=2)
            except ValueError as error:
                raise _damaged(path, error) from None
            if table.shape[1] != _MSRC_COLUMNS:
                raise _damaged(path, f"{table.shape[1]} columns, not {_MSRC_COLUMNS}")
            frames.append(table[table[:, 1:].any(axis=1), 1:].astype(np.float32))
        if not frames:
            raise DataError(
                f"{self.folder / 'msrc12'} has no recording of gesture {gesture} by person "
                f"{person}. Delete that folder and pass --download."
            )
        return np.concatenate(frames)
