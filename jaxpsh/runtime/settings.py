"""The JAX settings under which a fit runs, and the two places where it cannot run at all.

The user's own settings are back in force when the call returns.
"""

import contextlib
import os
import sys
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpsh.errors import InputError, refuse_traced

# JAX promises none of these three names. An ordinary fit works on a version that has moved them.
_trace_context = getattr(sys.modules.get("jax._src.config"), "trace_context", None)
_has_started = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", bool)
_outside_trace = getattr(jax.core, "eval_context", contextlib.nullcontext)


def setting(name: str) -> Any:
    """The value in this thread, context managers included."""
    return getattr(jax.config, name)


def tracing_settings() -> Hashable:
    """Every setting that can change what a function is traced to."""
    return _trace_context() if _trace_context else repr(jax.config.values)


def in_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Double precision and JAX's ordinary rules, outside any mesh or transformation.

    Every public call that computes with JAX on the user's table enters this outermost, and so does
    each thread that it starts. The checks for NaN are off since unused lanes and padding hold them.
    """
    refuse_if_forked()
    try:
        with (
            _outside_trace(),
            _outside_mesh(),
            jax.enable_x64(True),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.transfer_guard("allow"),
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            yield
    except (jax.errors.JAXTypeError, InputError) as error:  # a traced λ, say, and not a column
        refuse_traced(error)
        raise


def _outside_mesh() -> contextlib.AbstractContextManager[Any]:
    if not in_mesh():
        return contextlib.nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))  # JAX 0.8 refuses None


def refuse_if_forked() -> None:
    """A fork copies JAX's state without its threads, and a program would wait for them for ever."""
    if _forked:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX cannot compute in it. Start "
            'workers with "spawn", as in multiprocessing.get_context("spawn").Pool(), or use '
            "joblib or threads."
        )


def _forked_before_import() -> bool:
    """Whether JAX has started, yet this is a forked process with none of XLA's threads (Linux)."""
    with contextlib.suppress(OSError):
        if _has_started():
            flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
            names = (file.read_bytes() for file in Path("/proc/self/task").glob("*/comm"))
            return bool(flags & _FORKED_WITHOUT_EXEC) and not any(b"XLA" in x for x in names)
    return False


def _note_fork() -> None:
    global _forked
    _forked = _had_started


def _note_start() -> None:
    """JAX's answer needs a lock, which a thread that the child lacks could be holding."""
    global _had_started
    _had_started = _has_started()


_FORKED_WITHOUT_EXEC = 0x40  # the kernel's PF_FORKNOEXEC
_forked, _had_started = _forked_before_import(), False
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_start, after_in_child=_note_fork)
