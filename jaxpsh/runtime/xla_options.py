"""The settings with which XLA compiles a fit's programs for a CPU.

docs/architecture.md says what each gains.
"""

import functools
from typing import Any

import jax

# A fit's programs are hundreds of small kernels in loops, which these compile much sooner.
_QUICK_TO_COMPILE = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
# For large arrays. Only the two settings together make a segment sum add whole vectors.
_QUICK_TO_RUN = {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True}
# A loop then copies less of its state, and reuses its buffers.
_IN_LOOPS = {
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
}
_UNOPTIMIZED = _QUICK_TO_COMPILE | {"xla_backend_optimization_level": 0}


def wanted(size: int, small: float, large: float) -> dict[str, Any]:
    """The settings for a program whose largest argument has `size` elements."""
    if size >= large:
        return _IN_LOOPS | _QUICK_TO_RUN
    return _IN_LOOPS | (_UNOPTIMIZED if size <= small else _QUICK_TO_COMPILE)


def available(options: dict[str, Any]) -> dict[str, Any]:
    """Those of `options` that this version of XLA has."""
    return {name: value for name, value in options.items() if _exists(name, value)}


@functools.cache
def _exists(name: str, value: Any) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
