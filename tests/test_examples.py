"""Runs the notebooks, and every Python block of the README and the docs."""

import re
from pathlib import Path

import pytest

from tests.helpers import nbclient, nbformat

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": path.parent}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_has_its_pictures_and_installs_an_uploaded_wheel(path, tmp_path, monkeypatch):
    assert "image/png" in path.read_text()
    install, commands = nbformat.read(path, as_version=4).cells[1].source, []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setattr("subprocess.run", lambda command, **_: commands.append(command))
    monkeypatch.setattr("subprocess.check_output", lambda _: b"jax==0.7.2")
    with pytest.raises(RuntimeError, match="pip wheel"):
        exec(install, {})
    (wheel := Path("kms_jax-1.0-py3-none-any.whl")).touch()
    exec(install, {})
    assert [command[-1] for command in commands] == [wheel]
    assert commands[0][-2].read_text() == "jax==0.7.2"


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [page for page in PAGES if BLOCK.search(page.read_text())],
    ids=lambda path: path.stem,
)
def test_page_examples_run(path):
    exec(
        compile("\n".join(BLOCK.findall(path.read_text())), path.name, "exec"),
        {"__name__": __name__},
    )


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_links_and_cited_tests_exist(path):
    for target in re.findall(r"\]\((?!http)([^)#]+)", path.read_text()):
        assert (path.parent / target).exists(), target
    tests = "".join(file.read_text() for file in ROOT.glob("tests/**/test_*.py"))
    for name in re.findall(r"`(test_\w+)`", path.read_text()):
        assert f"def {name}(" in tests
