"""Weights that undo censoring and delayed entry, from the all-cause Kaplan-Meier curve S.

With Y the weight at risk, a row that failed at X stands for the share S(X−) / Y(X) of its group,
and a row followed past t for S(t) / Y(t+), per unit of its own weight. Without delayed entry these
are 1 / (n G(X−)) and 1 / (n G(t)), with failures leaving the risk set of the censoring curve G
before censorings at the same time. With it they are Geskus's (2011) weights.
"""

from dataclasses import dataclass

import numpy as np

from jaxpsh.metrics.outcomes import Outcomes


@dataclass(frozen=True)
class Survival:
    """One group's curve. Its steps are the U distinct times of entry and exit, after a first at −∞.

    Attributes:
        time: (U,) rising.
        exit, entry: (n,) each row's positions in `time`.
        at_risk: (U,) Y(t), the weight with entry < t ≤ X; 1 where there is none.
        hazard: (U,) the share of that weight which fails at t, of any cause.
        before: (U,) S(t−).
        followed: (U,) S(t) / Y(t+), which holds until the next step.
        unsupported: (U,) whether, from this step to the next, the outcomes are unknown.
    """

    time: np.ndarray
    exit: np.ndarray
    entry: np.ndarray
    at_risk: np.ndarray
    hazard: np.ndarray
    before: np.ndarray
    followed: np.ndarray
    unsupported: np.ndarray

    def step(self, times: np.ndarray | float) -> np.ndarray:
        """The position of the step that holds at each time."""
        return np.searchsorted(self.time, times, side="right") - 1

    def share(self, rows: Outcomes) -> np.ndarray:
        """(n,) the share of the group that each failed row stands for; 0 for a censored one."""
        return rows.weights * (rows.status > 0) * (self.before / self.at_risk)[self.exit]

    def obstacle(self, times: np.ndarray) -> str | None:
        """Why the outcomes at one of `times` cannot be estimated, or None if all can."""
        steps = self.step(times)
        if not self.unsupported[steps].any():
            return None
        first = np.argmax(self.unsupported[steps])
        time, step = times[first], steps[first]
        if step == len(self.time) - 1:
            return (
                f"no row is followed past time {time:g}: the last is censored at {self.time[-1]:g}"
            )
        if self.before[step + 1] == 0:
            end = self.time[np.argmax(self.hazard == 1)]
            return f"every row under observation fails at time {end:g}, before others enter"
        return f"no row is under observation at time {time:g}, since the next enters later"


def survival(rows: Outcomes) -> Survival:
    """The curve of rows whose weights are all positive."""
    n, late = len(rows.time), np.flatnonzero(rows.entry > -np.inf)
    time, position = np.unique(np.r_[-np.inf, rows.time, rows.entry[late]], return_inverse=True)
    exit, entry = position[1 : n + 1], np.zeros(n, int)
    entry[late] = position[n + 1 :]

    def staying(weights: np.ndarray) -> np.ndarray:
        """The weight with entry ≤ t < X, summed back in time so that a thin tail stays exact."""
        net = np.bincount(exit, weights, len(time)) - np.bincount(entry, weights, len(time))
        return np.append(np.cumsum(net[:0:-1])[::-1], 0)

    def leaving(which: np.ndarray) -> np.ndarray:
        return np.bincount(exit, rows.weights * which, len(time))

    # Emptiness is decided by counting, since sums of weights do not cancel exactly.
    occupied = staying(np.ones(n)) > 0
    after = np.where(occupied, staying(rows.weights), 0)
    entering = np.bincount(entry, rows.weights, len(time))
    carried = staying(np.ones(n)) > np.bincount(entry, minlength=len(time))
    failing = leaving(rows.status > 0)
    at_risk = np.where(carried, after - entering, 0) + leaving(rows.status == 0) + failing
    at_risk = np.where(at_risk > 0, at_risk, 1)
    hazard = failing / at_risk
    alive = np.cumprod(1 - hazard)
    return Survival(
        time=time,
        exit=exit,
        entry=entry,
        at_risk=at_risk,
        hazard=hazard,
        before=np.append(1, alive[:-1]),
        followed=alive / np.where(occupied, after, np.inf),
        unsupported=np.where(alive > 0, ~occupied, np.cumsum((alive == 0) & occupied) > 0),
    )
