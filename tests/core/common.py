"""One small awkward data set, and ways to compile quickly: compilation is these tests' time."""

import contextlib
import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxpsh import core

ROWS, COLUMNS = 97, 6
GROUPS = ("a", "b", "a", "c", "d", "c")


class Data(NamedTuple):
    X: np.ndarray
    time: np.ndarray
    status: np.ndarray
    center: np.ndarray
    weights: np.ndarray

    def sets(self, model="stratified"):
        return core.risk_sets(self.time, self.status, self.center, model, self.weights)


def sample(seed=0):
    """Unsorted rows with tied times and unequal weights.

    Center 3 has no events, and one row of each status has weight 0.
    """
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS, COLUMNS))
    time = np.ceil(10 * rng.exponential(np.exp(-X @ [1.0, -0.6, 0.4, 0, 0.25, 0])))
    status = rng.choice(3, ROWS, p=[0.2, 0.6, 0.2])
    center = rng.choice(4, ROWS, p=[0.3, 0.3, 0.3, 0.1])
    status[(center == 3) & (status == 1)] = 2
    weights = rng.uniform(0.5, 2, ROWS)
    time[:3], status[:3], center[:3], weights[:3] = 2, [0, 1, 2], 0, 0
    return Data(X, time, status, center, weights)


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@functools.cache
def unoptimized():
    """The settings that compile fastest, among those that this version of XLA has."""
    wanted = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    known = {}
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


def jit(function, **settings):
    return jax.jit(function, compiler_options=unoptimized(), **settings)


@contextlib.contextmanager
def quick_compilation():
    """For code that calls `jax.jit` itself."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@contextlib.contextmanager
def traces():
    """Collect an entry for each function that JAX traces or compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.startswith("/jax/core/compile/"):
            seen.append((event, details))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
