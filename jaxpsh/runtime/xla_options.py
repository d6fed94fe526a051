"""The settings with which XLA compiles a fit's programs for a CPU."""

import functools
from typing import Any

import jax

# A fit's programs are hundreds of small kernels in loops.
_QUICK_TO_COMPILE: dict[str, Any] = {
    # On a CPU these cut the compilation by about two fifths.
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_use_fusion_emitters": False,
    # This takes a tenth off a score where there is AVX-512.
    "xla_cpu_prefer_vector_width": 512,
    # A loop then copies less of its state and reuses its buffers, which saves some 7%.
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# This takes twice as long to compile, and a tenth to a half less to pass over a large array. Only
# the two settings together make a segment sum add whole vectors.
_QUICK_TO_RUN = {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 3}
# This halves the compilation, and triples a run.
_UNOPTIMIZED = {"xla_backend_optimization_level": 0}


def wanted(size: int, small: float, large: float) -> dict[str, Any]:
    """The settings for a program whose largest argument has `size` elements."""
    effort = _QUICK_TO_RUN if size >= large else _UNOPTIMIZED if size <= small else {}
    return _QUICK_TO_COMPILE | effort


def available(options: dict[str, Any]) -> dict[str, Any]:
    """Those of `options` that this version of XLA has."""
    return {name: value for name, value in options.items() if _exists(name)}


@functools.cache
def _exists(name: str) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None).lower().compile({name: _QUICK_TO_COMPILE[name]})
    except jax.errors.JaxRuntimeError:
        return False
    return True
