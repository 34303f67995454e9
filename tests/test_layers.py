import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_imports_point_upward():
    rows = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    layer = {name: index for index, name in enumerate(["__version__", *rows])}
    assert set(rows) == {path.parent.name for path in ROOT.glob("kms_jax/*/__init__.py")}
    assert {path.stem for path in ROOT.glob("kms_jax/*.py")} == {"__init__", "__main__"}
    for path in (ROOT / "kms_jax").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for package, name, *_ in imported(path):
            if package == "kms_jax" and not own.startswith("__"):
                assert layer[name] <= layer[own], f"{path} imports {name}"


def test_underscore_names_stay_in_their_folder():
    for folder in (path.parent for path in ROOT.glob("kms_jax/*/__init__.py")):
        nodes = [n for path in folder.rglob("*.py") for n in ast.walk(ast.parse(path.read_text()))]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        own |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and type(n.ctx) is ast.Store}
        own |= {path.stem for path in folder.rglob("*.py")} | {"_replace", "_asdict", "_fields"}
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        used |= {node.name for node in nodes if isinstance(node, ast.alias)}
        assert not {name for name in used - own if re.match("_[a-zA-Z]", name)}, folder


def test_experiments_use_public_names_only():
    for path in (ROOT / "experiments").rglob("*.py"):
        for parts in imported(path):
            assert parts[0] != "kms_jax" or not any(part.startswith("_") for part in parts), path
        assert not re.search(r"\w\._[a-z]", path.read_text().replace("self._", "")), path
