"""Keep compiled programs between processes, as whole executables, so that nothing is traced.

An entry is machine code for some shapes, and holds no values. Whatever goes wrong with one, the
program is simply compiled.
"""

import contextlib
import functools
import hashlib
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.runtime import executables

_MOST_BYTES = 2**28
_SUFFIX = ".jaxpsh-program"
_chosen: Path | None = None  # by `enable_cache`
_untrusted: set[Path] = set()


def enable_cache(directory: str | os.PathLike[str]) -> None:
    """Keep compiled programs in `directory`, and turn on JAX's own cache there for this process.

    A fit's programs are kept without this call, where `JAXPSH_CACHE` says or in your cache
    directory. JAX's cache adds every other program: `jaxpsh.core`, your own penalty, your own code.
    Whoever can write to `directory` can run code as you, so it is created private, and is refused
    if it belongs to someone else or others can write to it.
    """
    from jax.experimental.compilation_cache import compilation_cache

    global _chosen
    path = Path(directory).expanduser().absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(path.stat()):
        raise InputError(
            f"Others can write to {str(path)!r}, and could run code as you through a cache there. "
            "Choose a directory of your own, or run chmod go-w on it."
        )
    _chosen = path
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX decides once, at its first compilation, whether to cache


def remembered(
    function: Callable[..., Any], tree: Any, details: Any, build: Callable[[], Any]
) -> Callable[..., Any]:
    """The program that `build` compiles from `function`, loaded if an earlier process kept it.

    `tree` is the structure of the call's `(arguments, keywords)`. The `repr` of `details` must
    cover the shapes, and all else of the call that the program depends on.
    """
    path = None

    def compile_and_keep() -> Callable[..., Any]:
        compiled = build()
        if path is not None:
            with contextlib.suppress(Exception):
                _store(path, compiled)
        return compiled

    # Reading, unpickling and XLA's loader fail in more ways than can be listed.
    with contextlib.suppress(Exception):
        if path := _entry(function, tree, details):
            return _Loaded(path, executables.unpack(_read(path), tree), compile_and_keep)
    return compile_and_keep()


class _Loaded:
    """A program from the disk. If it ever fails, its entry is deleted and it is compiled afresh."""

    def __init__(self, path: Path, run: Callable[..., Any], compile: Callable[[], Any]) -> None:
        self.path, self.loaded, self.run, self.compile = path, run, run, compile

    def __call__(self, *arguments: Any) -> Any:
        run = self.run
        try:
            result = run(*arguments)
            jax.tree.leaves(result)[0].block_until_ready()  # a failure shows only in the result
            return result
        except Exception:
            if run is not self.loaded:
                raise
        with contextlib.suppress(OSError):
            self.path.unlink()
        self.run = self.compile()
        return self.run(*arguments)


def _entry(function: Callable[..., Any], tree: Any, details: Any) -> Path | None:
    """The file for this program, or None if it may not be kept."""
    call = repr((function.__module__, function.__qualname__, details))
    # Of a closure, a function or a bare object, a repr gives the name and not what it holds.
    described = "<locals>" not in call and "<lambda>" not in call and " at 0x" not in call
    if not (_SOURCE and described and _is_ours(function, tree) and (folder := _folder())):
        return None
    settings = [x for x in sorted(jax.config.values.items()) if "cache" not in x[0]]
    name = _digest((call, settings, _SOURCE, _environment())) + _SUFFIX
    return folder / name if _can_trust(folder) else None


def _digest(described: Any) -> str:
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _can_trust(folder: Path) -> bool:
    """Whether this JAX is a tested one, or has passed a round trip, as an empty file records."""
    if jax.__version__ in executables.TESTED:
        return True
    proof = folder / f"{_digest(_environment())}.jaxpsh-round-trip"
    if proof not in _untrusted and not proof.exists():
        _untrusted.add(proof)  # and it stays there if the trial raises
        if executables.round_trip_works():
            proof.touch(0o600)
            _untrusted.discard(proof)
    return proof.exists()


def _folder() -> Path | None:
    from platformdirs import user_cache_path

    named = os.environ.get("JAXPSH_CACHE", "").strip()
    if _chosen is None and named.lower() == "off":
        return None
    path = _chosen or (Path(named).expanduser() if named else user_cache_path("jaxpsh"))
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path if _is_private(path.stat()) else None


def _is_private(found: os.stat_result) -> bool:
    return os.name != "posix" or (found.st_uid == os.geteuid() and not found.st_mode & 0o022)


def _is_ours(function: Callable[..., Any], tree: Any) -> bool:
    """Whether all the code that is traced is jaxpsh's, whose source is part of the key."""
    code, pending = [function], [tree]
    while pending:
        node = pending.pop()
        pending += node.children()
        if (data := node.node_data()) is not None:
            code.append(data[0])
    plain = (tuple, list, dict, type(None))
    return all(x in plain or x.__module__.partition(".")[0] == "jaxpsh" for x in code)


def _source() -> str | None:
    """A digest of the package's source; None where it has been packed away."""
    files, digest = sorted(Path(__file__).parents[1].rglob("*.py")), hashlib.sha256()
    try:
        for file in files:
            digest.update(file.name.encode() + file.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if files else None


_SOURCE = _source()  # at import, since the files may be upgraded under a running process


def _environment() -> tuple[Any, ...]:
    """The software and hardware that shape a program."""
    device = jax.local_devices()[0]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    hardware = _processor(), device.id, device.device_kind, device.client.platform_version
    return versions, hardware, os.environ.get("XLA_FLAGS")


@functools.cache
def _processor() -> tuple[Any, ...]:
    """The model and instruction sets: a cluster's machines share a home directory."""
    if sys.platform == "linux":
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        varying = ("cpu mhz", "bogomips", "core id", "apicid", "initial apicid", "clock")
        model = "".join(line for line in first if not line.lower().startswith(varying))
    elif sys.platform == "darwin":  # where `platform.processor` says only "arm" or "i386"
        command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        model = subprocess.check_output(command, text=True)
    else:
        model = platform.processor()
    return platform.machine(), model, np.show_config(mode="dicts").get("SIMD Extensions")


def _seal(path: Path, payload: bytes) -> bytes:
    """A checksum that also ties an entry to its name."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        # The open file is checked, since a directory above could be swapped after its own check.
        if not _is_private(os.fstat(file.fileno())):
            raise PermissionError(path)
        seal, payload = file.read(32), file.read()
    if seal != _seal(path, payload):
        raise ValueError(f"{path} is damaged")
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used entries go first
    return payload


def _store(path: Path, compiled: Any) -> None:
    if _source() != _SOURCE:  # a module that was imported late may be of another version
        return
    payload = executables.pack(compiled)
    handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_seal(path, payload) + payload)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
        _evict(path.parent)


def _evict(folder: Path) -> None:
    entries = [(file.stat(), file) for file in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for found, file in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += found.st_size
        if total > _MOST_BYTES:
            file.unlink(missing_ok=True)
