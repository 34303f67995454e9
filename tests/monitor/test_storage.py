import copy
import io
import json
import os
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from kms_jax import monitor
from kms_jax._monitor import storage
from kms_jax._tools.cli.main import main
from tests.monitor.streams import calibrate, normal, table, table_detector

STORED = Path(__file__).parent.parent / "data" / "monitors_v1"


def changing_table():
    stream = table(1, 120)
    stream.loc[55:, "load"] += 80
    return stream


@pytest.mark.slow
def test_saved_mid_stream_and_followed_in_a_new_process(tmp_path):
    detector, stream, path = table_detector(), changing_table(), tmp_path / "plant.kms"
    detector.save(path, detector.update(detector.init(), stream[:56])[0])
    expected = [own for own in detector.explain(stream) if own.row >= 56]
    command = [sys.executable, "-m", "kms_jax", "monitor", path, "-", "--json"]
    header, *lines = stream[56:].to_csv(index=False).splitlines(keepends=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        # The first alarm must come while the input is still open.
        process.stdin.write("".join([header, *lines[:20]]))
        process.stdin.flush()
        output = process.stdout.readline()
        process.stdin.write("".join(lines[20:]))
        process.stdin.close()
        *alarms, last = map(json.loads, (output + process.stdout.read()).splitlines())
    # Lines count from 1, and the header is one.
    assert [(own["row"] + 54, own["columns"]) for own in alarms] == [
        (own.row, own.columns) for own in expected
    ]
    assert (last["n_stream"], last["num_alarms"]) == (64, len(expected))
    assert len(expected) > 1


@pytest.mark.parametrize("name", ["default", "kms"])
def test_a_version_1_file_gives_its_statistics(name):
    detector, state = monitor.load(STORED / f"{name}.kms", with_state=True)
    stream = pd.read_csv(STORED / "stream.csv")
    _, trace = detector.update(state, stream[["load", "age", "shift"]])
    np.testing.assert_allclose(trace.statistic, stream[name], rtol=2e-3, atol=1e-4)
    np.testing.assert_array_equal(trace.alarm, stream[f"{name} alarm"])
    assert "load" in detector.explain(stream[["load", "age", "shift"]], state)[-1].columns


def test_a_version_2_file_gives_its_statistics():
    folder = STORED.with_name("monitors_v2")
    detector, state = monitor.load(folder / "default.kms", with_state=True)
    stream = pd.read_csv(folder / "stream.csv")
    _, trace = detector.update(state, stream.drop(columns="statistic"))
    np.testing.assert_allclose(trace.statistic, stream.statistic, rtol=2e-3, atol=1e-3)
    assert "wanders" in detector.notes[-1]


@pytest.mark.parametrize(("version", "note"), [(2, "wanders"), (3, "only counts")])
def test_each_version_keeps_its_own_way_with_counters_and_drift(version, note, tmp_path):
    folder = STORED.with_name(f"monitors_v{version}")
    stream = pd.read_csv(folder / "counters.csv")
    old, state = monitor.load(folder / "counters.kms", with_state=True)
    old.save(tmp_path / "again.kms", state)
    for detector, start in ((old, state), monitor.load(tmp_path / "again.kms", with_state=True)):
        _, trace = detector.update(start, stream[["load", "hours", "total"]])
        np.testing.assert_allclose(trace.statistic, stream.statistic, rtol=2e-3, atol=1e-3)
        np.testing.assert_array_equal(trace.alarm, stream.alarm)
        assert note in detector.notes[0]


def test_a_version_1_file_keeps_its_unit_and_its_decimal_mark(tmp_path):
    with zipfile.ZipFile(STORED / "default.kms") as source:
        members = {name: source.read(name) for name in source.namelist()}
    header = json.loads(members["monitor.json"])
    encoder = header["entries"]["encoder"]["fields"]
    encoder["decimal"], encoder["fields"][0]["fields"]["unit"] = ",", "kW"
    with zipfile.ZipFile(tmp_path / "old.kms", "w") as archive:
        for name, content in (members | {"monitor.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    monitor.load(tmp_path / "old.kms").save(tmp_path / "new.kms")
    stream = pd.read_csv(STORED / "stream.csv")[["load", "age", "shift"]].round(3)
    written = stream.assign(load=stream.load.map("{:.3f} kW".format).str.replace(".", ","))
    expected = monitor.load(STORED / "default.kms").run(stream).statistic
    for name in ("old.kms", "new.kms"):
        np.testing.assert_allclose(monitor.load(tmp_path / name).run(written).statistic, expected)


def rewritten(**changes):
    source, result = zipfile.ZipFile(STORED / "default.kms"), io.BytesIO()
    with zipfile.ZipFile(result, "w") as archive:
        archive.writestr(
            "monitor.json", json.dumps(json.loads(source.read("monitor.json")) | changes)
        )
    return result.getvalue()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-40], "cut short"),
        (lambda data: data[:300] + bytes(20) + data[320:], "damaged"),
        (lambda _: b"", "not a saved"),
        (lambda _: b"a,b\n1,2\n", "not a saved"),
        (lambda _: rewritten(format="other"), "not a saved"),
        (lambda _: rewritten(version=99), "version 99.*upgrade"),
        (lambda _: rewritten(entries={}), "damaged"),
        (lambda _: rewritten(entries={"x": {"part": "Popen"}}), "damaged"),
    ],
)
def test_a_bad_file_says_why(spoil, message, tmp_path):
    (tmp_path / "bad").write_bytes(spoil((STORED / "default.kms").read_bytes()))
    with pytest.raises(ValueError, match=message):
        monitor.load(tmp_path / "bad")


def with_array(index, array):
    source, result = zipfile.ZipFile(STORED / "default.kms"), io.BytesIO()
    with zipfile.ZipFile(result, "w") as archive:
        for name in source.namelist():
            with archive.open(name, "w") as member:
                if name == f"{index}.npy":
                    np.save(member, array(np.load(io.BytesIO(source.read(name)))))
                else:
                    member.write(source.read(name))
    return result.getvalue()


def test_arrays_of_another_shape_or_of_any_size_are_refused(tmp_path, monkeypatch):
    path, count = tmp_path / "bad", len(zipfile.ZipFile(STORED / "default.kms").namelist()) - 1
    for index in range(0, count, 3):
        path.write_bytes(with_array(index, lambda array: np.append(array, array)))
        with pytest.raises(ValueError, match="damaged"):
            monitor.load(path)
    path.write_bytes(with_array(0, lambda _: np.zeros(10**6, np.float32)))
    monkeypatch.setattr(storage, "MOST_BYTES", 10**6)
    with pytest.raises(ValueError, match="more than 1,000,000 bytes"):
        monitor.load(path)


def test_numpy_settings_load_and_a_private_file_stays_private(tmp_path):
    detector, path = calibrate(normal(0), statistic=monitor.KMS(rank=np.int64(24))), tmp_path / "m"
    path.touch(0o600)
    detector.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    expected = detector.run(normal(1, 30)).statistic
    np.testing.assert_array_equal(monitor.load(path).run(normal(1, 30)).statistic, expected)


def test_a_monitor_that_has_run_can_be_copied_and_pickled():
    expected = table_detector().run(changing_table()).statistic
    for twin in (copy.deepcopy(table_detector()), pickle.loads(pickle.dumps(table_detector()))):
        np.testing.assert_array_equal(twin.run(changing_table()).statistic, expected)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "kept"
    path.write_text("old")
    own = calibrate(normal(0), statistic=lambda x, y: abs(x.mean() - y.mean()))
    with pytest.raises(ValueError, match="function of your own"):
        own.save(path)
    monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
    with pytest.raises(OSError, match="kept"):
        table_detector().save(path)
    assert (os.listdir(tmp_path), path.read_text()) == (["kept"], "old")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table(0).to_csv("reference.csv", index=False)

    def command(line, lines=""):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(lines.encode())))
        status = main(["monitor", *line.split()])
        return status, *capsys.readouterr()

    assert command("reference.csv --window=20 --run_length=200 --save m.kms")[0] == 0
    return command


def test_the_command_goes_on_from_its_saved_state(command):
    stream, found = changing_table(), []
    for start, part in ((0, stream[:57]), (57, stream[57:])):
        part.to_csv("part.csv", index=False)
        output = json.loads(command("m.kms part.csv --save m.kms --json --plot p.svg")[1])
        found += [row - 2 + start for row in output["alarm_rows"]]
    assert found == np.flatnonzero(table_detector().run(stream).alarm).tolist()
    assert "load: median" in Path("p.svg").read_text()
    assert "--window does not apply" in command("m.kms part.csv --window=9")[2]
    assert "would overwrite" in command("reference.csv --save reference.csv")[2]


@pytest.mark.parametrize(
    ("write", "first_line"),
    [
        (lambda own: own.iloc[:, ::-1].to_csv(index=False, sep=";", lineterminator="\r\n"), 2),
        (lambda own: own.to_csv(index=False, header=False).strip(), 1),
        (lambda own: own.to_json(orient="records", lines=True), 1),
    ],
)
def test_forms_of_standard_input(command, write, first_line):
    status, output, _ = command("m.kms - --fail_on_reject", write(changing_table()))
    row = np.argmax(table_detector().run(changing_table()).alarm) + first_line
    assert status == 1
    assert output.startswith(f"Alarm at row {row}, ")
    assert "in 120 rows" in output


def test_the_command_reports_one_episode_and_accepts_it(command):
    stream = table(1, 3055)
    stream.loc[55:, "load"] += 200
    stream.to_csv("stream.csv", index=False)
    found = json.loads(command("m.kms stream.csv --accept --save new.kms --json")[1])
    lasting = [episode for episode in found["episodes"] if "load" in episode["columns"]]
    assert [(episode["began"], episode["ended"]) for episode in lasting] == [(57, None)]
    assert len(found["alarms"]) > 100
    later = table(2, 200).assign(load=lambda rows: rows.load + 200)
    assert monitor.load("new.kms").run(later).alarm.sum() <= 3
    passing = stream[:200].assign(load=stream.load[:200] - 200 * (stream.index[:200] >= 80))
    lines = command("m.kms -", passing.to_csv(index=False))[1]
    assert re.search(r"The change since about row 57 ended at about row 8\d.", lines)
    assert "--accept needs" in command("m.kms stream.csv --accept")[2]


def test_a_code_in_the_reference_does_not_blind_a_kernel(command):
    reference, stream = table(0), changing_table()
    reference.loc[7, "load"] = -9999999
    reference.to_csv("reference.csv", index=False)
    stream.to_csv("stream.csv", index=False)
    flags = "--window=20 --run_length=200 --kernel=gaussian --json"
    alarm = json.loads(command(f"reference.csv stream.csv {flags}")[1])["alarms"][-1]
    assert alarm["row"] > 57
    assert "load" in alarm["columns"]
