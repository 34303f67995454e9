"""The official sources of the data sets, and how to fetch them."""

import gzip
import hashlib
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from kms_jax.files import write_atomically


class DataError(Exception):
    """A data set is missing or damaged. The message says what to do."""


class Source(NamedTuple):
    url: str
    # None where no checksum is published.
    md5: str | None
    # Mirrors compress MNIST differently, so its checksums are of the unpacked files.
    md5_of_unpacked: bool = False
    # For an archive, the names of the files to keep.
    members: str | None = None


_MNIST = "https://storage.googleapis.com/cvdf-datasets/mnist"
SOURCES = {
    "mnist": [
        Source(f"{_MNIST}/train-images-idx3-ubyte.gz", "6bbc9ace898e44ae57da46a324031adb", True),
        Source(f"{_MNIST}/train-labels-idx1-ubyte.gz", "a25bea736e30d166cdddb491f175f624", True),
        Source(f"{_MNIST}/t10k-images-idx3-ubyte.gz", "2646ac647ad5339dbf082846283269ea", True),
        Source(f"{_MNIST}/t10k-labels-idx1-ubyte.gz", "27ae3e4e09519cfbb04c329615203637", True),
    ],
    "cifar-10-batches-bin": [
        Source(
            "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
            "c32a1d4ab5d03f1284b67883e8d87530",
            members=r"\w+\.bin",
        )
    ],
    "msrc12": [
        Source(
            "https://download.microsoft.com/download/A/D/F/ADFCE572-617F-4FD0-A822-AF6F05CBE61F/"
            "MicrosoftGestureDataset.zip",
            None,
            members=r"P\w+\.csv",
        )
    ],
}


def _unpack(archive: Path, pattern: str) -> Iterator[tuple[str, bytes]]:
    """The wanted files under their bare names, so that none can land outside the folder."""
    if zipfile.is_zipfile(archive):
        with zipfile.ZipFile(archive) as zipped:
            for path in zipped.namelist():
                if re.fullmatch(pattern, name := PurePosixPath(path).name):
                    yield name, zipped.read(path)
        return
    with tarfile.open(archive) as tarred:
        for member in tarred:
            name = PurePosixPath(member.name).name
            if member.isfile() and re.fullmatch(pattern, name):
                yield name, tarred.extractfile(member).read()  # type: ignore[union-attr]


def fetch(sources: list[Source], folder: Path) -> None:
    """Downloads and checks every source, and only then puts its files into the folder."""
    import pooch

    files: dict[str, bytes] = {}
    for source in sources:
        packed_md5 = f"md5:{source.md5}" if source.md5 and not source.md5_of_unpacked else None
        name = source.url.rsplit("/", 1)[1]
        try:
            with tempfile.TemporaryDirectory() as scratch:
                path = Path(pooch.retrieve(source.url, packed_md5, name, scratch))
                if source.md5_of_unpacked:
                    found = hashlib.md5(gzip.decompress(path.read_bytes())).hexdigest()
                    if found != source.md5:
                        raise ValueError(f"its MD5 hash is {found}, not {source.md5}")
                files |= (
                    _unpack(path, source.members) if source.members else [(name, path.read_bytes())]
                )
        except (
            OSError,
            EOFError,
            ValueError,
            zlib.error,
            tarfile.TarError,
            zipfile.BadZipFile,
        ) as error:
            raise DataError(
                f"Could not fetch {source.url}: {error} Try again, or put its files in {folder}."
            ) from None
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        write_atomically(folder / name, content)
