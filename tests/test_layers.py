import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_imports_point_upward():
    rows = re.findall(
        r"^\| \w+ \| (`.*`) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE
    )
    layer = {name: index for index, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path in (ROOT / "kms_jax").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for package, name, *_ in imported(path):
            if package == "kms_jax" and not own.startswith("__"):
                assert layer[name] <= layer[own], f"{path} imports {name}"


def test_experiments_use_public_names_only():
    for path in (ROOT / "experiments").rglob("*.py"):
        for parts in imported(path):
            assert parts[0] != "kms_jax" or not any(part.startswith("_") for part in parts), path
        assert not re.search(r"\w\._[a-z]", path.read_text().replace("self._", "")), path
