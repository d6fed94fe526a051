"""Saving and loading a fit, as data only: nothing in a file is ever run or imported.

A file is a preamble, the fit as JSON, the arrays' bytes, and a SHA-256 of all three. It is not
compressed, so loading cannot take much more memory than the file's size.

The records' annotations decide what is built, never the file. A field with a default may be absent,
so a new optional field needs no change here, and older code reads the files that do not use it.
"""

import hashlib
import json
import math
import os
import secrets
import stat
import struct
from collections.abc import Mapping
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from jaxpsh.errors import InputError, listing
from jaxpsh.results.record import FitRecord
from jaxpsh.results.storage.consistency import check_causes, check_fit

MAGIC = b"\x89JAXPSH\n"
# Each format only adds fields with defaults, so those bring an older file up to date. The number
# rises when a new field changes what a fit means, which an older release must refuse to ignore.
VERSION = 3
PREAMBLE = struct.Struct("<8sQQQ")  # magic, version, bytes of JSON, bytes of arrays
CHECKSUM_BYTES = 32
MOST_JSON_BYTES = 32 * 2**20
MOST_ARRAY_BYTES = 2**30
LIMITS = f"{MOST_JSON_BYTES >> 20} MiB of names and {MOST_ARRAY_BYTES >> 30} GiB of numbers"
# Every item takes eight bytes, so that each array is aligned where it lies.
STORED = {"float": "<f8", "int": "<i8", "bool": "<i8"}
KINDS = {"f": "float", "i": "int", "u": "int", "b": "bool"}


@dataclass(frozen=True)
class Causes:
    """The cause-specific fits of all the causes in one set of data."""

    causes: tuple[FitRecord, ...]


def save(fit: FitRecord | Causes, path: str | os.PathLike[str]) -> None:
    """See `Fit.save`."""
    # Through a link, replace the file that it names and leave the link alone.
    target = Path(os.path.realpath(_as_path(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot save to {str(path)!r}: it is not a file. Give a file's name.")
    arrays = bytearray()
    text = json.dumps(encode(fit, arrays)).encode()
    if len(text) > MOST_JSON_BYTES or len(arrays) > MOST_ARRAY_BYTES:
        raise InputError(
            f"This fit needs {len(text) + len(arrays):,} bytes, and a file holds at most {LIMITS}. "
            "Fit fewer columns or fewer values of lambda."
        )
    try:
        _rebuild(text, bytes(arrays))  # or the file would never load
    except ValueError as error:
        raise InputError(f"This fit cannot be saved: {error}.") from None
    preamble = PREAMBLE.pack(MAGIC, VERSION, len(text), len(arrays))
    _write_atomically(target, [preamble, text, arrays, _checksum(preamble, text, arrays)])


def load(path: str | os.PathLike[str]) -> FitRecord | Causes:
    """See `jaxpsh.load`."""
    source = _as_path(path)
    name = repr(str(source))
    foreign = f"{name} is not a saved jaxpsh fit. Load a file written by Fit.save()."

    def newer(sign: object) -> InputError:
        return InputError(f"{name} is from a newer jaxpsh ({sign}). Upgrade jaxpsh to load it.")

    def damaged(reason: object) -> InputError:
        return InputError(f"{name} is damaged: {reason}. Copy it again, or save the fit again.")

    if not stat.S_ISREG(source.stat().st_mode):  # Opening a pipe would wait for ever.
        raise InputError(foreign)
    with source.open("rb") as file:
        size, preamble = os.fstat(file.fileno()).st_size, file.read(PREAMBLE.size)
        if not MAGIC.startswith(preamble[: len(MAGIC)]):
            raise InputError(foreign)
        if len(preamble) < PREAMBLE.size:
            raise damaged(f"it is truncated to {size} bytes")
        _, version, text_bytes, array_bytes = PREAMBLE.unpack(preamble)
        if version > VERSION:
            raise newer(f"its format is version {version}, and this one reads up to {VERSION}")
        if text_bytes > MOST_JSON_BYTES or array_bytes > MOST_ARRAY_BYTES:
            raise damaged(f"it is too large, since a saved fit holds at most {LIMITS}")
        expected = PREAMBLE.size + text_bytes + array_bytes + CHECKSUM_BYTES
        if size != expected:
            fault = "truncated" if size < expected else "too large"
            raise damaged(f"it is {fault}, with {size:,} bytes in place of {expected:,}")
        text, arrays = file.read(text_bytes), file.read(array_bytes)
        if version < 1 or file.read(CHECKSUM_BYTES) != _checksum(preamble, text, arrays):
            raise damaged("its checksum does not match")
    try:
        return _rebuild(text, arrays)
    except UnknownFieldError as error:
        raise newer(error) from None
    except (ValueError, OverflowError, RecursionError) as error:
        raise damaged(str(error)[:300].rstrip(".")) from None


def _rebuild(text: bytes, arrays: bytes) -> FitRecord | Causes:
    stored = json.loads(text)
    if isinstance(stored, dict) and "causes" in stored:
        fits: Causes = decode(stored, Causes, arrays, "fits")
        check_causes(fits.causes)
        return fits
    fit: FitRecord = decode(stored, FitRecord, arrays, "fit")
    check_fit(fit)
    return fit


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, not {type(path).__name__}.")
    return Path(path).expanduser()


def _checksum(*parts: bytes | bytearray) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()


def _write_atomically(target: Path, parts: list[bytes | bytearray]) -> None:
    # Not `tempfile`, whose files are private whatever the user's umask says.
    draft = target.with_name(f".jaxpsh-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


class UnknownFieldError(ValueError):
    """The file holds a field that this version does not have."""


def encode(value: Any, arrays: bytearray) -> Any:
    """`value` as what JSON can hold, with the bytes of its arrays appended to `arrays`."""
    if is_dataclass(value):
        return {
            _key(field): encode(getattr(value, field.name), arrays)
            for field in fields(value)
            if not (field.default is None and getattr(value, field.name) is None)
        }
    if isinstance(value, np.ndarray):
        kind, offset = KINDS[value.dtype.kind], len(arrays)
        arrays += value.astype(STORED[kind], copy=False).tobytes()
        return {"type": kind, "shape": value.shape, "offset": offset}
    if isinstance(value, Mapping):
        return {key: encode(item, arrays) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any, hint: Any, arrays: bytes, where: str) -> Any:
    """The inverse of `encode`. Raises ValueError, naming `where`, unless `value` fits `hint`."""
    origin, parts = get_origin(hint), get_args(hint)
    if hint is Any or type(value) is hint or (origin is Literal and value in parts):
        return value
    if origin is Mapping and isinstance(value, dict):
        return {key: decode(item, parts[1], arrays, where) for key, item in value.items()}
    if hint is float and type(value) is int:
        return float(value)
    if origin in (Union, UnionType):
        if type(value) in parts:
            return value
        return decode(value, parts[0], arrays, where)
    if origin is tuple and isinstance(value, list):
        hints = parts[:1] * len(value) if parts[-1] is Ellipsis else parts
        if len(hints) == len(value):
            return tuple(decode(v, h, arrays, where) for v, h in zip(value, hints, strict=True))
    if hint is np.ndarray and isinstance(value, dict):
        return _array(value, arrays, where)
    if is_dataclass(hint) and isinstance(value, dict):
        return _record(value, hint, arrays, where)
    raise ValueError(f"{where} holds a value of the wrong type")


def _key(field: Field[Any]) -> str:
    """A field's name in files, which outlives its name in the code."""
    return field.metadata.get("key", field.name)


def _record(stored: dict[str, Any], kind: Any, arrays: bytes, where: str) -> Any:
    known, hints = {_key(field): field for field in fields(kind)}, get_type_hints(kind)
    if absent := [k for k, field in known.items() if k not in stored and field.default is MISSING]:
        raise ValueError(f"{where} lacks {listing(absent)}")
    if extra := [key[:40] for key in stored if key not in known]:
        raise UnknownFieldError(f"{where} has {listing(extra)}")
    return kind(
        **{
            known[key].name: decode(value, hints[known[key].name], arrays, f"{where}.{key}")
            for key, value in stored.items()
        }
    )


def _array(stored: dict[str, Any], arrays: bytes, where: str) -> np.ndarray:
    kind, shape, offset = stored.get("type"), stored.get("shape"), stored.get("offset")
    if not (
        isinstance(kind, str)
        and kind in STORED
        and isinstance(shape, list)
        and len(shape) <= 4
        and isinstance(offset, int)
        and all(type(number) is int and 0 <= number < 2**40 for number in [offset, *shape])
        and offset % 8 == 0
        and offset + 8 * math.prod(shape) <= len(arrays)
    ):
        raise ValueError(f"{where} is not an array that the file holds")
    array = np.frombuffer(arrays, STORED[kind], math.prod(shape), offset).reshape(shape)
    return array != 0 if kind == "bool" else array
