"""Choose the few nodes from which a likelihood with time effects is interpolated.

An event's term is a smooth function of the values f(t) of the time functions. So the terms at
all event times follow from those at M of them, at M times the cost of an ordinary likelihood and
not one time for every event. An interpolative decomposition picks nodes that reproduce every
wave in f up to a bandwidth. It takes any functions, steps included, and any number of them.
"""

from dataclasses import replace

import jax
import numpy as np

from jaxpsh.core.design import Nodes
from jaxpsh.core.fast.blocks import CPU_BATCH
from jaxpsh.estimation.problem import Problem
from jaxpsh.options import tolerance
from jaxpsh.runtime.padding import power_of_two

# The first takes half the usual nodes. It is kept only where it costs the errors no digit.
FIRST_BANDWIDTH, _USUAL_BANDWIDTH, LAST_BANDWIDTH = 2, 8, 256
_CANDIDATES = 4096


def with_time_effects(problem: Problem) -> Problem:
    """The problem with its time functions standardized, and interpolated coarsely."""
    scaling, d = problem.scaling, problem.cohort.X.shape[1]
    per_unit = scaling.arrange(np.r_[np.ones(d), 1 / _time_scale(problem)])
    scaling = replace(scaling, scale=scaling.scale * per_unit)
    return with_nodes(replace(problem, scaling=scaling), FIRST_BANDWIDTH)


def refine(problem: Problem, coefs: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problem at a wider bandwidth, and at which of (L, D) `coefs` it changes no score."""
    finer = with_nodes(problem, max(_USUAL_BANDWIDTH, 2 * problem.bandwidth))
    spread = np.where(problem.scaling.alive, problem.scaling.spread, 1)
    ample = tolerance(problem.plan.options) / 1000

    def errors(coefs: np.ndarray) -> np.ndarray:
        gaps = np.abs(problem.evaluate(coefs)[1] - finer.evaluate(coefs)[1]) / spread
        return gaps.max(axis=1) / problem.rows

    # The error grows steeply with the time effects. If the largest leave room, so do the others.
    varying = np.arange(len(problem.plan.names)) >= problem.cohort.X.shape[1]
    sizes = np.abs(coefs) @ (problem.scaling.arrange(varying) * spread)
    roomy = errors(coefs[np.argsort(-sizes)[:CPU_BATCH]]).max() < ample
    if roomy or problem.bandwidth < _USUAL_BANDWIDTH:
        return finer, np.full(len(coefs), roomy)
    return finer, errors(coefs) < tolerance(problem.plan.options)


def time_values(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """(len(rows), q) the time functions at the times of some rows that had the event."""
    effects = problem.plan.time_effects
    assert effects is not None
    return effects.at(problem.cohort.time[rows])


def with_nodes(problem: Problem, bandwidth: int) -> Problem:
    """The same problem, with its time effects interpolated at `bandwidth`."""
    times = problem.cohort.time[problem.event_rows]
    _, distinct, position = np.unique(times, return_index=True, return_inverse=True)
    values = time_values(problem, problem.event_rows[distinct]) / _time_scale(problem)
    chosen, weights = _interpolate(values, bandwidth)
    count = power_of_two(len(chosen), 64)
    multiplier = np.ones((count, len(problem.plan.names)))
    multiplier[: len(chosen), -values.shape[1] :] = values[chosen]
    share = np.zeros((count, problem.shape.bins))
    share[: len(chosen), 1 : 1 + len(times)] = weights[:, position]
    nodes = Nodes._make(map(problem.cast, (problem.scaling.arrange(multiplier), share)))
    design = problem.design._replace(nodes=jax.device_put(nodes))
    return replace(problem, design=design, bandwidth=bandwidth)


def _time_scale(problem: Problem) -> np.ndarray:
    """(q,) each time function's root mean square over the events, which standardizing removes."""
    events = np.flatnonzero(problem.cohort.status == 1)
    squares = np.average(time_values(problem, events) ** 2, 0, problem.weight[events])
    return np.where((squares > 0) & problem.plan.standardize, np.sqrt(squares), 1)


def _interpolate(values: np.ndarray, bandwidth: int) -> tuple[np.ndarray, np.ndarray]:
    """For (U, q) values in order of time, return M of their rows and (M, U) weights."""
    from scipy.linalg import qr, solve_triangular

    points = np.unique(values, axis=1)
    points = 2 * (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300) - 1
    frequency = np.random.default_rng(0).uniform(-1, 1, (128 + 4 * bandwidth, points.shape[1]))

    def waves(rows: np.ndarray | slice) -> np.ndarray:
        angles = bandwidth * frequency @ points[rows].T
        return np.concatenate([np.cos(angles), np.sin(angles)])

    # Candidates are spread along the curve that f traces, so a sparse tail gets its share.
    distance = np.r_[0, np.cumsum(np.abs(np.diff(points, axis=0)).sum(axis=1))]
    ahead = np.searchsorted(distance, np.linspace(0, distance[-1], _CANDIDATES))
    candidates = np.unique(np.clip(np.r_[ahead - 1, ahead], 0, len(points) - 1))
    basis, upper, pivots = qr(waves(candidates), mode="economic", pivoting=True)
    rank = int(np.sum(np.abs(np.diagonal(upper)) > 1e-12 * abs(upper[0, 0])))
    parts = [
        solve_triangular(upper[:rank, :rank], basis[:, :rank].T @ waves(slice(i, i + _CANDIDATES)))
        for i in range(0, len(points), _CANDIDATES)
    ]
    return candidates[pivots[:rank]], np.concatenate(parts, axis=1)
