"""The Aalen-Johansen estimate F of a cause's cumulative incidence, its variances and pseudo-values.

`event` is (n,), whether a row fails of that cause. The estimate and the variances are (U,), with a
value at each of the curve's steps.
"""

import numpy as np

from jaxpsh.nonparametric.outcomes import Outcomes
from jaxpsh.nonparametric.survival import Survival, ratio


def incidence(rows: Outcomes, curve: Survival, event: np.ndarray) -> np.ndarray:
    """F(t), the sum of S(u−) × the share of the risk set that fails of the cause at u ≤ t."""
    jumps = curve.failed * curve.steps.leaving(rows.weights * event)
    return np.minimum(curve.steps.segments.cumsum(jumps), 1)


def aalen_variance(rows: Outcomes, curve: Survival, event: np.ndarray) -> np.ndarray:
    """Aalen's (1978) variance, corrected for ties as in cmprsk. It is for unweighted patients."""
    estimate, inverse = incidence(rows, curve, event), ratio(1, curve.after)
    # A failure at u moves F(t) by S(u−) / Y(u) × (1 if of the cause − (F(t) − F(u)) / S(u)).
    moments = np.zeros((3, len(estimate)))
    for own, failing in ((1, event), (0, (rows.status > 0) & ~event)):
        failures = curve.steps.leaving(rows.counts * failing)
        noise = curve.failed**2 * failures * tie_correction(failures, curve.at_risk)
        moments += noise * _products(own + estimate * inverse, inverse)
    return _sum_of_squares(curve.steps.segments.cumsum(moments.T).T, estimate)


def jackknife_variance(rows: Outcomes, curve: Survival, event: np.ndarray) -> np.ndarray:
    """The infinitesimal jackknife: the sum of the patients' squared influences on F(t).

    A patient's influence is x − F(t) y, where x and y sum over the patient's time at risk up to t.
    Sums of x², xy and y² therefore give every t in one pass.
    """
    steps, estimate = curve.steps, incidence(rows, curve, event)
    cumsum, square = steps.segments.cumsum, rows.weights**2 / rows.counts
    # Per unit of weight, what a failure adds to y, and what time at risk takes from x and y.
    loss = ratio(1, curve.at_risk * (1 - curve.hazard))
    own_hazard = ratio(steps.leaving(rows.weights * event), curve.at_risk)
    x = cumsum(curve.failed * own_hazard + estimate * loss * curve.hazard)
    y = cumsum(loss * curve.hazard)

    start_x, start_y = x[steps.entry], y[steps.entry]
    jump = (rows.status > 0) * loss[steps.exit]
    final_x = start_x - x[steps.exit] + event * curve.failed[steps.exit]
    final_x += jump * estimate[steps.exit]
    final = _products(final_x, start_y - y[steps.exit] + jump)
    variance = _sum_of_squares(
        np.array([cumsum(steps.leaving(square * p)) for p in final]), estimate
    )

    # Those still at risk have the influence (start_x − F start_y) − (x − F y).
    common = x - estimate * y
    variance += common**2 * steps.staying(square)
    if rows.is_delayed:
        starts = np.array([steps.staying(square * p) for p in _products(start_x, start_y)])
        cross = steps.staying(square * start_x) - estimate * steps.staying(square * start_y)
        variance += _sum_of_squares(starts, estimate) - 2 * common * cross
    return np.where((estimate > 0) & (estimate < 1 - 1e-12), np.maximum(variance, 0), 0)


def pseudo_values(rows: Outcomes, curve: Survival, time: float) -> np.ndarray:
    """(n,) n F − (n − 1) F₋ⱼ for cause 1 at `time`, where F₋ⱼ leaves out one patient of row j.

    Until a patient leaves, the curve without them has one fewer at risk, whoever they are. After
    they leave, its hazards are those of the whole group. So two passes give every F₋ⱼ exactly.
    That needs equal weights and no delayed entry. Otherwise the difference is replaced by the
    derivative in the patient's weight, which is the infinitesimal jackknife.
    """
    steps, segments, exit = curve.steps, curve.steps.segments, curve.steps.exit
    within, ended = steps.time <= time, rows.time <= time
    event, failure = ended & (rows.status == 1), ended & (rows.status > 0)
    events, failures = steps.leaving(rows.weights * event), steps.leaving(rows.weights * failure)
    jumps = curve.failed * events
    # The incidence by `time` among those who are free of events just after each step.
    ahead = ratio(segments.later(jumps), curve.after)
    group = segments.group[exit]
    estimate = np.bincount(segments.group, jumps)[group]
    size = np.bincount(group, rows.weights)[group]
    if rows.is_weighted or rows.is_delayed:
        expected = within * curve.failed * ratio(events - ahead * failures, curve.at_risk)
        own = curve.failed[exit] * (event - ahead[exit] * failure)
        return estimate + size * (own - steps.while_at_risk(expected))

    fewer = ratio(1, curve.at_risk - 1)
    free = segments.previous(segments.cumprod(1 - failures * fewer), 1)
    earlier = segments.previous(segments.cumsum(free * events * fewer), 0)
    surviving = 1 - (failures[exit] - failure) * fewer[exit]
    later = (events[exit] - event) * fewer[exit] + surviving * ahead[exit]
    return size * estimate - (size - 1) * (earlier[exit] + free[exit] * later)


def tie_correction(failures: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """The hypergeometric factor by which tied failures vary less than separate ones."""
    return 1 - ratio(np.maximum(failures - 1, 0), at_risk - 1)


def _products(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.array([x * x, x * y, y * y])


def _sum_of_squares(moments: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Σ (x − F y)² from the sums of x², xy and y²."""
    return np.maximum(moments[0] - 2 * estimate * moments[1] + estimate**2 * moments[2], 0)
