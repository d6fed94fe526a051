"""The all-cause Kaplan-Meier curve S, and the weights that undo censoring and delayed entry.

With Y the weight at risk, a row that failed at X stands for the share S(X−) / Y(X) of its group,
and a row followed past t for S(t) / Y(t+), per unit of its own weight. Without delayed entry these
are 1 / (n G(X−)) and 1 / (n G(t)), with failures leaving the risk set of the censoring curve G
before censorings at the same time. With it they are Geskus's (2011) weights.

At the end of a study everyone left is censored at t, so G(t) = 0. Those rows are known to be free
of events at t: they count as followed past it, with the weight 1 / (n G(t−)).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxpsh.inputs.tables import factorize
from jaxpsh.nonparametric.outcomes import Outcomes


class Segments:
    """Running sums and products along the first axis that start afresh in each group.

    Groups of equal length are stacked into a matrix and summed together. That avoids a Python loop
    over many small groups, and the rounding errors of taking differences of one long sum.

    Attributes:
        group: (U,) rising codes from 0, with none left out.
        first, last: (groups,) each group's positions.
    """

    def __init__(self, group: np.ndarray) -> None:
        lengths = np.bincount(group)
        self.group, self.last = group, np.cumsum(lengths) - 1
        self.first = self.last - lengths + 1

    @cached_property
    def _matrices(self) -> list[Any]:
        """For each length of a group, an index that stacks the groups of that length."""
        lengths, matrices = self.last - self.first + 1, list[Any]()
        order = np.argsort(lengths)
        for alike in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1):
            starts, length = self.first[alike], lengths[alike[0]]
            view = np.s_[None, starts[0] : starts[0] + length]
            matrices.append(view if len(alike) == 1 else starts[:, None] + np.arange(length))
        return matrices

    def cumsum(self, values: np.ndarray) -> np.ndarray:
        """The sum up to and including each position."""
        return self._scan(np.add, values, 1)

    def cumprod(self, values: np.ndarray) -> np.ndarray:
        """The product up to and including each position."""
        return self._scan(np.multiply, values, 1)

    def later(self, values: np.ndarray) -> np.ndarray:
        """The sum after each position, added from the end so that small sums stay accurate."""
        sums = np.concatenate([self._scan(np.add, values, -1)[1:], values[:1]])
        sums[self.last] = 0
        return sums

    def previous(self, values: np.ndarray, start: float) -> np.ndarray:
        """The value one position earlier, or `start` at a group's first."""
        shifted = np.concatenate([values[:1], values[:-1]])
        shifted[self.first] = start
        return shifted

    def _scan(self, operation: np.ufunc, values: np.ndarray, direction: int) -> np.ndarray:
        if len(self.first) == 1:
            return operation.accumulate(values[::direction], dtype=float)[::direction]
        result = np.empty(values.shape)
        for matrix in self._matrices:
            scanned = operation.accumulate(values[matrix][:, ::direction], axis=1, dtype=float)
            result[matrix] = scanned[:, ::direction]
        return result


@dataclass(frozen=True)
class Steps:
    """The times at which a risk set changes, for all groups in one array of U steps.

    Each group starts with a step at −∞, and has one for each of its times of entry or exit.

    Attributes:
        time: (U,) rising within each group.
        exit, entry: (n,) each row's steps.
        distinct: The times of all groups together, rising.
        key: (U,) rising: a step's group × len(distinct) + its time's position in `distinct`.
    """

    time: np.ndarray
    exit: np.ndarray
    entry: np.ndarray
    segments: Segments
    distinct: np.ndarray
    key: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """(groups, T) the step that holds at each time."""
        rank = np.searchsorted(self.distinct, times, side="right") - 1
        keys = self.key[self.segments.first, None] + rank
        return np.searchsorted(self.key, keys, side="right") - 1

    def take(self, rows: np.ndarray) -> Self:
        """The same steps, for only these rows."""
        return replace(self, exit=self.exit[rows], entry=self.entry[rows])

    def leaving(self, values: np.ndarray) -> np.ndarray:
        """(U,) the sum of the rows' values over those that exit at each step."""
        return np.bincount(self.exit, values, len(self.time))

    def entering(self, values: np.ndarray) -> np.ndarray:
        """(U,) the sum over the rows that enter at each step."""
        return np.bincount(self.entry, values, len(self.time))

    def staying(self, values: np.ndarray) -> np.ndarray:
        """(U,) the sum over the rows with entry ≤ t < X."""
        return self.segments.later(self.leaving(values) - self.entering(values))

    def while_at_risk(self, values: np.ndarray) -> np.ndarray:
        """(n,) the sum of the steps' values over each row's entry < t ≤ X."""
        running = self.segments.cumsum(values)
        return running[self.exit] - running[self.entry]


def find_steps(rows: Outcomes, labels: np.ndarray | None = None) -> Steps:
    """The steps of each label's rows, from the lowest label, or of all rows as one group."""
    n, late = len(rows.time), np.flatnonzero(rows.entry > -np.inf)
    times = np.concatenate([[-np.inf], rows.time, rows.entry[late]])
    distinct, position = np.unique(times, return_inverse=True)
    group, groups, key = np.zeros(n, np.intp), 1, np.arange(len(distinct))
    if labels is not None and labels.any():
        group = factorize(labels)[0]
        groups = group.max() + 1
        owner = np.r_[np.arange(groups), group, group[late]]
        position, key = factorize(owner * len(distinct) + np.r_[[0] * groups, position[1:]])
    entry = position[group]
    entry[late] = position[groups + n :]
    segments = Segments(key // len(distinct))
    time = distinct[key % len(distinct)]
    return Steps(time, position[groups : groups + n], entry, segments, distinct, key)


@dataclass(frozen=True)
class Survival:
    """The curve of each group, at its U steps.

    Attributes:
        at_risk: (U,) Y(t), the weight with entry < t ≤ X.
        hazard: (U,) the share of that weight which fails at t, of any cause.
        before, after: (U,) S(t−) and S(t).
        failed: (U,) S(t−) / Y(t).
        followed: (U,) S(t) / Y(t+), which holds until the next step.
        unsupported: (U,) whether, from this step to the next, the outcomes are unknown.
    """

    steps: Steps
    at_risk: np.ndarray
    hazard: np.ndarray
    before: np.ndarray
    after: np.ndarray
    failed: np.ndarray
    followed: np.ndarray
    unsupported: np.ndarray

    def share(self, rows: Outcomes) -> np.ndarray:
        """(n,) the share of its group that each failed row stands for; 0 for a censored one."""
        return rows.weights * (rows.status > 0) * self.failed[self.steps.exit]

    def ends_at(self, step: np.ndarray, time: np.ndarray | float) -> np.ndarray:
        """Whether everyone left is censored at exactly `time`, which falls in `step`."""
        return self.unsupported[step] & (self.after[step] > 0) & (self.steps.time[step] == time)

    def obstacle(self, times: np.ndarray) -> tuple[int, str] | None:
        """A group whose outcomes at one of `times` cannot be estimated, and why; or None."""
        steps = self.steps.at(times)
        unknown = self.unsupported[steps] & ~self.ends_at(steps, times)
        if not unknown.any():
            return None
        group, first = np.argwhere(unknown)[0]
        return group, self.explain(steps[group, first], times[first])

    def explain(self, step: int, time: float) -> str:
        """Why the outcomes are unknown at a time that falls in an unsupported step."""
        segments, times = self.steps.segments, self.steps.time
        group = segments.group[step]
        if self.after[step] == 0:
            start = segments.first[group]
            end = times[start + np.argmax(self.after[start:] == 0)]
            return f"every row under observation fails at time {end:g}, before others enter"
        if step == segments.last[group]:
            return f"no row is followed to time {time:g}: the last is censored at {times[step]:g}"
        return f"no row is under observation at time {time:g}, since the next enters later"


def survival(rows: Outcomes, steps: Steps | None = None) -> Survival:
    """The curves of the groups that `steps` holds; by default, one curve of all the rows."""
    steps = find_steps(rows) if steps is None else steps
    segments, ones = steps.segments, np.ones(len(rows.time))
    # Emptiness is decided by counting, since sums of weights do not cancel exactly.
    count, staying = steps.staying(ones), steps.staying(rows.weights)
    occupied, carried = count > 0, count > steps.entering(ones)
    failing = steps.leaving(rows.weights * (rows.status > 0))
    at_risk = np.where(carried, staying - steps.entering(rows.weights), 0)
    at_risk = at_risk + steps.leaving(rows.weights * (rows.status == 0)) + failing
    hazard = ratio(failing, at_risk)
    after = segments.cumprod(1 - hazard)
    before = segments.previous(after, 1)
    return Survival(
        steps=steps,
        at_risk=at_risk,
        hazard=hazard,
        before=before,
        after=after,
        failed=ratio(before, at_risk),
        followed=ratio(after, staying * occupied),
        unsupported=np.where(after > 0, ~occupied, segments.cumsum((after == 0) & occupied) > 0),
    )


def ratio(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    """above / below, or 0 where `below` is: an empty risk set adds nothing to a sum."""
    result = np.zeros(np.broadcast(above, below).shape)
    return np.divide(above, below, out=result, where=below != 0)
