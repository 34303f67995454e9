"""A monitor as one file: a zip archive of a JSON description and .npy arrays, with no pickle.

The names of the parts below, and of their fields, are the format. A change to any needs a new
`VERSION`, and a migration of the descriptions of all earlier ones.
"""

import dataclasses
import io
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from kms_jax._arrays.pytree import STATIC
from kms_jax._kernels import kernels
from kms_jax._kernels.nystrom import FeatureMap
from kms_jax._numerics.rounding import Noise
from kms_jax._numerics.ruler import Ruler
from kms_jax._tools.monitor.features import Model, Predictor
from kms_jax._tools.monitor.guard import Guard
from kms_jax._tools.monitor.migrations import MIGRATIONS
from kms_jax._tools.monitor.profile import Profile
from kms_jax._tools.monitor.scan import Scan, Summary
from kms_jax._tools.monitor.statistics import KMS, MMD, Moments
from kms_jax._tools.tables.fixed import Encoder, Field
from kms_jax._tools.tables.reading.files import read_npy

VERSION = 2
MOST_BYTES = 2**30
_FORMAT, _DESCRIPTION = "kms-jax monitor", "monitor.json"
_KERNELS = ("Gaussian", "Laplace", "Matern", "InverseMultiquadric", "Linear", "Polynomial")
_PARTS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Encoder, Field, Guard, Profile, Ruler, Scan, Model, Predictor, Summary),
        *(KMS, MMD, Moments, FeatureMap, Noise, *(getattr(kernels, name) for name in _KERNELS)),
    )
}

PathLike = str | os.PathLike[str]


def _describe(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if value is None or isinstance(value, str | int | float):
        return value
    if type(value) is tuple:
        return [_describe(item, arrays) for item in value]
    if _PARTS.get(type(value).__name__) is not type(value):
        raise ValueError(
            f"A monitor with a function of your own ({type(value).__name__}) cannot be saved, as "
            "a file holds no code. Calibrate it again where it runs, or use a built-in statistic."
        )
    fields = {name: _describe(getattr(value, name), arrays) for name in _names(type(value))}
    return {"part": type(value).__name__, "fields": fields}


def _names(part: Any) -> list[str]:
    return list(
        part._fields if issubclass(part, tuple) else (f.name for f in dataclasses.fields(part))
    )


def _build(described: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(described, list):
        return tuple(_build(item, archive) for item in described)
    if not isinstance(described, dict):
        return described
    if "array" in described:
        name = f"{described['array']}.npy"
        array = read_npy(name, archive.read(name))
        if array.ndim and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise FloatingPointError
        return jax.device_put(array)
    part = _PARTS[described["part"]]
    fields = {name: _build(described["fields"][name], archive) for name in _names(part)}
    if issubclass(part, tuple):
        return part(**fields)
    for field in dataclasses.fields(part):
        # A setting that was given as a NumPy number was saved as an array.
        if field.metadata == STATIC and isinstance(fields[field.name], jax.Array):
            fields[field.name] = fields[field.name].item()
    node = object.__new__(part)
    vars(node).update(fields)
    return node


def write(path: PathLike, entries: Mapping[str, Any]) -> None:
    """Leaves either the whole new file, or whatever was there before."""
    arrays: list[np.ndarray] = []
    described = {name: _describe(entry, arrays) for name, entry in entries.items()}
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                header = {"format": _FORMAT, "version": VERSION}
                archive.writestr(_DESCRIPTION, json.dumps(header | {"entries": described}))
                for index, array in enumerate(arrays):
                    with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def is_saved_monitor(path: PathLike) -> bool:
    """By its first bytes, so that a file that was cut short counts too. A pipe is left unread."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        start = file.read(30 + len(_DESCRIPTION))
    return start.startswith(b"PK") and start.endswith(_DESCRIPTION.encode())


def damaged(path: PathLike, cause: object) -> ValueError:
    return ValueError(f"{path} is a damaged or cut short monitor ({cause}): calibrate it again.")


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"more than {MOST_BYTES:,} bytes")


def read(path: PathLike) -> dict[str, Any]:
    size = os.path.getsize(path)
    if not is_saved_monitor(path):
        raise ValueError(f"{path} is not a saved kms-jax monitor.")
    try:
        _check_size(size)
        archive = zipfile.ZipFile(io.BytesIO(Path(path).read_bytes()))
        _check_size(sum(member.file_size for member in archive.infolist()))
        header = json.loads(archive.read(_DESCRIPTION))
        if header["format"] == _FORMAT and header["version"] <= VERSION:
            entries = header["entries"]
            for migrate in MIGRATIONS[header["version"] - 1 :]:
                migrate(entries)
            return {name: _build(entry, archive) for name, entry in entries.items()}
    except FloatingPointError:
        raise ValueError(
            f'{path} is in float64: first call jax.config.update("jax_enable_x64", True).'
        ) from None
    except Exception as error:
        if isinstance(error, zipfile.BadZipFile | zlib.error | EOFError | ValueError):
            raise damaged(path, error) from None
        raise damaged(path, repr(error)) from error
    if header["format"] != _FORMAT:
        raise ValueError(f"{path} is not a saved kms-jax monitor.")
    raise ValueError(
        f"{path} has format version {header['version']}, and this kms-jax reads up to {VERSION}: "
        "upgrade kms-jax."
    )
