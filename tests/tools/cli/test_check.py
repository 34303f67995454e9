import json
import threading

import pytest

import kms_jax as kms
from kms_jax._tools.cli.check_jobs import JOBS, Measure
from kms_jax._tools.cli.main import main
from tests.devices.imitation import as_on


def check(capsys, *flags):
    status = main(["check", *flags])
    return status, capsys.readouterr().out


@pytest.mark.slow
def test_every_job_passes_on_a_cpu(capsys):
    status, text = check(capsys, "--json")
    found = json.loads(text)
    assert (status, found["passed"]) == (0, True), text
    assert [job["name"] for job in found["jobs"]] == list(JOBS)


def test_it_finds_an_inexact_device(capsys):
    status, text = check(capsys, "--jobs=kernels")
    assert (status, text.splitlines()[-1]) == (0, "All jobs passed.")
    with as_on("cpu", with_errors_of="tpu"):
        status, text = check(capsys, "--jobs=kernels")
    assert (status, text.splitlines()[-1]) == (1, "These jobs missed: kernels.")
    assert "MISS error of Gaussian" in text


def test_it_finds_a_liberal_test_and_goes_on_after_a_crash(capsys, monkeypatch):
    def crash(*_, **__):
        raise RuntimeError("out of memory")

    monkeypatch.setattr(kms, "certify", crash)
    always = kms.TwoSampleResult(0, 0.01, True, 0, None)
    monkeypatch.setattr(kms, "two_sample_test", lambda *_, **__: always)
    status, text = check(capsys, "--jobs=certify,split")
    assert status == 1
    assert "certify: MISS, RuntimeError: out of memory" in text
    assert "MISS level at 0.05" in text


def test_json_has_each_job_before_the_run_is_cut_short(capsys, monkeypatch):
    def cut_short(*_):
        raise KeyboardInterrupt

    monkeypatch.setitem(JOBS, "certify", cut_short)
    with pytest.raises(KeyboardInterrupt):
        main(["check", "--json", "--jobs=kernels,certify"])
    job = json.loads(capsys.readouterr().out.splitlines()[1].rstrip(","))
    assert (job["name"], job["passed"]) == ("kernels", True)


def test_an_accelerators_jobs_run_side_by_side(capsys, monkeypatch):
    meeting = threading.Barrier(2, timeout=60)
    for name in ("kernels", "certify"):
        monkeypatch.setitem(JOBS, name, lambda *_: [Measure("others", meeting.wait() // 2, 0)])
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    status, text = check(capsys, "--jobs=kernels,certify", "--json")
    assert (status, len(json.loads(text)["jobs"])) == (0, 2)


@pytest.mark.parametrize(
    ("flag", "cause"), [("--jobs=all", "must be among"), ("a.csv", "no files")]
)
def test_bad_arguments_are_named(flag, cause, capsys):
    assert main(["check", flag]) == 2
    assert cause in capsys.readouterr().err
