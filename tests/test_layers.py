"""The rules that import-linter, in pyproject.toml, cannot hold."""

import ast
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ([*alias.name.split("."), "__name__"] for alias in node.names)


def test_the_method_runs_with_jax_alone():
    code = """if True:
        import importlib.metadata, re, sys
        needed = {re.match(r"[\\w-]+", line)[0] for line in importlib.metadata.requires("kms-jax")}
        needed -= {"jax", "jaxlib", "numpy", "scipy", "kms-jax"}
        for module, owners in importlib.metadata.packages_distributions().items():
            if needed & set(map(str.lower, owners)):
                sys.modules[module] = None
        assert sys.modules["tqdm"] is sys.modules["pyarrow"] is None
        sys.stderr.isatty = lambda: True
        import jax, numpy as np, kms_jax as kms
        from kms_jax._progress import progress_of
        (x, y), key = np.random.default_rng(0).normal(size=(2, 12, 3)), jax.random.key(0)
        for function in (kms.distance, kms.estimate, kms.two_sample_test):
            jax.eval_shape(lambda x, y: function(x, y, key=key), x, y)
        assert list(progress_of(range(3), "Working")) == [0, 1, 2]
        assert not any("kms_jax._tools" in name for name in sys.modules)
        jax.eval_shape(lambda rows: kms.monitor.calibrate(rows, key=key, window=3).threshold, x)
    """
    subprocess.check_call([sys.executable, "-c", code])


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


def test_the_mathematics_never_asks_whether_it_is_traced():
    asks = re.compile(r"\b(is_traced|has_tracers|is_inside_trace|is_under_jit|is_on_host|Tracer)\b")
    asking = {
        path.parent.name
        for path in ROOT.glob("kms_jax/**/*.py")
        if asks.search(path.read_text()) and "_tools" not in path.parts
    }
    # A monitor is stepped from the host, and within the user's own programs.
    assert asking == {"_devices", "_compiling", "_inputs", "_streaming", "_dependence", "_monitor"}
