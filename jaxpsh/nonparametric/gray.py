"""Gray's (1988) test that K groups have the same cumulative incidence of a cause.

Within a center, group k has Y_k at risk, all-cause survival S_k and incidence F_k. Its size is
h_k = Y_k / S_k(t−), and its subdistribution risk set R_k = h_k (1 − F_k(t−)). Its score is its
events less its share R_k / ΣR of all the events. The pooled incidence F rises by events / Σh.

To first order, a unit rise of F_k at t moves the K scores by a_k + (1 − (1 − F) / S_k) D_k, and one
of the competing incidence by −(1 − F) / S_k × D_k. Here a_k = h_k (e_k − h / Σh), and D_k sums
a_k dF / (1 − F(u−)) over later times u. Both variances below are sums of squares of these.

Once a group's last patient in a center has failed, its R_k there is 0, although those with a
competing event should stay at risk. Over many small centers that adds up to a bias.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpsh.nonparametric.aalen_johansen import incidence, tie_correction
from jaxpsh.nonparametric.outcomes import Outcomes
from jaxpsh.nonparametric.survival import Segments, Steps, ratio, survival

# The test is in doubt if so many centers drop patients, and keeping them would move the scores by
# so many standard errors.
_MANY_CENTERS, _LARGE_SHIFT = 5, 0.5


class GrayTest(NamedTuple):
    """The statistic, its degrees of freedom, its p-value, and whether small centers bias it."""

    chi2: float
    df: int
    p: float
    doubtful: bool


class _Group(NamedTuple):
    """One group at the T failure times of all groups. `exit` and `entry` are positions in those."""

    rows: Outcomes
    exit: np.ndarray
    entry: np.ndarray
    at_risk: np.ndarray
    size: np.ndarray
    before: np.ndarray
    after: np.ndarray
    risk_set: np.ndarray
    dropped: np.ndarray  # what the risk set would still hold after its last patient has failed
    events: np.ndarray
    competing: np.ndarray


def gray_test(rows: Outcomes, steps: Steps, group: np.ndarray, cause: int) -> GrayTest:
    """Compare the (n,) codes `group` within the centers that `steps` holds.

    The cost is O(T K²) in array operations, however many centers there are.
    """
    from scipy.special import chdtrc

    kept = steps.leaving(rows.status > 0) > 0
    kept[steps.segments.first] = True
    segments = Segments(steps.segments.group[kept])
    groups = list(_groups(rows, steps, kept, group, cause))
    events = np.sum([g.events for g in groups], axis=0)
    observed = np.array([g.events.sum() for g in groups])
    expected = _expected(events, [g.risk_set for g in groups])
    shift = _expected(events, [g.risk_set + g.dropped for g in groups]) - expected
    run_out = np.any([g.dropped[segments.last] > 0 for g in groups], axis=0).sum()

    share = np.stack([g.size for g in groups], axis=1)
    total = share.sum(axis=1)
    share, rise = ratio(share, total[:, None]), ratio(events, total)
    free = 1 - segments.cumsum(rise)
    hazard = ratio(rise, segments.previous(free, 1))
    # Residuals are centred within a center, which costs it one patient's variance.
    patients = np.bincount(steps.segments.group[steps.exit], rows.counts)
    inflation = ratio(patients, patients - 1)[segments.group]

    variance = np.zeros((len(groups), len(groups)))
    for k, g in enumerate(groups):
        direct = -g.size[:, None] * share
        direct[:, k] += g.size
        later = segments.later(direct * hazard[:, None])
        by_competing = -ratio(free, g.after)[:, None] * later
        by_event = direct + later + by_competing
        unit = ratio(1, g.size)  # the rise of an incidence for each unit of weight that fails
        if rows.is_weighted:
            effects = by_event * unit[:, None], by_competing * unit[:, None]
            residuals = _residuals(g, segments, cause, ratio(rise, g.before), *effects)
            variance += _gram(residuals, g.rows.weights**2 / g.rows.counts * inflation[g.exit])
        else:
            variance += _gram(by_event, unit * rise * tie_correction(events, total * g.before))
            noise = unit**2 * g.competing * tie_correction(g.competing, g.at_risk)
            variance += _gram(by_competing, noise)
    (chi2, moved), df = _chi_squares(np.stack([observed - expected, shift]), variance)
    doubtful = run_out >= _MANY_CENTERS and moved > _LARGE_SHIFT**2
    return GrayTest(chi2, df, chdtrc(df, chi2), bool(doubtful))


def _expected(events: np.ndarray, risk_sets: list[np.ndarray]) -> np.ndarray:
    """(K,) each group's share of the events."""
    per_row = ratio(events, np.sum(risk_sets, axis=0))
    return np.array([risk_set @ per_row for risk_set in risk_sets])


def _groups(
    rows: Outcomes, steps: Steps, kept: np.ndarray, group: np.ndarray, cause: int
) -> Iterator[_Group]:
    position = np.cumsum(kept) - 1
    for k in range(group.max() + 1):
        members = np.flatnonzero(group == k)
        own, own_steps = rows.take(members), steps.take(members)
        curve, event = survival(own, own_steps), own.status == cause
        # A curve that has reached 0 has ended, and rows that enter later say nothing about it.
        size = ratio(curve.at_risk, curve.before)
        free = 1 - incidence(own, curve, event)
        risk_set = size * steps.segments.previous(free, 1)
        left = size * free * ((curve.after == 0) & (free > 1e-9))
        dropped = steps.segments.previous(steps.segments.cumsum(left), 0)
        events, competing = (
            own_steps.leaving(own.weights * which) * (size > 0)
            for which in (event, (own.status > 0) & ~event)
        )
        columns = curve.at_risk, size, curve.before, curve.after, risk_set, dropped
        ends = position[own_steps.exit], position[own_steps.entry]
        yield _Group(own, *ends, *(column[kept] for column in (*columns, events, competing)))


def _residuals(
    g: _Group,
    segments: Segments,
    cause: int,
    hazard: np.ndarray,
    by_event: np.ndarray,
    by_competing: np.ndarray,
) -> np.ndarray:
    """(rows, K) each row's effect on the scores, less that expected under the null `hazard`."""
    competing_hazard = ratio(g.competing, g.at_risk)
    expected = by_event * hazard[:, None] + by_competing * competing_hazard[:, None]
    expected = segments.cumsum(expected)
    residuals = expected[g.entry] - expected[g.exit]
    event = g.rows.status == cause
    for which, effect in ((event, by_event), ((g.rows.status > 0) & ~event, by_competing)):
        residuals[which] += effect[g.exit[which]]
    return residuals


def _gram(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (vectors.T * weights) @ vectors


def _chi_squares(scores: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, int]:
    """Groups that never share a risk set cannot be compared, and cost degrees of freedom."""
    scale = ratio(1, np.sqrt(np.abs(np.diag(variance))))
    values, vectors = np.linalg.eigh(variance * np.outer(scale, scale))
    used = values > 1e-9
    if not used.any() or values[0] < -1e-9:
        return np.full(len(scores), np.nan), 0
    return np.sum(((scores * scale) @ vectors[:, used]) ** 2 / values[used], 1), int(used.sum())
