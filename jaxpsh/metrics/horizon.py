"""The measures of predicted incidence at one time, on outcomes that are already read.

Each is a weighted mean over patients, or solves an equation in such means. Its standard error comes
from each patient's influence on it, which includes their influence on the censoring weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.nonparametric.aalen_johansen import pseudo_values
from jaxpsh.nonparametric.outcomes import Outcomes
from jaxpsh.nonparametric.survival import Survival, find_steps, ratio, survival

Scale = Literal["identity", "log", "logit"]
ALL_EQUAL = "the risks are all equal"


@dataclass(frozen=True)
class Measure:
    """An estimate. Its standard error is computed when it is first asked for.

    Attributes:
        influence: A function that returns each row's influence on the estimate.
        counts: The number of patients in each of those rows.
        scale: On which the estimate is close to normal, for intervals and for pooling.
        reason: Why the estimate is NaN, if it is.
    """

    estimate: float
    influence: Callable[[], np.ndarray]
    counts: np.ndarray
    scale: Scale = "identity"
    reason: str | None = None

    @staticmethod
    def lacking(reason: str, scale: Scale = "identity") -> "Measure":
        return Measure(np.nan, lambda: np.full(1, np.nan), np.ones(1), scale, reason)

    @cached_property
    def se(self) -> float:
        influence, n = self.influence(), self.counts.sum()
        squares = self.counts @ (influence / self.counts - influence.sum() / n) ** 2
        return float(np.sqrt(squares * n / (n - 1))) if n > 1 else np.nan

    @property
    def scaled(self) -> tuple[float, float]:
        """The estimate and its standard error on `scale`."""
        return to_scale(self.estimate, self.se, self.scale)

    def unscale(self, value: float) -> float:
        return from_scale(value, self.scale)

    def less(self, other: "Measure") -> "Measure":
        """The difference from another measure on the same rows."""
        gap = self.estimate - other.estimate
        return Measure(gap, lambda: self.influence() - other.influence(), self.counts)


def to_scale(estimate: float, se: float, scale: Scale) -> tuple[float, float]:
    """By the delta method. Both are NaN at the edge of the range, as for an AUC of 1."""
    if scale == "identity":
        return estimate, se
    rest = 1 - estimate if scale == "logit" else 1
    if not (estimate > 0 and rest > 1e-12):
        return np.nan, np.nan
    return float(np.log(estimate / rest)), se / (estimate * rest)


def from_scale(value: float, scale: Scale) -> float:
    if scale == "identity":
        return value
    return float(np.exp(min(value, 700)) if scale == "log" else (1 + np.tanh(value / 2)) / 2)


def require_support(rows: Outcomes, curve: Survival, times: np.ndarray) -> None:
    """Refuse times at which the outcomes of one of the curve's centers are unknown."""
    if (obstacle := curve.obstacle(times)) is None:
        return
    group, reason = obstacle
    if not rows.centers:
        raise InputError(f"The score is unknown, as {reason}. Keep to times with follow-up.")
    label = rows.centers[np.unique(rows.center)[group]]
    raise InputError(
        f"The score is unknown in center {label!r}, where {reason}. Keep to times with "
        "follow-up in every center, or leave center out to estimate censoring from all rows."
    )


class Horizon:
    """The outcomes at `time`, for one row a patient. Censoring is estimated in each center.

    The work that needs no predictions is done once, however many models are then measured. Each
    measure takes the (n,) predicted incidence, and neither raises nor warns.

    Attributes:
        case: (n,) whether the row has had the event of interest by then.
        share: (n,) the share of all patients that each row stands for; 0 if it was censored
            earlier. They sum to 1.
        incidence: The Aalen-Johansen estimate, averaged over the centers.
    """

    def __init__(self, rows: Outcomes, time: float, curve: Survival | None = None) -> None:
        rows.require_follow_up(time)
        curve = curve or survival(rows, find_steps(rows, rows.center))
        require_support(rows, curve, np.array([time]))
        self.rows, self.time, self.curve = rows, time, curve
        self._group = group = curve.steps.segments.group[curve.steps.exit]
        self._group_weight = np.bincount(group, rows.weights)

        step = curve.steps.at(np.array([time]))[:, 0]
        self._study_ends = ends = curve.ends_at(step, time)
        self._failed = (rows.time <= time) & (rows.status > 0)
        followed = (rows.time > time) | (ends[group] & (rows.time == time) & ~self._failed)
        self._followed = followed & (rows.entry <= time)
        each = np.where(ends, curve.failed[step], curve.followed[step])[group]
        share = curve.share(rows) * self._failed + rows.weights * self._followed * each
        self.share = share * (self._group_weight / self._group_weight.sum())[group]
        self.case = self._failed & (rows.status == 1)
        self.incidence = min(float(self.share @ self.case), 1.0)

    def moved(self, time: float) -> "Horizon":
        """The same rows at another time."""
        return Horizon(self.rows, time, self.curve)

    @cached_property
    def population(self) -> np.ndarray:
        """(n,) weights that sum to 1, for a mean that needs no outcome, such as the mean risk.

        Delayed entry misses patients who fail early, so a plain mean of the risks would be too low.
        """
        return self.share if self.rows.is_delayed else self.rows.weights / self.rows.weights.sum()

    @cached_property
    def one_sided(self) -> str | None:
        """Why cases cannot be compared with others, if they cannot."""
        if not self.case.any():
            return f"no row has had the event of interest by time {self.time:g}"
        if not self.share[~self.case].any():
            return f"every row has had the event of interest by time {self.time:g}"
        return None

    def auc(self, predicted: np.ndarray) -> Measure:
        """The chance that a case has a higher prediction than another patient. Ties count half."""
        if self.one_sided:
            return Measure.lacking(self.one_sided, "logit")
        rank = np.unique(predicted, return_inverse=True)[1]
        cases, others = (np.bincount(rank, self.share * side) for side in (self.case, ~self.case))
        # At each rank, the share of the others that rank lower, and of the cases that rank higher.
        below = (np.cumsum(others) - others / 2) / others.sum()
        above = 1 - (np.cumsum(cases) - cases / 2) / cases.sum()
        area = min(float(cases @ below / cases.sum()), 1.0)

        def influence() -> np.ndarray:
            of_case, of_other = (below - area) / cases.sum(), (above - area) / others.sum()
            return self._influence(np.where(self.case, of_case[rank], of_other[rank]))

        return Measure(area, influence, self.rows.counts, "logit")

    def brier(self, predicted: np.ndarray) -> Measure:
        """The mean squared error."""
        loss = (self.case - predicted) ** 2
        return Measure(float(self.share @ loss), lambda: self._influence(loss), self.rows.counts)

    def ipa(self, predicted: np.ndarray) -> Measure:
        """1 − Brier / Brier₀, where Brier₀ is that of giving everyone the observed incidence."""
        if self.one_sided:
            return Measure.lacking(self.one_sided)
        loss, null_loss = (self.case - predicted) ** 2, (self.case - self.incidence) ** 2
        null = self.share @ null_loss
        left = float(self.share @ loss / null)
        change = (left * null_loss - loss) / null
        return Measure(1 - left, lambda: self._influence(change), self.rows.counts)

    def oe(self, predicted: np.ndarray) -> Measure:
        """The observed incidence over the mean prediction. Both vary with the sample."""
        if not (expected := float(self.population @ predicted)):
            return Measure.lacking("the risks are all 0", "log")
        estimate = self.incidence / expected

        def influence() -> np.ndarray:
            return self._mean_influence((self._response - estimate * predicted) / expected)

        return Measure(estimate, influence, self.rows.counts, "log")

    def intercept(self, predicted: np.ndarray) -> Measure:
        """a in cloglog(risk) = a + cloglog(predicted). It is 0 for calibrated predictions."""
        return self._recalibrate(predicted, with_slope=False)

    def slope(self, predicted: np.ndarray) -> Measure:
        """b in cloglog(risk) = a + b cloglog(predicted). It is 1 for calibrated predictions."""
        return self._recalibrate(predicted, with_slope=True)

    @cached_property
    def _response(self) -> np.ndarray:
        """(n,) values whose mean under `population` is the incidence, among any kind of patient.

        Pseudo-values are biased under delayed entry. There the known outcomes are weighted instead.
        """
        if self.rows.is_delayed:
            return self.case.astype(float)
        return pseudo_values(self.rows, self.curve, self.time)

    def _mean_influence(self, values: np.ndarray) -> np.ndarray:
        """(n,) each row's influence on a mean under `population` that is 0."""
        return self._influence(values) if self.rows.is_delayed else self.population * values

    def _recalibrate(self, predicted: np.ndarray, with_slope: bool) -> Measure:
        """Least squares with the complementary log-log link, and its sandwich error."""
        # A risk of exactly 0 or 1 stays so at any intercept or slope, and says nothing of them.
        used = (predicted > 0) & (predicted < 1) & (self.population > 0)
        if self.one_sided or not self.case[used].any():
            return Measure.lacking(self.one_sided or "no case has a risk strictly between 0 and 1")
        x, weights = cloglog(predicted[used]), self.population[used]
        if with_slope and np.ptp(x) < 1e-9:
            return Measure.lacking(ALL_EQUAL)
        # Far from the minimum the sum of squares is flat. So start where the mean prediction gives
        # the observed incidence, with a slope of 1 or, failing that, of 0.
        middle = cloglog(np.minimum(weights @ predicted[used] / weights.sum(), 1 - 1e-9))
        level = cloglog(np.clip(self.incidence, 1e-9, 1 - 1e-9))
        design, offset, starts = np.ones((1, len(x))), x, [[level - middle]]
        if with_slope:
            design, offset = np.array([design[0], x - middle]), 0 * x
            starts = [[level, 1], [level, 0]]
        y = self._response[used]
        fits = (_least_squares(design, offset, y, weights, np.array(start)) for start in starts)
        if (found := next(filter(None, fits), None)) is None:
            return Measure.lacking("there is no finite estimate from so few events")
        coef, residuals, gradient = found

        def influence() -> np.ndarray:
            change = np.zeros(len(used))
            solved = np.linalg.solve((gradient * weights) @ gradient.T, np.eye(len(coef))[-1])
            change[used] = solved @ gradient * residuals
            return self._mean_influence(change)

        return Measure(float(coef[-1]), influence, self.rows.counts)

    def _influence(self, loss: np.ndarray) -> np.ndarray:
        """(n,) each row's influence on Σ share × loss, including that through the weights."""
        rows, curve, steps, terms = self.rows, self.curve, self.curve.steps, self.share * loss
        group, step_group = self._group, steps.segments.group
        failed = steps.leaving(terms * self._failed)
        followed = np.bincount(group, terms * self._followed)
        within = steps.time <= self.time
        if not rows.is_delayed:  # censoring at the end of the study does not enter the weights
            within &= ~(self._study_ends[step_group] & (steps.time == self.time))
        # The part of the sum whose weights depend on what happens at each step.
        beyond = steps.segments.later(failed) + followed[step_group] * within
        if rows.is_delayed:
            # The derivative of the weights S / Y in a row's case weight.
            effect = ratio(beyond, curve.at_risk * (1 - curve.hazard))
            indirect = steps.while_at_risk(effect * curve.hazard - ratio(failed, curve.at_risk))
            indirect -= (rows.status > 0) * effect[steps.exit]
            mean = ratio(followed, np.bincount(group, rows.weights * self._followed))
            indirect += (np.bincount(group, terms) / self._group_weight)[group]
            indirect -= self._followed * mean[group]
        else:
            # The martingale of the Nelson-Aalen estimate of censoring, as in riskRegression.
            censored, effect = rows.status == 0, ratio(beyond, curve.at_risk)
            hazard = ratio(steps.leaving(rows.weights * censored), curve.at_risk)
            indirect = censored * effect[steps.exit] - steps.while_at_risk(effect * hazard)
        return terms + rows.weights * (indirect - terms.sum() / self._group_weight.sum())


def cloglog(risk: np.ndarray) -> np.ndarray:
    """log(−log(1 − risk)): the log of the cumulative subdistribution hazard."""
    return np.log(-np.log1p(-risk))


def _least_squares(
    design: np.ndarray, offset: np.ndarray, y: np.ndarray, weights: np.ndarray, coef: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Fit y by 1 − exp(−exp(offset + coef · design)), from the (k,) start `coef`.

    Returns:
        The coefficients, the (n,) residuals and the (k, n) gradient of the fitted values; or None
        if there is no finite minimum. SciPy's solver is too slow to call for every resample.
    """
    step, least = 0 * coef, np.inf
    for _ in range(60):
        hazard = np.exp(np.minimum(offset + (coef + step) @ design, 6))
        free = np.exp(-hazard)
        residuals, rate = y - 1 + free, hazard * free
        if (loss := weights @ residuals**2) > least * (1 + 1e-12):
            step = step / 2
            continue
        coef, least, weighted = coef + step, loss, design * (weights * rate)
        # Newton's step, or Gauss-Newton's where the sum of squares is not convex.
        curvature = (weighted * (rate - residuals * (1 - hazard))) @ design.T
        if curvature[0, 0] <= 0 or np.linalg.det(curvature) <= 0:
            curvature = (weighted * rate) @ design.T
            if not np.linalg.det(curvature) > 0:
                return None
        step = np.linalg.solve(curvature, weighted @ residuals)
        if (reach := np.abs(step @ design).max()) < 1e-7:
            flat = weights @ rate**2 < 1e-10 * (weights @ (1 - free)) ** 2
            return None if flat else (coef + step, residuals, design * rate)
        step *= min(1, (4 + np.abs(coef @ design).max()) / reach)
    return None
