"""How well a risk score orders the rows: the C-index and the D-index."""

from __future__ import annotations

from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh import inputs
from jaxpsh.arguments import Censored, Frame, ModelName, StatusValue
from jaxpsh.errors import InputError, unknown
from jaxpsh.estimation import estimability
from jaxpsh.estimation.plan import Plan, likelihood_plan
from jaxpsh.inputs import Cohort
from jaxpsh.inputs.outcomes import shares_of_follow_up
from jaxpsh.metrics import regression
from jaxpsh.metrics.horizon import Measure
from jaxpsh.metrics.reading import read_observed
from jaxpsh.models import MODELS
from jaxpsh.nonparametric.outcomes import Outcomes, outcomes_of
from jaxpsh.options import Cox, KaplanMeier, censoring_roles
from jaxpsh.runtime.padding import Shape, power_of_two
from jaxpsh.runtime.settings import own_settings

_FEW_PAIRS = 20_000  # so few are quicker to compare one by one
NO_FINITE_D = (
    "The D-index has no finite estimate: the risk orders the events perfectly, or does not vary "
    "among the rows at risk. Use more rows, or c_index."
)


def c_index(
    risk: ArrayLike,
    time: ArrayLike,
    status: ArrayLike,
    center: ArrayLike | Frame | None = None,
    *,
    cause: StatusValue = 1,
    censored: Censored = 0,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    id: ArrayLike | None = None,
) -> float:
    """The share of comparable pairs in which the earlier event has the higher risk.

    This is Harrell's index with competing events moved to infinity (Wolbers and others, 2009). An
    event is compared with each row that is followed for longer, is censored at the same time, or
    has a competing event at any time. Tied risks count a half. It takes O(n log n) time.

    Args:
        risk: (rows,) higher for an earlier event, such as `Fit.linear_predictor`.
        center: Only pairs within a center count.
        weights: A pair's weight is the product of its rows' weights.
        entry: An event is compared only with rows that entered before it.
        id: The risk may change between a patient's rows. A pair is judged by the risks that hold
            at the event's time; after a competing event, the last one stays.

    Raises:
        InputError: No pair is comparable.
    """
    outcomes = time, status, center, cause, censored, weights, entry, id
    observed = read_observed({"risk": risk}, *outcomes, needs_event=True)
    return concordance(observed.risk(risk), observed.rows)


def concordance(risk: np.ndarray, rows: Outcomes) -> float:
    """`c_index` for rows that are already read."""
    measure = concordance_measure(risk, rows)
    if measure.reason:
        advice = "Leave center out to compare all rows." if rows.centers else "Use more rows."
        raise InputError(f"No pair of rows is comparable: {measure.reason}. {advice}")
    return measure.estimate


def concordance_measure(risk: np.ndarray, rows: Outcomes) -> Measure:
    """The same with its standard error, or NaN with the reason."""
    rank, event = np.unique(risk, return_inverse=True)[1], rows.status == 1
    # Whole-number times on which an event comes just before a censoring at the same time.
    times = np.unique(rows.time[event])
    exits = 2 * np.searchsorted(times, rows.time, side="right") - event
    exits[rows.status == 2] = 2 * len(times)
    entries = 2 * np.searchsorted(times, rows.entry, side="right")
    # An event is compared with the rows that exit after it, less those that also enter after it.
    ends = [(1, exits), (-1, entries)] if rows.is_delayed else [(1, exits)]
    everyone = np.ones(len(rank), bool)
    count, compared, concordant = np.sum(
        [sign * _pairs(rows, rank, event, exits, everyone, end) for sign, end in ends], axis=0
    )
    if not count.any():
        other = "another row of its center" if rows.center.any() else "another row"
        return Measure.lacking(f"no event of interest comes while {other} is at risk", "logit")
    total = rows.weights @ compared
    estimate = float(np.clip(rows.weights @ concordant / total, 0, 1))
    last = rows.last_row()
    patients = np.unique(last)

    def influence() -> np.ndarray:
        """A row is also the later member of pairs. Reversing time and rank counts those."""
        excess = concordant - estimate * compared
        for sign, end in ends:
            _, weight, agreeing = _pairs(rows, rank.max() - rank, everyone, -end, event, -exits)
            excess += sign * (agreeing - estimate * weight)
        return np.bincount(last, rows.weights * excess / total)[patients]

    return Measure(estimate, influence, rows.counts[patients], "logit")


def _pairs(
    rows: Outcomes,
    rank: np.ndarray,
    first: np.ndarray,
    first_time: np.ndarray,
    second: np.ndarray,
    second_time: np.ndarray,
) -> np.ndarray:
    """Compare each row of the mask `first` with the later rows of `second` in its center.

    Returns:
        (3, n) the number of those rows, their weight, and the weight of those that rank lower.
    """
    result = np.zeros((3, len(rank)))
    offset = rows.center * (4 * len(rank) + 4)  # more than the range of the times
    asking, others = np.flatnonzero(first), np.flatnonzero(second)
    asking = asking[np.argsort((offset + first_time)[asking])]  # sorted searches are quicker
    others = others[np.argsort((offset + second_time)[others])]
    start = np.searchsorted((offset + second_time)[others], (offset + first_time)[asking], "right")
    stop = np.searchsorted(rows.center[others], rows.center[asking], "right")
    running = np.append(0, np.cumsum(rows.weights[others]))
    lower = _weight_below(rank[others], rows.weights[others], start, stop, rank[asking])
    result[:, asking] = stop - start, running[stop] - running[start], lower
    return result


def _weight_below(
    rank: np.ndarray, weights: np.ndarray, start: np.ndarray, stop: np.ndarray, limit: np.ndarray
) -> np.ndarray:
    """For each query, the weight in rows start:stop with rank < limit, plus half that at limit.

    A wavelet matrix. For each bit of the rank from the highest, the rows are stably partitioned
    by that bit and each range follows the rows that still match its limit: O(n) a bit.
    """
    if len(rank) * len(limit) < _FEW_PAIRS:
        position = np.arange(len(rank))
        within = (start[:, None] <= position) & (position < stop[:, None])
        return (within * (1 + np.sign(limit[:, None] - rank))) @ weights / 2
    below = np.zeros(len(limit))
    for bit in reversed(range(int(max(rank.max(), limit.max(initial=0))).bit_length())):
        clear, above = (rank >> bit) & 1 == 0, (limit >> bit) & 1 == 1
        zeros = np.append(0, np.cumsum(clear))
        order = np.concatenate([np.flatnonzero(clear), np.flatnonzero(~clear)])
        rank, weights = rank[order], weights[order]
        running = np.append(0, np.cumsum(weights[: zeros[-1]]))
        first, last = zeros[start], zeros[stop]
        below += above * (running[last] - running[first])
        start = np.where(above, zeros[-1] + start - first, first)
        stop = np.where(above, zeros[-1] + stop - last, last)
    running = np.append(0, np.cumsum(weights))
    return below + (running[stop] - running[start]) / 2


def d_index(
    risk: ArrayLike,
    time: ArrayLike,
    status: ArrayLike,
    center: ArrayLike | Frame | None = None,
    *,
    cause: StatusValue = 1,
    censored: Censored = 0,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    id: ArrayLike | None = None,
    model: ModelName | None = None,
    censoring: KaplanMeier | Cox | None = None,
) -> float:
    """Royston and Sauerbrei's D: the log hazard ratio between the riskier and the safer half.

    It is the Fine-Gray coefficient of Φ⁻¹((rank − 3/8) / (n + 1/4)) / √(8/π), averaged over tied
    risks. A constant risk separates nothing, and gives 0.

    Args:
        risk: (rows,) higher for an earlier event, such as `Fit.linear_predictor`.
        center: The ranks are taken over all rows, and the refit is stratified.
        weights: They weight the refit, and a row spans ranks in proportion to its weight.
        id: The risk may change between a patient's rows, which then share the patient's weight in
            the ranks by their lengths.
        model, censoring: For the refit, as in `jaxpsh.fit`. Pass "highly_stratified" for centers
            too small to estimate censoring in.

    Raises:
        InputError: The coefficient has no finite estimate.
    """
    models = get_args(ModelName)
    if model is not None and model not in models:
        raise unknown("model", model, models)
    model = model or ("pooled" if center is None else "stratified")
    outcomes = time, status, center, cause, censored, weights, entry, id
    observed = read_observed({"risk": risk}, *outcomes, needs_event=True)
    scores = np.zeros(observed.rows.given)
    scores[observed.rows.index] = _scores(observed.risk(risk), observed.rows)
    # The refit reads the rows as any fit does, since `censoring` may hold a value for each.
    others = {"weights": weights, "entry": entry, "id": id, **censoring_roles(censoring)}
    cohort = inputs.read(scores, time, status, center, cause=cause, censored=censored, **others)
    inputs.check_centers(cohort, model, "sandwich")
    plan = likelihood_plan(model, ("risk",), None, "subdistribution")
    with own_settings():
        return _refit(scores[cohort.index], cohort, plan, model)


def separation(risk: np.ndarray, cohort: Cohort, plan: Plan, room: int = 0) -> float:
    """`d_index` for rows that are already read, within centers if the plan is stratified.

    Args:
        room: The most rows of any of several calls, which then share one compiled program.
    """
    if not np.any(cohort.status == 1):
        raise InputError("No row has the event of interest.")
    model = plan.model if plan.model.endswith("stratified") else "pooled"
    return _refit(_scores(risk, outcomes_of(cohort)), cohort, plan, model, room)


def _scores(risk: np.ndarray, rows: Outcomes) -> np.ndarray:
    share = shares_of_follow_up(rows.last_row(), rows.entry, rows.time)
    return rankits(risk, rows.weights * share, rows.size)


def _refit(scores: np.ndarray, cohort: Cohort, plan: Plan, model: str, room: int = 0) -> float:
    """The Fine-Gray coefficient of the scores."""
    rows = outcomes_of(cohort, cohort.center if model.endswith("stratified") else None)
    if constant_within(rows.center, scores):
        return 0.0
    special = cohort.patient, cohort.censoring_group, cohort.censoring_covariates
    if model != "frailty" and all(each is None for each in special):
        if (coef := regression.coefficients(scores[:, None], rows, model, room)) is None:
            raise InputError(NO_FINITE_D)
        return float(coef[0])
    cohort, steps = replace(cohort, X=scores[:, None], offset=None), MODELS[model]
    shape = Shape.roomy(power_of_two(max(room, len(scores)) + 1, 512)) if room else None
    prepared = steps.prepare(cohort, plan.without_penalty(model, ("risk",)), shape)
    problem, path = steps.follow_path(prepared)
    point = steps.point(problem, path, 0)
    failed = problem.scaling.left_out or not path.converged[0]
    if failed or len(estimability.diverging(point.problem, point.coef, np.zeros(1, int))):
        raise InputError(NO_FINITE_D)
    return float(problem.scaling.to_user(path.coef[0])[0])


def constant_within(strata: np.ndarray, scores: np.ndarray) -> bool:
    """Whether no two rows of one stratum differ."""
    one_of_each = np.zeros(strata.max() + 1)
    one_of_each[strata] = scores
    return np.array_equal(scores, one_of_each[strata])


def rankits(risk: np.ndarray, weights: np.ndarray, patients: int | None = None) -> np.ndarray:
    """Blom's scores over √(8/π), averaged over the ranks that each risk's weight spans.

    There are as many ranks as `patients`, by default one for each row.
    """
    from scipy.special import ndtri

    n, tie = patients or len(risk), np.unique(risk, return_inverse=True)[1]
    blom = ndtri((np.arange(1, n + 1) - 3 / 8) / (n + 1 / 4))
    edges = np.append(0, np.cumsum(np.bincount(tie, weights))) * (n / weights.sum())
    area = np.diff(np.interp(edges, np.arange(n + 1), np.append(0, np.cumsum(blom))))
    # For a tiny weight the division is mostly rounding error, so keep it between its ranks' scores.
    ends = blom[np.minimum(edges.astype(int), n - 1)]
    mean = np.clip(area / np.maximum(np.diff(edges), 1e-300), ends[:-1], ends[1:])
    return mean[tie] / np.sqrt(8 / np.pi)
