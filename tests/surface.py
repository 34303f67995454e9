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

import numpy as np

from kms_jax._tools.cli.flags import define
from kms_jax._tools.cli.main import main
from tests.helpers import pair

MODULES = ["kms_jax", *(f"kms_jax.{name}" for name in ("baselines", "monitor", "sdr", "transport"))]
COMMANDS = ["test", "distance", "monitor"]
RUNS = {
    "test": "test x.npy y.npy",
    "distance": "distance x.npy y.npy",
    "distance --certify": "distance x.npy y.npy --certify",
    "monitor": "monitor x.npy y.npy --window=4 --run_length=10",
}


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
        for name in values:
            if choices := getattr(values[name].parser, "enum_values", None):
                found[f"kms-jax {command} --{name}"] = list(choices)
    return found


def json_keys():
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, sample in zip("xy", pair(shift=[3, 0, 0]), strict=True):
            np.save(name, sample)
        for name, command in RUNS.items():
            with contextlib.redirect_stdout(io.StringIO()) as output:
                assert main([*command.split(), "--json"]) == 0
            printed = json.loads(output.getvalue())
            found[f"JSON of {name}"] = sorted(printed)
            if name == "test":
                found["scores"] = sorted(printed["scores"])
                found["top_columns"] = sorted(printed["top_columns"][0])
    return found


def binaries():
    paths = (Path(__file__).parent.parent / "experiments").glob("*.py")
    return {"experiments": sorted(p.stem for p in paths if re.search("__main__", p.read_text()))}


PARTS = {"python": python_names, "flags": flags, "json": json_keys, "binaries": binaries}

if __name__ == "__main__":
    parts = []
    for part, describe in PARTS.items():
        lines = [f"  {json.dumps(name)}: {json.dumps(own)}" for name, own in describe().items()]
        parts.append(f'"{part}": {{\n' + ",\n".join(lines) + "\n}")
    print("{" + ",\n".join(parts) + "}")
