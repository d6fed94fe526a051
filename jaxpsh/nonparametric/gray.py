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

from typing import NamedTuple

import numpy as np

from jaxpsh.inputs.tables import factorize
from jaxpsh.nonparametric.aalen_johansen import tie_correction
from jaxpsh.nonparametric.outcomes import Outcomes
from jaxpsh.nonparametric.survival import Segments, Steps, ratio

# The test is in doubt if a group runs out of patients in this many centers, and keeping its
# competing events at risk there would move the scores by this many standard errors.
_MANY_CENTERS, _LARGE_SHIFT = 5, 0.5
_BLOCK = 128


class GrayTest(NamedTuple):
    """The statistic, its degrees of freedom, its p-value, and whether small centers bias it."""

    chi2: float
    df: int
    p: float
    doubtful: bool


class _Null(NamedTuple):
    """(T,) arrays for all groups together: their events, the rise of F, 1 − F, and F's hazard."""

    events: np.ndarray
    rise: np.ndarray
    free: np.ndarray
    hazard: np.ndarray


class _Groups(NamedTuple):
    """(T, K) arrays: each group at the T times at which a patient of any group fails."""

    at_risk: np.ndarray
    size: np.ndarray
    before: np.ndarray
    after: np.ndarray
    events: np.ndarray
    competing: np.ndarray


def gray_test(rows: Outcomes, steps: Steps, group: np.ndarray, cause: int) -> GrayTest:
    """Compare the (n,) codes `group` within the centers that `steps` holds.

    It takes O(T K²) time, however many centers there are.
    """
    from scipy.special import chdtrc

    kept = steps.leaving(rows.status > 0) > 0
    kept[steps.segments.first] = True
    # From here on, a row's exit and entry are the last failure times up to them.
    segments, position = Segments(steps.segments.group[kept]), np.cumsum(kept) - 1
    exits, entries = position[steps.exit], position[steps.entry]
    g = _tabulate(rows, segments, exits, entries, group, cause)

    own_free = 1 - segments.cumsum(ratio(g.events, g.size))
    risk_set = g.size * segments.previous(own_free, 1)
    # What a group's risk set would still hold after its last patient in a center has failed.
    left = g.size * own_free * ((g.after == 0) & (own_free > 1e-9))
    dropped, events = segments.previous(segments.cumsum(left), 0), g.events.sum(axis=1)
    expected, kept_on = (ratio(events, r.sum(axis=1)) @ r for r in (risk_set, risk_set + dropped))
    run_out = np.count_nonzero(dropped[segments.last].any(axis=1))
    del own_free, risk_set, left, dropped

    rise = ratio(events, g.size.sum(axis=1))
    free = 1 - segments.cumsum(rise)
    null = _Null(events, rise, free, ratio(rise, segments.previous(free, 1)))
    if rows.is_weighted:
        variance = _sandwich(g, null, segments, rows, exits, entries, group, cause)
    else:
        variance = _variance(g, null, segments)
    scores = np.stack([g.events.sum(axis=0) - expected, kept_on - expected])
    (chi2, moved), df = _chi_squares(scores, variance)
    doubtful = run_out >= _MANY_CENTERS and moved > _LARGE_SHIFT**2
    return GrayTest(chi2, df, chdtrc(df, chi2), bool(doubtful))


def _tabulate(
    rows: Outcomes,
    segments: Segments,
    exits: np.ndarray,
    entries: np.ndarray,
    group: np.ndarray,
    cause: int,
) -> _Groups:
    shape = len(segments.group), group.max() + 1

    def table(times: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(times * shape[1] + group, values, shape[0] * shape[1]).reshape(shape)

    def at_risk(values: np.ndarray) -> np.ndarray:
        net = table(exits, values) - table(entries, values)
        return segments.previous(segments.later(net), 0)

    # Sums of weights do not cancel exactly, so counts decide whether anyone is left.
    ones, failed = np.ones(len(group)), rows.status > 0
    count = at_risk(ones)
    weight = at_risk(rows.weights) * (count > 0)
    events = table(exits, rows.weights * (rows.status == cause))
    competing = table(exits, rows.weights * (failed & (rows.status != cause)))
    everyone = (count > 0) & (table(exits, ones * failed) == count)
    after = segments.cumprod(np.where(everyone, 0, 1 - ratio(events + competing, weight)))
    before = segments.previous(after, 1)
    # A curve that has reached 0 has ended, and rows that enter later say nothing about it.
    size = ratio(weight, before)
    return _Groups(weight, size, before, after, events * (size > 0), competing * (size > 0))


def _variance(g: _Groups, null: _Null, segments: Segments) -> np.ndarray:
    """(K, K) Gray's variance, without forming any group's (T, K) effects on the scores.

    D_k sums multiples of c_k(u) = e_k − h(u) / Σh(u), so the variance is a weighted sum of
    c_k(t) c_k(u)ᵀ over the groups k and the pairs of event times t ≤ u.
    """
    unit, lost = ratio(1, g.size), ratio(null.free[:, None], g.after)
    total = g.size.sum(axis=1, keepdims=True)
    noise = unit * null.rise[:, None] * tie_correction(null.events[:, None], total * g.before)
    competing_noise = unit**2 * g.competing * tie_correction(g.competing, g.at_risk)
    # The weight of D_k D_kᵀ, summed over the times before each.
    earlier = noise * (1 - lost) ** 2 + competing_noise * lost**2
    earlier = segments.previous(segments.cumsum(earlier), 0)

    # Only the events count, and c_k is 0 while a single group is at risk.
    used = (null.events > 0) & (np.count_nonzero(g.size, axis=1) > 1)
    size, noise, lost, earlier = g.size[used], noise[used], lost[used], earlier[used]
    share, center = size / total[used], segments.group[used]
    y = size * null.hazard[used, None]  # the weight of c_k(u) in D_k
    x = noise * size * (1 - lost) + earlier * y  # the pair t < u has the weight x(t) y(u)
    same = noise * size**2 + earlier * y**2  # and t = u has this
    if not used.any():
        return np.zeros((size.shape[1],) * 2)
    within = Segments(factorize(center)[0])
    first = x * within.later(y) + same / 2
    second = y * within.previous(within.cumsum(x), 0) + same / 2
    shares = _over_earlier(x, y, share, center) + share * same.sum(axis=1, keepdims=True) / 2
    half = np.diag(first.sum(axis=0)) - share.T @ first + (shares - second).T @ share
    return half + half.T


def _over_earlier(
    x: np.ndarray, y: np.ndarray, values: np.ndarray, center: np.ndarray
) -> np.ndarray:
    """(T, K) at each u, the sum of (x(t) · y(u)) values(t) over the times t < u of its center.

    Pairs within a block of times are formed directly. Earlier blocks enter by a (K, K) running sum.
    """
    result, carried = np.empty(x.shape), np.zeros((x.shape[1],) * 2)
    for start in range(0, len(x), _BLOCK):
        i = slice(start, start + _BLOCK)
        pairs = np.tril(y[i] @ x[i].T * (center[i, None] == center[i]), -1)
        continues = center[i, None] == center[max(start - 1, 0)]
        result[i] = pairs @ values[i] + (y[i] * continues) @ carried
        carried = (
            carried * continues[-1] + (x[i] * (center[i, None] == center[i][-1])).T @ values[i]
        )
    return result


def _sandwich(
    g: _Groups,
    null: _Null,
    segments: Segments,
    rows: Outcomes,
    exits: np.ndarray,
    entries: np.ndarray,
    group: np.ndarray,
    cause: int,
) -> np.ndarray:
    """(K, K) the sum of squares of each row's effect on the scores, less that under the null."""
    share = ratio(g.size, g.size.sum(axis=1, keepdims=True))
    # Residuals are centred within a center, which costs it one patient's variance.
    patients = np.bincount(segments.group[exits], rows.counts)
    squares = rows.weights**2 / rows.counts * ratio(patients, patients - 1)[segments.group[exits]]
    variance = np.zeros((share.shape[1],) * 2)
    for k in range(len(variance)):
        at_risk, size, before, after, _, competing = (column[:, k, None] for column in g)
        direct = size * ((np.arange(len(variance)) == k) - share)
        later, unit = segments.later(direct * null.hazard[:, None]), ratio(1, size)
        by_competing = -ratio(null.free[:, None], after) * unit * later
        by_event = (direct + later) * unit + by_competing
        expected = segments.cumsum(
            by_event * ratio(null.rise[:, None], before) + by_competing * ratio(competing, at_risk)
        )
        own = np.flatnonzero(group == k)
        exit, status = exits[own], rows.status[own, None]
        residuals = np.where(status == cause, by_event[exit], by_competing[exit] * (status > 0))
        residuals += expected[entries[own]] - expected[exit]
        variance += (residuals.T * squares[own]) @ residuals
    return variance


def _chi_squares(scores: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, int]:
    """Groups that never share a risk set cannot be compared, and cost degrees of freedom."""
    scale = ratio(1, np.sqrt(np.abs(np.diag(variance))))
    values, vectors = np.linalg.eigh(variance * np.outer(scale, scale))
    used = values > 1e-9
    if not used.any() or values[0] < -1e-9:
        return np.full(len(scores), np.nan), 0
    return np.sum(((scores * scale) @ vectors[:, used]) ** 2 / values[used], 1), int(used.sum())
