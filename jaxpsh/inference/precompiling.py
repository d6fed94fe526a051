"""Compile a fit's other programs on a spare core, while the solver is compiled."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxpsh.estimation import programs
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.risk_sets import log_jumps
from jaxpsh.inference.variance import score_covariance_call
from jaxpsh.runtime.settings import own_settings, setting

Part = Callable[[Problem], None]

_compiled: set[Any] = set()


@contextmanager
def compiling_ahead(problem: Problem, parts: Sequence[Part]) -> Iterator[None]:
    """Compile some `parts` for each new shape. Any error is left for the real call to meet."""
    plan, placed = problem.plan, setting("jax_default_device") or problem.plan.options.devices
    if placed or problem.wide or problem.shared is not None:
        yield
        return
    leaves, tree = jax.tree.flatten((problem.design, problem.layout))
    key = tree, plan.model, plan.options, tuple(parts), tuple(np.shape(leaf) for leaf in leaves)
    if key in _compiled:
        yield
        return
    _compiled.add(key)
    pool = ThreadPoolExecutor(1)
    try:
        for part in parts:
            pool.submit(own_settings()(part), problem)
        yield
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait for them


def likelihood(problem: Problem) -> None:
    zero = problem.cast(np.zeros(problem.width))
    programs.information.compile(problem.design, zero, problem.cast(1))
    log_jumps.compile(problem.cast(np.zeros(problem.shape.rows)), problem.design.sets)


def sandwich(problem: Problem) -> None:
    function, arguments = score_covariance_call(problem, np.zeros(problem.width), np.arange(1))
    function.compile(*arguments)
