import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ([*alias.name.split("."), "__name__"] for alias in node.names)


def test_imports_point_upward():
    rows = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    layer = {name: index for index, name in enumerate(["__version__", "__name__", *rows])}
    layer["monitor"] = layer["_tools"]
    assert set(rows) == {path.parent.name for path in ROOT.glob("kms_jax/*/__init__.py")}
    assert {path.stem for path in ROOT.glob("kms_jax/*.py")} == {
        "__init__",
        "__main__",
        "cli",
        "monitor",
    }
    for path in (ROOT / "kms_jax").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for package, name, *_ in imported(path):
            if package == "kms_jax" and own in rows:
                assert layer[name] <= layer[own], f"{path} imports {name}"


def import_order(package):
    """Raises if files import each other in a circle, within functions and for types too."""
    paths = {
        path.relative_to(package.parent).with_suffix("").parts: path
        for path in package.rglob("*.py")
    }
    paths = {name[:-1] if name[-1] == "__init__" else name: path for name, path in paths.items()}
    graph = {}
    for name, path in paths.items():
        wanted = [tuple(parts) for parts in imported(path)]
        graph[name] = {parts if parts in paths else parts[:-1] for parts in wanted} & set(paths)
    return list(graphlib.TopologicalSorter(graph).static_order())


def test_no_files_import_each_other_in_a_circle(tmp_path):
    assert len(import_order(ROOT / "kms_jax")) > 100
    (tmp_path / "a.py").write_text(f"from {tmp_path.name} import b")
    (tmp_path / "b.py").write_text(f"def late():\n    from {tmp_path.name}.a import name")
    with pytest.raises(graphlib.CycleError):
        import_order(tmp_path)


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
            assert parts[0] != "kms_jax" or not re.search(r"\b_[a-z]", " ".join(parts)), path
        assert not re.search(r"\w\._[a-z]", path.read_text().replace("self._", "")), path


def test_only_the_boundary_asks_whether_the_method_is_traced():
    asks = re.compile(r"\b(is_traced|has_tracers|is_inside_trace|is_under_jit|is_on_host|Tracer)\b")
    method = (
        "_numerics",
        "_arrays",
        "_kernels",
        "transport",
        "_distance",
        "_estimate",
        "sdr",
        "_testing",
        "baselines",
    )
    assert asks.search((ROOT / "kms_jax/_boundary/padding.py").read_text())
    for folder in method:
        for path in (ROOT / "kms_jax" / folder).rglob("*.py"):
            assert not asks.search(path.read_text()), path
