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
from jaxpsh.runtime.settings import setting
from jaxpsh.runtime.threads import start, stop_if_abandoned


class Program:
    """`jax.jit` for what the host calls, with positional arguments. Ctrl-C interrupts the wait.

    A `hot` program repays a slower compilation if its largest argument has `large` elements.
    One that a call runs only once or twice is left unoptimized up to `small` elements.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        static: tuple[str, ...] = (),
        hot: bool = False,
        large: int = 2**18,
        small: int = 0,
    ) -> None:
        names = list(inspect.signature(function).parameters)
        self.function, self.small, self.large = function, small, large if hot else math.inf
        self.static = tuple(names.index(name) for name in static)
        self._compiled: dict[Hashable, Callable[..., Any]] = {}
        self._locks: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)
        self._jitted = functools.cache(self._jit)

    def __call__(self, *arguments: Any) -> Any:
        stop_if_abandoned()
        result = self.compile(*arguments)(*self._moving(arguments))
        jax.tree.leaves(result)[0].block_until_ready()
        return result

    def compile(self, *arguments: Any) -> Callable[..., Any]:
        """The program for such arguments, less the static ones. It does not wait for results."""
        moving = self._moving(arguments)
        leaves, tree = jax.tree.flatten(moving)
        if (platform := _unusual_platform(leaves)) is not None:
            jitted = self._jitted(self._settings(platform, leaves))
            return lambda *given: jitted(*self._with_static(given, arguments))

        constants = tuple(arguments[i] for i in self.static), setting("jax_enable_x64")
        key = tree, tuple(map(_kind, leaves)), constants
        if key not in self._compiled:
            settings = self._settings(jax.default_backend(), leaves)

            def build() -> Any:
                # After Ctrl-C, JAX's own thread would compile on, and crash Python as it exits.
                return start(self._jitted(settings).lower(*arguments).compile)()

            with self._locks[key]:  # another thread may be compiling the same
                if key not in self._compiled:
                    found = cache.remembered(self.function, moving, (key, settings), build)
                    self._compiled[key] = found
        return self._compiled[key]

    def _settings(self, platform: str, leaves: list[Any]) -> tuple[tuple[str, Any], ...]:
        if platform != "cpu":
            return ()
        size = max(map(np.size, leaves))
        return tuple(xla_options.wanted(size, self.small, self.large).items())

    def _jit(self, settings: tuple[tuple[str, Any], ...]) -> Any:
        options = xla_options.available(dict(settings)) or None
        return jax.jit(self.function, static_argnums=self.static, compiler_options=options)

    def _moving(self, arguments: tuple[Any, ...]) -> list[Any]:
        return [x for i, x in enumerate(arguments) if i not in self.static]

    def _with_static(self, moving: tuple[Any, ...], like: tuple[Any, ...]) -> list[Any]:
        given = iter(moving)
        return [x if i in self.static else next(given) for i, x in enumerate(like)]


program = Program  # as a decorator


def _kind(leaf: Any) -> Any:
    """What of a leaf the compiled program depends on."""
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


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
    return jax.default_backend() if setting("jax_disable_jit") else None


@functools.cache
def _first_device() -> jax.sharding.Sharding:
    newer = getattr(jax.sharding, "make_single_device_sharding", None)
    return (newer or jax.sharding.SingleDeviceSharding)(jax.local_devices()[0])
