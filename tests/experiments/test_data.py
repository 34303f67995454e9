import functools
import gzip
import hashlib
import http.server
import shutil
import threading

import numpy as np
import pytest

from experiments.common import downloads, problems
from experiments.common.datasets import THROW, Store
from experiments.common.downloads import DataError, Source

LOADERS = {
    "mnist": lambda store: store.mnist.pixels,
    "cifar-10-batches-bin": lambda store: store.cifar10.pixels,
    "msrc12": lambda store: store.gesture(1, THROW),
}


def test_formats(data_dir):
    shapes = [load(Store(data_dir)).shape for load in LOADERS.values()]
    assert shapes == [(120, 784), (120, 3072), (43, 80)]
    assert Store(data_dir).cifar10.labels[:4].tolist() == [0, 1, 2, 0]


@pytest.mark.parametrize("name", LOADERS)
def test_missing_and_truncated_data_say_what_to_do(name, data_dir, tmp_path):
    with pytest.raises(DataError, match="Pass --download"):
        LOADERS[name](Store(tmp_path))
    for path in shutil.copytree(data_dir / name, tmp_path / name).iterdir():
        path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match=r"cut short.*--download"):
        LOADERS[name](Store(tmp_path))


def test_the_samples_of_a_trial_share_no_image(data_dir):
    x, y = problems.abundance(Store(data_dir).mnist, share=0.3)(np.random.default_rng(0), 35)
    assert len(np.unique(np.vstack([x, y]), axis=0)) == 70


@pytest.fixture
def sources(data_dir, tmp_path, monkeypatch):
    """Serves the tiny files on loopback, in place of every official source."""
    served = shutil.copytree(data_dir / "mnist", tmp_path / "served")
    shutil.make_archive(served / "cifar", "gztar", data_dir, "cifar-10-batches-bin")
    shutil.make_archive(served / "gestures", "zip", data_dir, "msrc12")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        cifar_md5 = hashlib.md5((served / "cifar.tar.gz").read_bytes()).hexdigest()
        local = {
            "mnist": [
                Source(
                    f"{url}/{path.name}",
                    hashlib.md5(gzip.decompress(path.read_bytes())).hexdigest(),
                    True,
                )
                for path in served.glob("t10k*")
            ],
            "cifar-10-batches-bin": [
                downloads.SOURCES["cifar-10-batches-bin"][0]._replace(
                    url=f"{url}/cifar.tar.gz", md5=cifar_md5
                )
            ],
            "msrc12": [downloads.SOURCES["msrc12"][0]._replace(url=f"{url}/gestures.zip")],
        }
        monkeypatch.setattr(downloads, "SOURCES", local)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield local
        server.shutdown()


@pytest.mark.parametrize("name", LOADERS)
def test_download(name, sources, data_dir, tmp_path):
    fetched = LOADERS[name](Store(tmp_path / "data", download=True))
    np.testing.assert_array_equal(fetched, LOADERS[name](Store(data_dir)))


@pytest.mark.parametrize("name", ["mnist", "cifar-10-batches-bin"])
def test_a_wrong_checksum_leaves_nothing_behind(name, sources, tmp_path):
    sources[name][-1] = sources[name][-1]._replace(md5="0" * 32)
    with pytest.raises(DataError, match="MD5 hash"):
        LOADERS[name](Store(tmp_path / "data", download=True))
    assert not (tmp_path / "data").exists()
