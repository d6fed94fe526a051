"""Each center's observed events against those that its patients predict."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh import rubin
from jaxpsh.errors import InputError, listing, warn
from jaxpsh.inference import counts
from jaxpsh.inference.baseline import Predictor, expected_events
from jaxpsh.inputs import Cohort, columns_using, read_times, snap_times
from jaxpsh.nonparametric.aalen_johansen import incidence
from jaxpsh.nonparametric.outcomes import outcomes_of
from jaxpsh.nonparametric.survival import find_steps, survival
from jaxpsh.numerics import normal_quantile
from jaxpsh.plots.funnel import funnel
from jaxpsh.records import Baseline
from jaxpsh.results import prediction, training
from jaxpsh.results.comparisons.standardizing import encoded
from jaxpsh.results.pooling.tables import on_any_tables
from jaxpsh.results.record import FitRecord, cause_name, hazard_name
from jaxpsh.results.training import Rows
from jaxpsh.runtime.settings import own_settings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

PRIOR_EVENTS = 2  # the registries' gamma prior for a center's ratio
FEW_TO_VARY = 10  # centers


@dataclass(frozen=True, eq=False, repr=False)
class CenterProfile:
    """What `Fit.profile_centers` returns.

    Attributes:
        table: By center: its patients (`rows`); its `observed` and `competing` events by the
            horizon; `expected`, which sums their hazards over the time that they were at risk;
            `ratio`, which is observed / expected, with `lower`, `upper` and `p`; the `shrunken`
            ratio; `q`, which is p adjusted for the false discovery rate; whether it is `flagged`;
            and its `observed_risk` at the horizon, beside the mean of its patients' predicted
            ones, `expected_risk`.
        horizon: The time up to which events are counted.
        between_sd: The ordinary variation that `p` allows for, as the standard deviation of the
            centers' true ratios. It is 0 without `overdispersion`.
    """

    table: pd.DataFrame
    horizon: float
    between_sd: float
    _fit: FitRecord
    _fdr: float
    _information: np.ndarray  # (K,) the expected events, as a count without sampling weights

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the funnel, with its 95% and 99.8% limits, and name the centers outside them."""
        limits, title = partial(counts.limits, variance=self.between_sd**2), self._title()
        if self.between_sd:
            title += f"\nThe limits allow for true ratios that vary with sd {self.between_sd:.2f}"
        return funnel(ax, self.table, self._information, limits, title)

    def _title(self) -> str:
        events = f"Events of {cause_name(self._fit)} by time {self.horizon:g}"
        return f"{events}, against those expected from the {hazard_name(self._fit)} hazard"

    def __repr__(self) -> str:
        table, flagged = self.table, self.table["flagged"]
        lines = [
            self._title(),
            f"{flagged.sum():,} of {len(table):,} centers flagged, at a false discovery rate of "
            f"{100 * self._fdr:g}%",
        ]
        if self.between_sd:
            lines.append(f"Allowing for true ratios that vary with sd {self.between_sd:.3f}")
        if len(table) > 20:
            table = table.sort_values("p", kind="stable").head(20)
            lines.append("The 20 with the smallest p; .table has them all")
        formats: Any = dict.fromkeys(["rows", "observed", "competing"], "{:.6g}".format)
        formats["expected"] = "{:.1f}".format
        shown = table.to_string(formatters=formats, float_format="{:.3f}".format, na_rep="-")
        note = (
            "'expected' sums the patients' hazards while they were at risk, so early events lower "
            "it.\nFor the share of patients with the event, compare the two risks."
        )
        return "\n".join([*lines, shown, note])


def profile_centers(
    fit: FitRecord, rows: Rows, horizon: Any, overdispersion: bool, level: float, fdr: float
) -> CenterProfile:
    """See `Fit.profile_centers`."""
    import pandas as pd

    horizon = _read_arguments(fit, horizon, overdispersion, level, fdr)
    tables = on_any_tables(fit, rows, lambda r: training.read_new(fit, r, True, "the profile"))
    cohort = tables[0]
    present, center = np.unique(np.asarray(cohort.center), return_inverse=True)
    if len(present) < 2:
        raise InputError(
            "These rows are all in one center. A profile compares each center with all of them "
            "together, so pass the rows of every center."
        )
    end = float(snap_times(np.array([horizon]), cohort.time)[0])
    if end < (first := cohort.time[cohort.status == 1].min()):
        raise InputError(f"No event comes by horizon={horizon:g}: the first is at {first:g}.")
    _warn_of_model(fit, cohort, end)

    weights, dues, risks = zip(*(_expected(fit, table, end) for table in tables), strict=True)
    weight, due = weights[0], np.mean(dues, axis=0)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(center, values)

    def ended(status: int) -> np.ndarray:
        found = total(weight * (cohort.status == status) * (cohort.time <= end))
        return found if cohort.weights is not None else found.round().astype(int)

    observed, expected = ended(1), total(due)
    repeats = np.ones(len(center)) if cohort.counts is None else cohort.counts
    # With sampling weights a count varies as a Poisson count times this does.
    scale = np.ones(len(present))
    np.divide(total(due * (weight / repeats)), expected, out=scale, where=expected > 0)
    # What imputation leaves unknown of the expected count adds to that.
    each = [total(own) for own in dues]
    scale += rubin.between_pairs(each, each) / np.where(expected > 0, expected, 1)
    tests, variance = _tests(observed / scale, expected / scale, overdispersion, level)
    patients = weight * cohort.is_last
    columns = {
        "rows": total(repeats * cohort.is_last).round().astype(int),
        "observed": observed,
        "expected": expected,
        **tests,
        "flagged": tests["q"] <= fdr,
        "competing": ended(2),
        "observed_risk": _observed_risk(cohort, center, end),
        "expected_risk": total(patients * np.mean(risks, axis=0)) / total(patients),
    }
    table = pd.DataFrame(columns, pd.Index(cohort.schema.centers, name="center")[present])
    return CenterProfile(table, horizon, variance**0.5, fit, float(fdr), expected / scale)


def _expected(fit: FitRecord, cohort: Cohort, horizon: float) -> tuple[np.ndarray, ...]:
    """Each row's case weight, expected events and risk, under one baseline for all the rows."""
    d = cohort.X.shape[1]
    eta = prediction.combine(cohort.X, fit.coef[:d])
    eta = eta if cohort.offset is None else eta + cohort.offset
    model = Predictor(fit.model, fit.hazard, eta, fit.coef[d:], fit.time_effects)
    with own_settings():
        weight, due, baseline = expected_events(cohort, model, horizon)
    return weight, due, _risks(fit, cohort, baseline, horizon)


def _observed_risk(cohort: Cohort, center: np.ndarray, horizon: float) -> np.ndarray:
    """Each center's Aalen-Johansen incidence; NaN where its follow-up does not reach `horizon`."""
    rows = outcomes_of(cohort, center).by_patient()
    curve = survival(rows, find_steps(rows, rows.center))
    step = curve.steps.at(np.array([horizon]))[:, 0]
    known = ~curve.unsupported[step] | curve.ends_at(step, horizon)
    return np.where(known, incidence(rows, curve, rows.status == 1)[step], np.nan)


def _risks(fit: FitRecord, cohort: Cohort, baseline: Baseline, horizon: float) -> np.ndarray:
    """(n,) each row's incidence under the shared `baseline`; NaN if the model gives none."""
    n, table = len(cohort.time), fit.time_effects
    if fit.cause_specific:
        return np.full(n, np.nan)
    if table is not None:
        values = [np.interp(baseline.time, table.time, f) for f in table.values.T]
        table = replace(table, time=baseline.time, values=np.stack(values, axis=1))
    shared = replace(fit, model="pooled", frailty=None, baseline=baseline, time_effects=table)
    risks = prediction.incidence(shared, encoded(shared, cohort), np.array([horizon]))[:, 0]
    # A patient whose covariates change has no risk that is known at the start.
    return np.where(np.isclose(risks, risks[cohort.last_row], 1e-12, 0), risks, np.nan)


def _tests(
    observed: np.ndarray, expected: np.ndarray, overdispersion: bool, level: float
) -> tuple[dict[str, np.ndarray], float]:
    """The table's columns that compare two counts, and the variance between centers."""
    variance = _variance(observed, expected) if overdispersion else 0.0
    # A center none of whose patients was at risk at any event says nothing.
    known, p, q = expected > 0, np.ones(len(expected)), np.ones(len(expected))
    p[known] = counts.p_value(observed[known], expected[known], variance)
    q[known] = counts.q_values(p[known])
    lower, upper = counts.mean_interval(observed, level)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, lower, upper = np.array([observed, lower, upper]) / expected
    lower[~known] = 0
    shrunken = (observed + PRIOR_EVENTS) / (expected + PRIOR_EVENTS)
    tests = {"ratio": ratio, "lower": lower, "upper": upper, "p": p, "shrunken": shrunken, "q": q}
    return tests, variance


def _variance(observed: np.ndarray, expected: np.ndarray) -> float:
    large = expected >= counts.LEAST_EXPECTED
    if large.sum() < FEW_TO_VARY:
        warn(
            f"Only {large.sum()} centers expect {counts.LEAST_EXPECTED} events or more. With fewer "
            f"than {FEW_TO_VARY}, ordinary variation cannot be told from an outlying center. Use a "
            "later horizon, or leave out overdispersion=True."
        )
    return counts.ratio_variance(observed[large], expected[large]) if large.any() else 0.0


def _read_arguments(
    fit: FitRecord, horizon: Any, overdispersion: bool, level: float, fdr: float
) -> float:
    """Check what is not rows, and return the horizon as a number."""
    if not fit.converged:
        raise InputError(
            "profile_centers() needs a fit that converged. Raise Options(max_iterations=...), or "
            "fit fewer columns."
        )
    normal_quantile(level)
    if not isinstance(fdr, Real) or not 0 < float(fdr) < 1:
        raise InputError(f"fdr must lie between 0 and 1, such as 0.05; got {fdr!r}.")
    if not isinstance(overdispersion, bool | np.bool_):
        raise InputError(f"overdispersion must be True or False, not {overdispersion!r}.")
    try:
        (time,) = read_times(fit.schema, horizon)
    except ValueError as error:
        reason = f" {error}".replace("'times'", "It") if isinstance(error, InputError) else ""
        raise InputError(f"horizon must be one time, not {horizon!r:.60}.{reason}") from None
    return float(time)


def _warn_of_model(fit: FitRecord, cohort: Cohort, horizon: float) -> None:
    """Warn where the fit's predictor does not suit a profile of these rows."""
    source, used = cohort.schema.roles["center"], prediction.used_columns(fit)
    names = [source] if isinstance(source, str) else source or []
    if terms := [name for name in names if used[columns_using(fit.schema, name)].any()]:
        effect = "each center's own effect" if terms == names else "that part of a center's effect"
        warn(
            f"The model has {listing(terms)} among its terms, so the expected events hold {effect} "
            "and the ratios hide it. Profile with a model that lacks those terms."
        )
    if (table := fit.time_effects) is not None and fit.coef[len(used) :].any():
        times = cohort.time[(cohort.status == 1) & (cohort.time <= horizon)]
        if np.mean(times > table.time[-1]) > 0.05:
            warn(
                f"The fit's time effects end at its last event, at {table.time[-1]:g}, and are "
                "held at that value for the later events of these rows. Use an earlier horizon."
            )
