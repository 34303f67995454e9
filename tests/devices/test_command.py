"""`make devices`, with stand-ins for pip and for the compilers."""

import subprocess

import pytest
from absl import flags
from absl.testing import flagsaver

from tests.devices import __main__ as command


@pytest.mark.parametrize("flaws", [[], ["exit status 1: it does not compile"]])
def test_a_missing_compiler_is_not_checked_and_the_others_decide(
    flaws, monkeypatch, tmp_path, capsys
):
    compiled = []

    def pip(words, **_):
        is_missing = words[-1].startswith("libtpu")
        return subprocess.CompletedProcess(words, int(is_missing), "", "ERROR: No libtpu\n")

    def compiler(prefix, folder, name, target):
        compiled.append((name, target))
        return {"flaws": flaws}

    (tmp_path / "gpu").mkdir()
    monkeypatch.setattr(command, "COMPILERS", tmp_path)
    monkeypatch.setattr(command.subprocess, "run", pip)
    monkeypatch.setattr(command, "in_own_process", compiler)
    with flagsaver.flagsaver():
        flags.FLAGS(["devices", "--targets=v5e,a100", "--programs=pooled"])
        assert command.main([]) == len(flaws)
    said = capsys.readouterr().out
    assert compiled == [("pooled", "a100")]
    assert "v5e: not checked" in said and "No libtpu" in said
    assert ("FAILED" in said) == bool(flaws)
    assert not (tmp_path / "tpu" / "installed").exists()
