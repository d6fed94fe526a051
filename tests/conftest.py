"""Most of the suite's time is compilation, so its processes share caches of their own."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

from jaxpsh.runtime import xla_options
from jaxpsh.runtime.compiling import Program

_CACHE = "JAX_COMPILATION_CACHE_DIR"


def pytest_configure(config):
    if _CACHE not in os.environ:
        os.environ[_CACHE] = folder = tempfile.mkdtemp(prefix="jaxpsh-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    if "PYTEST_XDIST_WORKER" not in os.environ:
        os.environ["JAXPSH_CACHE"] = programs = tempfile.mkdtemp(prefix="jaxpsh-programs-")
        config.add_cleanup(lambda: shutil.rmtree(programs, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    # Unoptimized kernels give the same answers and compile sooner. Subprocesses keep the defaults.
    xla_options._QUICK_TO_COMPILE["xla_backend_optimization_level"] = 0
    xla_options._IN_LOOPS["xla_cpu_parallel_codegen_split_count"] = 1  # each core is in use
    gc.set_threshold(100_000)  # tracing makes millions of objects
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["MPLBACKEND"] = "Agg"
    jax.config.update("jax_num_cpu_devices", 2)  # only a test that asks for both uses the second
    jax.config.update("jax_compilation_cache_dir", os.environ[_CACHE])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """Every kernel is a memory mapping, and Linux allows a process only 65,530 of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        for found in gc.get_objects():
            if type(found) is Program:
                found._compiled.clear()
        gc.collect()


@pytest.fixture
def x64():
    """Double precision, for tests that call `jaxpsh.core` themselves."""
    with jax.enable_x64(True):
        yield
