"""`jax.jit` for the programs that a fit calls from the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# A fit's programs are hundreds of small kernels, and its time goes to matrix products and segment
# sums that these settings do not touch. On a CPU they cut compilation by about two fifths.
_QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_use_fusion_emitters": False,
}


def program(function: Callable[..., Any], *, static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """Jit `function` at its first call, since importing jaxpsh must not start a backend."""

    @functools.cache
    def jitted() -> Callable[..., Any]:
        return jax.jit(function, static_argnames=static, compiler_options=_options() or None)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return jitted()(*arguments, **keywords)

    return call


@functools.cache
def _options() -> dict[str, Any]:
    """Those settings that this version of XLA still has."""
    if jax.default_backend() != "cpu":
        return {}
    nothing, known = jax.jit(lambda: None).lower(), {}
    for name, value in _QUICK_TO_COMPILE.items():
        try:
            nothing.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known
