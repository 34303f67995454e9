import ast
import graphlib
import re
import subprocess
import sys
import traceback
from pathlib import Path

import jax
import numpy as np
import pytest

import kms_jax as kms

ROOT = Path(__file__).parent.parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ([*alias.name.split("."), "__name__"] for alias in node.names)


def layers():
    """The folders, in the order of the architecture's two tables."""
    page = (ROOT / "docs/architecture.md").read_text()
    return re.findall(r"^\| `([\w/]+)/` \|", page, re.MULTILINE)


def test_imports_point_upward():
    folders = [*ROOT.glob("kms_jax/*/__init__.py"), *ROOT.glob("kms_jax/_tools/*/__init__.py")]
    listed = {*layers(), "_tools"}
    assert listed == {path.parent.relative_to(ROOT / "kms_jax").as_posix() for path in folders}
    for place, own in enumerate(layers()):
        below = tuple(f"kms_jax/{name}/" for name in layers()[place + 1 :])
        for path in (ROOT / "kms_jax" / own).rglob("*.py"):
            assert not [parts for parts in imported(path) if "/".join(parts).startswith(below)], (
                path
            )


def test_the_method_imports_no_tool():
    method = [name for name in layers() if not name.startswith("_tools")]
    assert "_testing" in method
    for path in (path for name in method for path in (ROOT / "kms_jax" / name).rglob("*.py")):
        # That leaves out the package's own names too, some of which load a tool.
        assert {parts[1] for parts in imported(path) if parts[0] == "kms_jax"} <= {*method}, path


def test_the_method_on_arrays_loads_no_tool():
    code = """if True:
        import sys, jax, numpy as np, kms_jax as kms
        (x, y), key = np.random.default_rng(0).normal(size=(2, 12, 3)), jax.random.key(0)
        for function in (kms.distance, kms.estimate, kms.two_sample_test):
            function(x, y, key=key)
        print(any("_tools" in name for name in sys.modules))
        kms.compare
        print(any("_tools" in name for name in sys.modules))
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "False",
        "True",
    ]


@pytest.mark.parametrize(
    ("public", "mathematics"),
    [
        (kms.distance, ["step"]),
        (kms.estimate, ["climb", "potential", "error_of_difference"]),
        (kms.two_sample_test, ["fit_geometry", "Column.features", "from_z", "from_distribution"]),
    ],
)
def test_the_mathematics_is_at_most_five_calls_away(public, mathematics):
    # These stand in for `jit`, `stop_gradient` and `lax.map`, and hold no mathematics. A
    # function's own lambdas and inner functions are read with it, and count with it.
    wrappers = "programs.py", "meshes.py", "tracing.py", "blocks.py", "batches.py", "engine.py"
    depths = {}

    def record(frame, event, _):
        if event == "call" and frame.f_code.co_qualname in mathematics:
            codes = [each.f_code for each, _ in traceback.walk_stack(frame)]
            files = [Path(code.co_filename) for code in codes if "<" not in code.co_qualname]
            own = [path for path in files if ROOT / "kms_jax" in path.parents]
            depth = sum(path.name not in wrappers for path in own) - 1
            depths[frame.f_code.co_qualname] = max(depth, depths.get(frame.f_code.co_qualname, 0))

    sys.setprofile(record)
    try:
        # No other test has these shapes, so all is traced anew.
        jax.eval_shape(lambda: public(np.ones((7, 131)), np.ones((9, 131)), key=jax.random.key(0)))
    finally:
        sys.setprofile(None)
    assert set(depths) == set(mathematics)
    assert max(depths.values()) <= 5, depths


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
    method = [name for name in layers() if not name.startswith(("_tools", "_boundary"))]
    assert asks.search((ROOT / "kms_jax/_compiling/padding.py").read_text())
    for folder in method:
        for path in (ROOT / "kms_jax" / folder).rglob("*.py"):
            assert not asks.search(path.read_text()), path
