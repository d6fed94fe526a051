"""Turn a compiled program into bytes and back, and find out whether this JAX can be trusted to."""

import contextlib
import copyreg
import functools
import pickle
import secrets
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# CI runs the cache's tests on these. Any other version must first pass `round_trip_works`.
TESTED = ("0.8.0", "0.10.2", "0.12.1")


def pack(compiled: Any) -> bytes:
    from jax.experimental.serialize_executable import serialize

    _pickle_layout_by_name()
    code, _, results = serialize(compiled)
    return pickle.dumps((code, results))


def unpack(payload: bytes, tree: Any) -> Callable[..., Any]:
    """The program again. `tree` is the structure of its `(arguments, keywords)`."""
    from jax.experimental.serialize_executable import deserialize_and_load

    _link_lapack()
    (code, results), devices = pickle.loads(payload), jax.local_devices()[:1]
    return deserialize_and_load(code, tree, results, execution_devices=devices)


def round_trip_works() -> bool:
    """Whether a small program comes back from bytes with the same results, of the same type."""
    # A constant of its own keeps the program from coming out of JAX's cache, without its kernels.
    shift = np.float32(1 + secrets.randbelow(2**20))

    def factor(matrix: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, 2, lambda _, x: jnp.linalg.cholesky(x + shift * matrix), matrix)

    matrix = np.eye(2, dtype=np.float32)
    fresh = jax.jit(factor).lower(matrix).compile()
    expected, found = fresh(matrix), unpack(pack(fresh), fresh.in_tree)(matrix)
    return jax.typeof(found) == jax.typeof(expected) and np.array_equal(found, expected)


@functools.cache
def _pickle_layout_by_name() -> None:
    """JAX compares its default layout by identity, which pickling would lose.

    From JAX 0.11 the layout is part of an array's type, so a loaded program's results would not
    have the type of a fresh one's.
    """
    with contextlib.suppress(ImportError):
        from jax._src.layout import AutoLayout

        copyreg.pickle(type(AutoLayout), lambda _: "AutoLayout")


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Until then a loaded program crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
