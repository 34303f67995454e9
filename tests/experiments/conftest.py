import gzip
import struct

import numpy as np
import pytest


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    """Tiny files of random numbers in the three official formats."""
    folder, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    for name in ("mnist", "cifar-10-batches-bin", "msrc12"):
        (folder / name).mkdir()
    labels = np.arange(120, dtype=np.uint8) % 3
    for name, content in {
        "images-idx3": struct.pack(">4I", 2051, 120, 28, 28) + rng.bytes(120 * 784),
        "labels-idx1": struct.pack(">2I", 2049, 120) + labels.tobytes(),
    }.items():
        (folder / "mnist" / f"t10k-{name}-ubyte.gz").write_bytes(gzip.compress(content))
    records = b"".join(bytes([label]) + rng.bytes(3072) for label in labels)
    (folder / "cifar-10-batches-bin" / "test_batch.bin").write_bytes(records)
    for gesture in (1, 8):
        frames = np.c_[np.arange(45), gesture + rng.random((45, 80))]
        frames[[0, 7], 1:] = 0
        np.savetxt(folder / "msrc12" / f"P1_1_{gesture}_p01.csv", frames)
    return folder
