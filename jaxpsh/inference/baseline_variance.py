"""The sampling error of the baseline's jumps, from which intervals for the incidence follow."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from jaxpsh.core import sensitivity
from jaxpsh.errors import InputError
from jaxpsh.estimation.estimates import Estimate
from jaxpsh.estimation.interpolation import time_values
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference import influence
from jaxpsh.inference.covariance import independent_units
from jaxpsh.inference.leverage import baseline_leverage
from jaxpsh.inference.shares import Shares
from jaxpsh.records import Baseline, BaselineVariance
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.padding import SMALL_TABLE, pad
from jaxpsh.runtime.progress import track

_jump_covariance = program(sensitivity.jump_covariance, small=SMALL_TABLE)

MOST_ROW_PASSES = 10**10
MOST_PAIRS = 2**24  # of jumps whose covariance is kept: 128 MiB
_ELEMENTS_PER_CALL = 2**19


def robust(point: Estimate, baseline: Baseline, times: np.ndarray | None) -> BaselineVariance:
    """Prepare intervals at `times`, or at every time."""
    problem, selected = point.problem, point.selected
    edges = np.searchsorted(baseline.stratum, np.arange(len(baseline.follow_up) + 1))
    strata = [slice(*pair) for pair in pairwise(edges.tolist())]
    varying = bool(np.any(selected >= problem.cohort.X.shape[1]))
    wanted = [wanted_jumps(baseline.time[part], times, varying) + part.start for part in strata]
    if varying and (pairs := sum(len(jumps) ** 2 for jumps in wanted)) > MOST_PAIRS:
        raise InputError(
            f"With time_effects, intervals keep a number for each pair of event times. These data "
            f"have {pairs:,} pairs, and the limit is {MOST_PAIRS:,}. Pass times= that end "
            "earlier, or round the follow-up to days or weeks and fit again."
        )
    passes, covariance = _passes(problem, wanted), _Covariance(point)

    def contrast(jump: int) -> tuple[slice, np.ndarray]:
        """Weights on the log jumps: the jump alone, or those that give log Λ₀ there."""
        part = slice(jump if varying else edges[baseline.stratum[jump]], jump + 1)
        shares = np.exp(baseline.log_jump[part] - baseline.log_jump[part].max())
        return part, shares / shares.sum()

    variance = np.full(len(baseline.time), np.nan)
    blocks = [np.zeros((len(jumps),) * 2) for jumps in wanted] if varying else []
    for jump, row in covariance.with_contrasts(passes, contrast):
        (part, shares), stratum = contrast(jump), baseline.stratum[jump]
        variance[jump] = max(row[part] @ shares, 0)
        if varying:
            blocks[stratum][jump - edges[stratum]] = row[wanted[stratum]]
    return BaselineVariance(
        mean=column_means(point),
        cross=covariance.with_coefficients(),
        variance=variance,
        pairs=np.concatenate([block.ravel() for block in blocks]) if varying else None,
        times=None if times is None else np.unique(times),
    )


def wanted_jumps(
    event_times: np.ndarray, times: np.ndarray | None, all_earlier: bool
) -> np.ndarray:
    """Which of one stratum's jumps need a pass."""
    if times is None:
        return np.arange(len(event_times))
    reached = np.searchsorted(event_times, times, side="right")
    return np.arange(reached.max()) if all_earlier else np.unique(reached[reached > 0]) - 1


def _passes(problem: Problem, wanted: list[np.ndarray]) -> list[list[int]]:
    """Share the jumps out among passes over the rows.

    At fixed β strata are independent, so one pass serves a jump of each. A Cox model of censoring
    ties them together.
    """
    if problem.layout.censoring.cox is not None:
        wanted = [np.concatenate(wanted)]
    count = max(map(len, wanted))
    if count * len(problem.weight) > MOST_ROW_PASSES:
        raise InputError(
            f"These intervals need {count:,} passes over {len(problem.weight):,} rows, which would "
            "take too long. Pass times= with only the times that you need."
        )
    return [[int(jumps[k]) for jumps in wanted if k < len(jumps)] for k in range(count)]


class _Covariance:
    """The robust covariance of the (T,) log jumps with other statistics, a batch at a time."""

    def __init__(self, point: Estimate) -> None:
        problem, self.point = point.problem, point
        design, coef, _ = problem.narrow(point.coef, point.columns)
        (scale, unit), rows = independent_units(problem), problem.shape.rows
        unit = None if unit is None else pad(unit.astype(np.int32), rows)
        # Without a unit, the baseline rests on the others' share of the risk sets alone.
        corrected = problem.plan.variance == "corrected"
        self.left = 1 - baseline_leverage(problem, point.coef) if corrected else 1
        self.fixed = design, problem.layout, coef, pad(problem.cast(scale / self.left), rows), unit
        self.shape, self.bins = problem.shape, problem.event_bins
        self.batch = int(
            np.clip(_ELEMENTS_PER_CALL // (rows * problem.layout.censoring.curves), 1, 16)
        )

    def with_contrasts(
        self, passes: list[list[int]], contrast: Callable[[int], tuple[slice, np.ndarray]]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """For each jump, the (T,) covariance with its contrast, which holds within its stratum."""
        for start in track(range(0, len(passes), self.batch), "intervals", None):
            batch, (contrasts, others) = passes[start : start + self.batch], self._zeros()
            for weights, jumps in zip(contrasts[:, self.bins], batch, strict=False):
                for part, shares in map(contrast, jumps):
                    weights[part] = shares
            for row, jumps in zip(self._run(contrasts, others), batch, strict=False):
                yield from ((jump, row) for jump in jumps)

    def with_coefficients(self) -> np.ndarray:
        """(T, s) the covariance with the selected β."""
        moves = influence.on_coef(self.point).T * self.left
        cross = np.empty((len(moves), self.bins.stop - 1))
        for start in range(0, len(moves), self.batch):
            part, (contrasts, others) = moves[start : start + self.batch], self._zeros()
            others[: len(part), : part.shape[1]] = part
            cross[start : start + self.batch] = self._run(contrasts, others)[: len(part)]
        return cross.T

    def _zeros(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((self.batch, self.shape.bins)), np.zeros((self.batch, self.shape.rows))

    def _run(self, contrasts: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.asarray(_jump_covariance(*self.fixed, contrasts, others))[:, self.bins]


def column_means(point: Estimate) -> np.ndarray:
    """(T, s) each selected column's mean over each risk set, on the user's scale."""
    problem, selected, rows = point.problem, point.selected, point.problem.event_rows
    centred = Shares(problem, point.coef).means(point.columns)
    means = np.tile(
        problem.scaling.mean[np.argsort(problem.scaling.order)[selected]], (len(rows), 1)
    )
    effect = selected - problem.cohort.X.shape[1]
    if np.any(effect >= 0):
        means[:, effect >= 0] *= time_values(problem, rows)[:, effect[effect >= 0]]
    return means + centred @ influence.user_columns(problem, point.columns, selected)
