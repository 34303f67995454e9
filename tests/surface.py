"""Lists what programs can rely on.

At a release, run `python -m tests.surface > tests/data/surface.json`.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import kms_jax
from kms_jax._tools.cli.flags import define
from kms_jax._tools.cli.main import main
from tests.helpers import pair

MODULES = ["kms_jax", *(f"kms_jax.{name}" for name in ("baselines", "monitor", "sdr", "transport"))]
COMMANDS = ["test", "distance", "groups", "monitor", "check"]
FOLLOW = "monitor x.npy - --window=4 --run_length=10"
RUNS = {
    "test": "test x.npy y.npy --scores=scores.csv",
    # A table has ingredients of its own, and so have samples with more rows than landmarks.
    "test on a table": "test table.csv --group_by=side",
    "test on landmarks": "test x.npy y.npy --rank=8",
    "distance": "distance x.npy y.npy",
    "distance --certify": "distance x.npy y.npy --certify",
    "groups": "groups table.csv --by=side",
    "monitor": "monitor x.npy y.npy --window=4 --run_length=10",
    "monitor -": FOLLOW,
    "monitor - --episodes": f"{FOLLOW} --episodes",
    "check": "check --jobs=kernels",
}
# The keys within these are the user's own names.
BY_NAME = ("left_out", "encoded", "untested", "columns")


def parameters(function):
    """Each parameter as `position: name=default`. One that is keyword-only has no position."""
    listed = []
    for position, own in enumerate(inspect.signature(function).parameters.values()):
        place = "" if own.kind is own.KEYWORD_ONLY else f"{position}: "
        default = "" if own.default is own.empty else f"={own.default!r}"
        if own.name.startswith("_") and not default:
            return []  # Only the package can call it.
        if not own.name.startswith("_") and own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD):
            listed.append(f"{place}{own.name}{default}")
    return listed


def members(cls):
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    inherited = dir(tuple) if issubclass(cls, tuple) else []
    names = {*dir(cls), *fields} - {*inherited}
    return sorted(name for name in names if not name.startswith("_"))


def python_names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        found[module.__name__] = list(module.__all__)
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if callable(value):
                found[f"{path}()"] = parameters(value)
            if inspect.isclass(value):
                found[path] = members(value)
                if issubclass(value, tuple):
                    found[f"{path}[]"] = [f"{i}: {own}" for i, own in enumerate(value._fields)]
                for member in [*members(value), *(["__call__"] * ("__call__" in dir(value)))]:
                    if callable(method := getattr(value, member, None)):
                        found[f"{path}.{member}()"] = parameters(method)
    return found


def flags():
    found = {}
    for command in COMMANDS:
        values = define(command)
        found[f"kms-jax {command}"] = sorted(values)
        found[f"defaults of {command}"] = sorted(f"{n}={values[n].default!r}" for n in values)
        for name in values:
            if choices := getattr(values[name].parser, "enum_values", None):
                found[f"kms-jax {command} --{name}"] = list(choices)
    return found


def key_paths(value, prefix=""):
    """Every key at any depth, such as `groups.columns.name`."""
    if isinstance(value, list):
        for entry in value:
            yield from key_paths(entry, prefix)
    elif isinstance(value, dict):
        for key, entry in value.items():
            yield prefix + key
            if not (key in BY_NAME and isinstance(entry, dict)):
                yield from key_paths(entry, f"{prefix}{key}.")


def json_keys():
    x, y = pair(shift=[9, 0, 0])
    table = pd.DataFrame(np.vstack([x, y]), columns=list("abc"))
    table["side"] = ["x"] * len(x) + ["y"] * len(y)
    table["colour"] = np.resize(["red", "blue"], len(table))
    stream = pd.DataFrame(y).to_csv(header=False, index=False).encode()
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("x", x)
        np.save("y", y)
        table.to_csv("table.csv", index=False)
        for name, command in RUNS.items():
            with (
                mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(stream))),
                contextlib.redirect_stdout(io.StringIO()) as output,
            ):
                assert main([*command.split(), "--json"]) == 0
            text = output.getvalue()
            printed = list(map(json.loads, [text] if "check" in command else text.splitlines()))
            found[f"JSON of {name}"] = sorted(set(key_paths(printed)))
        found["header of --scores"] = Path("scores.csv").read_text().splitlines()[:1]
    return found


def binaries():
    root, found = Path(kms_jax.__file__).parent.parent, {}
    for package in ("experiments", "experiments/benchmarks"):
        paths = (root / package).glob("*.py")
        found[package] = sorted(path.stem for path in paths if "__main__" in path.read_text())
    harness = (root / "experiments/common/harness.py").read_text()
    return found | {"their flags": sorted(re.findall(r'DEFINE_\w+\(\s*"(\w+)"', harness))}


PARTS = {"python": python_names, "flags": flags, "json": json_keys, "binaries": binaries}

if __name__ == "__main__":
    parts = []
    for part, describe in PARTS.items():
        lines = [f"  {json.dumps(name)}: {json.dumps(own)}" for name, own in describe().items()]
        parts.append(f'"{part}": {{\n' + ",\n".join(lines) + "\n}")
    print("{" + ",\n".join(parts) + "}")
