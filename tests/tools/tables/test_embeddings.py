"""Embeddings, as people save them, are the rows that they were."""

import json

import jax.numpy as jnp
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from kms_jax._lazy import LazyModule
from kms_jax._tools.tables.embeddings import read_embeddings
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.reading.table import ReadOptions
from kms_jax._tools.tables.selection import Selection

safetensors = LazyModule("safetensors.numpy")
# Every float type holds these exactly.
ROWS = np.random.default_rng(0).integers(-60, 60, (36, 5)).astype(np.float32) / 16


def as_table(rows):
    captions = [None if i == 1 else "abc"[i % 3] for i in range(len(rows))]
    return pa.table({"caption": captions, "embedding": list(rows)})


def stream(path, rows=ROWS):
    with pa.ipc.new_stream(str(path), (table := as_table(rows)).schema) as writer:
        writer.write_table(table, max_chunksize=7)


def npy(path, rows):
    with open(path, "wb") as file:
        np.save(file, rows)


def shards(name, write, count=12):
    def save(path):
        path.mkdir()
        for other in "README.md", "_SUCCESS", ".part-0.npy":
            (path / other).touch()
        for index, rows in enumerate(np.split(ROWS, count)):
            write(path / name.format(index), rows)

    return save


def saved_data_set(path):
    shards("data-{:05}-of-00002.arrow", stream, 2)(path)
    listed = [{"filename": own.name} for own in sorted(path.glob("data-*"))]
    (path / "state.json").write_text(json.dumps({"_data_files": listed}, indent=2))
    stream(path / "cache-8f3a.arrow", -ROWS)


def word2vec(path):
    words = ['"', "#", ",", "no\xa0break", "1984", *map(str, range(31))]
    lines = (" ".join([word, *map(str, row), "\n"]) for word, row in zip(words, ROWS, strict=True))
    path.write_text("36 5\n" + "".join(lines))


def tensors(dtype):
    return lambda path, rows=ROWS: safetensors.save_file({"e": rows.astype(dtype)}, path)


FORMS = {
    "Arrow stream": stream,
    "saved data set": saved_data_set,
    "Parquet shards": shards(
        "part-{}.parquet", lambda p, z: pa.parquet.write_table(as_table(z), p)
    ),
    "npy shards": shards("img_emb_{}.npy", npy),
    "CSV shards": shards("{}.csv", lambda path, rows: np.savetxt(path, rows, delimiter=",")),
    "safetensors shards": shards("{}.safetensors", tensors(np.float32)),
    "a file for each row": shards("{}.npy", lambda path, rows: npy(path, rows[0]), len(ROWS)),
    "safetensors": tensors(np.float16),
    "safetensors in bfloat16": tensors(jnp.bfloat16),
    "npy in bfloat16": lambda path: npy(path, ROWS.astype(jnp.bfloat16)),
    "word2vec": word2vec,
}


def read(path, **options):
    return read_embeddings([read_file(str(path), ReadOptions(**options))], Selection())[0][0]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_rows_in_their_order(form, tmp_path):
    FORMS[form](tmp_path / "saved")
    np.testing.assert_array_equal(read(tmp_path / "saved").astype(float), ROWS)


def test_one_of_several_tensors_must_be_named(tmp_path):
    safetensors.save_file({"image": ROWS, "text": -ROWS}, path := tmp_path / "both")
    with pytest.raises(ValueError, match="'image', 'text' with --array"):
        read(path)
    np.testing.assert_array_equal(read(path, array="text"), -ROWS)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="damaged safetensors"):
        read(path)


def test_the_statistics_of_fid_are_refused_as_such(tmp_path):
    np.savez(path := tmp_path / "stats.npz", mu=ROWS.mean(axis=0), sigma=np.cov(ROWS.T))
    for array in None, "sigma":
        with pytest.raises(ValueError, match="FID's statistics"):
            read(path, array=array)


@pytest.mark.parametrize(
    ("widths", "message"),
    [
        ({"train-0.npy": 5, "test-0.npy": 5}, "no parts of one table"),
        ({"0.npy": 5, "1.npy": 4}, "1.npy has other columns"),
        ({"train/0.npy": 5, "test/0.npy": 5}, "its folders: 'test', 'train'"),
    ],
)
def test_a_folder_that_is_no_one_table(widths, message, tmp_path):
    for name, width in widths.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        npy(tmp_path / name, ROWS[:, :width])
    with pytest.raises(ValueError, match=message):
        read(tmp_path)
