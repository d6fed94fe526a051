"""Compile a function once for each set of shapes, and keep it for later processes too."""

import functools
import inspect
import math
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxpsh.runtime import cache, xla_options
from jaxpsh.runtime.settings import in_mesh, refuse_if_forked, setting, tracing_settings
from jaxpsh.runtime.threads import start, stop_if_abandoned

_LARGE = 2**18  # elements


class Program:
    """`jax.jit` for what the host calls, with positional arguments. Ctrl-C interrupts the wait.

    A `hot` program repays a slower compilation if its largest argument is large.
    One that a call runs only once or twice is left unoptimized up to `small` elements.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        static: tuple[str, ...] = (),
        hot: bool = False,
        small: int = 0,
    ) -> None:
        names = list(inspect.signature(function).parameters)
        self.function, self.small, self.large = function, small, _LARGE if hot else math.inf
        self.static = tuple(sorted(names.index(name) for name in static))
        self._compiled: dict[Hashable, Callable[..., Any]] = {}
        self._locks: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)
        self._jitted = functools.cache(self._jit)

    def __call__(self, *arguments: Any) -> Any:
        stop_if_abandoned()
        result = self.compile(*arguments)(*self._moving(arguments))
        jax.tree.leaves(result)[0].block_until_ready()
        return result

    def compile(self, *arguments: Any) -> Callable[..., Any]:
        """The program for such arguments, to be called without the static ones."""
        refuse_if_forked()
        leaves, tree = jax.tree.flatten((self._moving(arguments), {}))
        constants = tuple(arguments[i] for i in self.static)
        if (platform := _unusual_platform(leaves)) is not None:
            jitted = self._jitted(self._options(platform, leaves))
            return lambda *moving: jitted(*self._with_static(moving, constants))

        call = tree, tuple(map(_kind, leaves)), constants
        key = call, tracing_settings()
        if (found := self._compiled.get(key)) is None:
            with self._locks[key]:  # another thread may be compiling the same
                if (found := self._compiled.get(key)) is None:
                    options = self._options(jax.default_backend(), leaves)
                    build = functools.partial(self._build, *call, options)
                    found = cache.remembered(self.function, tree, (call, options), build)
                    self._compiled[key] = found
        return found

    def _build(self, tree: Any, kinds: Any, constants: tuple[Any, ...], options: Any) -> Any:
        """Trace from the key alone, so that nothing else about an argument reaches the program."""
        moving, _ = jax.tree.unflatten(tree, map(_stand_in, kinds))
        lowered = self._jitted(options).lower(*self._with_static(moving, constants))
        # After Ctrl-C, JAX's own thread would compile on, and crash Python as it exits.
        return start(lowered.compile)()

    def _options(self, platform: str, leaves: list[Any]) -> tuple[tuple[str, Any], ...]:
        if platform != "cpu":
            return ()
        size = max(map(np.size, leaves))
        return tuple(xla_options.wanted(size, self.small, self.large).items())

    def _jit(self, options: tuple[tuple[str, Any], ...]) -> Any:
        known = xla_options.available(dict(options)) or None
        return jax.jit(self.function, static_argnums=self.static, compiler_options=known)

    def _moving(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        if not self.static:
            return arguments
        return tuple(x for i, x in enumerate(arguments) if i not in self.static)

    def _with_static(self, moving: tuple[Any, ...], constants: tuple[Any, ...]) -> list[Any]:
        arguments = list(moving)
        for i, constant in zip(self.static, constants, strict=True):
            arguments.insert(i, constant)
        return arguments


program = Program  # as a decorator


def _kind(leaf: Any) -> Any:
    """What of a leaf the compiled program depends on."""
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _stand_in(kind: Any) -> Any:
    """A leaf of this `_kind`, without its values."""
    if isinstance(kind, type):
        return kind()
    return jax.ShapeDtypeStruct(*kind[:2], weak_type=kind[2])


def _unusual_platform(leaves: list[Any]) -> str | None:
    """The platform, if the arrays are not on JAX's first device alone; else None.

    Such calls are left to `jax.jit`, which knows of placement.
    """
    first = _first_device()
    for leaf in leaves:
        if getattr(leaf, "sharding", first) != first:
            return next(iter(leaf.devices())).platform
    if (chosen := setting("jax_default_device")) is not None:
        return getattr(chosen, "platform", chosen)
    return jax.default_backend() if setting("jax_disable_jit") or in_mesh() else None


@functools.cache
def _first_device() -> jax.sharding.Sharding:
    newer = getattr(jax.sharding, "make_single_device_sharding", None)
    return (newer or jax.sharding.SingleDeviceSharding)(jax.local_devices()[0])
