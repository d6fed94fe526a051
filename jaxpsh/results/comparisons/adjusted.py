"""Incidence standardized over the rows, at each level of a column, with its contrasts."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh import rubin
from jaxpsh.errors import InputError, listing, warn
from jaxpsh.estimation.estimates import Estimate, unshrunk
from jaxpsh.inputs import Cohort, check_memory, read_times, snap_times
from jaxpsh.inputs.cohorts.scenarios import Scenarios
from jaxpsh.inputs.formulas.encoding import interactions
from jaxpsh.models import MODELS
from jaxpsh.nonparametric.aalen_johansen import incidence
from jaxpsh.nonparametric.outcomes import outcomes_of
from jaxpsh.nonparametric.survival import survival
from jaxpsh.plots import axes, estimates, legend, literal
from jaxpsh.results import prediction
from jaxpsh.results.comparisons import centers, standardizing
from jaxpsh.results.comparisons.standardizing import Means
from jaxpsh.results.figures import time_label
from jaxpsh.results.pooling.tables import on_training_tables
from jaxpsh.results.record import FitRecord, cause_name
from jaxpsh.results.tables import summaries
from jaxpsh.results.tables.sheets import WIDTH
from jaxpsh.results.training import Rows, rebuilt

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MOST_CURVES = 8
_DENSE = 10  # times, from which intervals make a band


@dataclass(frozen=True, eq=False, repr=False)
class AdjustedIncidence:
    """What `Fit.adjusted_incidence` returns.

    Attributes:
        table: By level, then time: `estimate`, `se`, `lower` and `upper`.
        contrasts: Each later level against the first: `difference` with its `se`, `lower`, `upper`
            and `p`, and `ratio` with `ratio_lower` and `ratio_upper`.
    """

    table: pd.DataFrame
    contrasts: pd.DataFrame
    _fit: FitRecord
    _level: float
    _note: str = ""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each level over time. With one time or many levels, plot the last time by level."""
        ax, fit, table = axes(ax), self._fit, self.table[["estimate", "lower", "upper"]]
        labels, times = (table.index.unique(k) for k in (0, 1))
        order, what = np.argsort(times), f"Adjusted incidence of {cause_name(fit)}"
        values = table.to_numpy().reshape(len(labels), len(times), 3)[:, order].swapaxes(1, 2)
        x = times.to_numpy()[order]
        if len(x) == 1 or len(labels) > MOST_CURVES:
            is_center = labels.name in ("center", fit.schema.roles.get("center"))
            is_scale = labels.dtype.kind in "iuf" and len(labels) > 2 and not is_center
            estimates.by_level(ax, labels, values[..., -1].T, is_scale)
            what += f" at time {x[-1]:g}"
        else:
            places = estimates.side_by_side(x, len(labels), 0.008 * x[-1])
            marks = [
                estimates.curve(ax, x, own, label)
                if len(x) >= _DENSE
                else estimates.points(ax, place, own, label, marker="o", linestyle="-", lw=0.8)
                for place, own, label in zip(places, values, labels, strict=True)
            ]
            legend(ax, marks, title=literal(labels.name), loc="upper left")
            ax.set_xlabel(time_label(fit))
            ax.set_xlim(left=0, auto=None)
        ax.set_ylabel(literal(f"{what}\n(pointwise {100 * self._level:g}% intervals)"))
        ax.set_ylim(bottom=0, auto=None)
        return ax

    def __repr__(self) -> str:
        def show(table: pd.DataFrame) -> str:
            return table.to_string(float_format="{:.3f}".format, max_rows=40, na_rep="-")

        what = f"Adjusted incidence of {cause_name(self._fit)}"
        parts = [f"{what}, with {100 * self._level:g}% intervals\n{show(self.table)}"]
        if len(self.contrasts):
            first = f"{self.table.index.names[0]} = {self.table.index[0][0]}"
            parts.append(f"Against {first}\n{show(self.contrasts)}")
        return "\n\n".join([*parts, textwrap.fill(self._note, WIDTH)]).rstrip()


def adjusted_incidence(
    fit: FitRecord, rows: Rows, by: str, times: Any, values: Any, level: float
) -> AdjustedIncidence:
    """See `Fit.adjusted_incidence`."""
    import pandas as pd

    prediction.require_incidence(fit)
    summaries.critical_value(fit, level)  # a wrong level is refused before the work
    times = read_times(fit.schema, times)
    if not len(times := times[np.sort(np.unique(times, return_index=True)[1])]):
        raise InputError("times is empty. Give at least one.")
    found = on_training_tables(fit, rows, lambda f, r: _in_table(f, r, by, times, values))
    (cohort, scenarios, _), codes = found[0], found[0][1].centers
    if any(list(own.labels) != list(scenarios.labels) for _, own, _ in found):
        raise InputError(f"The imputed tables differ in their values of {by!r}. Pass values=.")
    each, variances, covariances = map(np.array, zip(*(f[2] for f in found), strict=True))
    estimate, variance, share = rubin.pool(each, variances)
    means = Means(estimate, variance, covariances.mean(0) + rubin.between_pairs(each, each[:, :1]))
    note = ""
    if fit.model != "stratified":
        prediction.warn_past_follow_up(fit, times, np.zeros(1, int))
    elif codes is not None:
        note = _about_short_levels(fit, times.max(), codes)
    else:
        note = _about_short_centers(fit, cohort, times, means)

    if lost := fit.without_se:
        warn(
            f"The adjusted incidence has no intervals, because {listing(lost)} has no standard "
            "error. Merge levels or drop the column, and fit again."
        )
    # Before the first event the estimate is 0 with no variance, which is not to know that it is 0.
    means.variance[(means.estimate == 0) | bool(lost)] = np.nan

    def frame(columns: dict[str, np.ndarray], labels: list[Any]) -> pd.DataFrame:
        names = [scenarios.name + "_" * (scenarios.name == "time"), "time"]
        index = pd.MultiIndex.from_product([labels, times], names=names)
        return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        table = _estimates(means, summaries.critical_value(fit, level, share))
        contrasts = _contrasts(fit, means, each[:, 1:] - each[:, :1], level)
    labels = scenarios.labels
    return AdjustedIncidence(frame(table, labels), frame(contrasts, labels[1:]), fit, level, note)


def _in_table(
    fit: FitRecord, rows: Rows, by: str, times: np.ndarray, values: Any
) -> tuple[Cohort, Scenarios, Means]:
    with rebuilt(fit, rows, "adjusted_incidence", fit.chosen) as point:
        cohort = point.problem.cohort
        check_memory(
            24 * len(cohort.time) * len(times),
            f"The incidence of {len(cohort.time):,} rows at {len(times):,} times",
            "Ask for fewer times.",
        )
        scenarios = Scenarios(cohort, rows.X, by, values, standardizing.has_center_effects(fit))
        check_memory(
            160 * len(scenarios.labels) * len(times),
            f"A table of {len(scenarios.labels):,} values at {len(times):,} times",
            "Ask for fewer values or times.",
        )
        _check_centers(fit, point, scenarios)
        _check_estimated(fit, point, scenarios)
        errors = MODELS[fit.model].errors(point, fit.covariance)
        codes = scenarios.centers
        if codes is not None and centers.applies(fit, scenarios):
            means = centers.standardize(fit, errors, codes, times)
        else:
            means = standardizing.standardize(fit, errors, scenarios, times)
    return cohort, scenarios, means


def _ended(fit: FitRecord, times: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(times, centers) whether the follow-up of each of these centers has ended before a time."""
    ends = prediction.require_baseline(fit).follow_up[codes]
    return ends < snap_times(times, np.sort(ends))[:, None]


def _about_short_levels(fit: FitRecord, time: float, codes: np.ndarray) -> str:
    """Where the levels are centers, one whose follow-up is short spoils only its own rows."""
    if not len(short := codes[_ended(fit, np.array([time]), codes)[0]]):
        return ""
    warn(
        note := f"Time {time:g} is past the follow-up in center "
        f"{listing(fit.schema.centers[k] for k in short)}, where the incidence is held at its last "
        "value and so is likely too low. No other center's estimate is affected. Choose the "
        "centers with values=, the reference first."
    )
    return note


def _about_short_centers(fit: FitRecord, cohort: Cohort, times: np.ndarray, means: Means) -> str:
    """A note on the centers whose follow-up is short, with a warning only if they matter.

    Their patients' incidence is held at its last value. If they are like the others, they miss
    what the crude incidence gains after that, which matters above half a standard error.
    """
    rows = outcomes_of(cohort, cohort.center).by_patient()
    codes, member = np.unique(rows.center, return_inverse=True)
    ended, shares = (
        _ended(fit, times, codes),
        np.bincount(member, rows.weights / rows.weights.sum()),
    )
    if not (short := ended.any(axis=0)).any():
        return ""
    curve, ends = survival(rows), prediction.require_baseline(fit).follow_up[codes]
    crude = incidence(rows, curve, rows.status == 1)
    at_time, at_end = crude[curve.steps.at(times)[0]], crude[curve.steps.at(ends)[0]]
    missed = (ended * (at_time[:, None] - at_end)) @ shares
    note = (
        f"Time {times.max():g} is past the follow-up in center "
        f"{listing(fit.schema.centers[k] for k in codes[short])}, with "
        f"{100 * shares[short].sum():.3g}% of the patients. Their incidence is held at its last "
        "value, "
    )
    # Past most centers' follow-up, the crude incidence cannot tell what is missed.
    if np.any(ended @ shares > 0.5) or np.any(missed**2 > means.variance.clip(0) / 4):
        warn(note := f"{note}so the estimates are likely too low. Ask for earlier times.")
        return note
    return f"{note}which lowers the estimates by about {missed.max():.3f}."


def _estimates(means: Means, reach: Any) -> dict[str, np.ndarray]:
    """Intervals are symmetric in log(−log(1 − F)), as those of one row's incidence are."""
    estimate, se = means.estimate.clip(0, 1), np.sqrt(means.variance.clip(0))
    hazard = -np.log1p(-estimate)
    factor = np.exp(reach * se / ((1 - estimate) * hazard))
    lower = np.where(estimate == 0, 0, -np.expm1(-hazard / factor))
    return {"estimate": estimate, "se": se, "lower": lower, "upper": -np.expm1(-hazard * factor)}


def _contrasts(
    fit: FitRecord, means: Means, each: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """Each later level against the first, given `each` table's differences."""
    first, rest = means.estimate[0], means.estimate[1:]

    def error(scale: np.ndarray | float) -> np.ndarray:
        """That of a later level less `scale` times the first."""
        alone = means.variance[1:] + scale**2 * means.variance[0]
        variance = alone - 2 * scale * means.covariance[1:]
        # Levels that the model cannot tell apart are not thereby known to be equal.
        return np.sqrt(np.where(rest == first, np.nan, variance.clip(0)))

    difference, se, ratio = rest - first, error(1), np.where(first > 0, rest / first, np.nan)
    share = np.nan_to_num(rubin.between_pairs(each, each) / se**2)
    reach = summaries.critical_value(fit, level, share)
    factor = np.exp(reach * error(ratio) / rest)
    return {
        "difference": difference,
        "se": se,
        "lower": difference - reach * se,
        "upper": difference + reach * se,
        "p": summaries.p_values(fit, (difference / se).ravel(), share.ravel()),
        "ratio": ratio,
        "ratio_lower": ratio / factor,
        "ratio_upper": ratio * factor,
    }


def _check_centers(fit: FitRecord, point: Estimate, scenarios: Scenarios) -> None:
    """Not every model in which the center appears can tell centers apart."""
    if scenarios.is_center and point.problem.role.clustered:
        raise InputError(
            f"The marginal model takes each {scenarios.name!r} as one observation, so a difference "
            "between two has no standard error. Fit model='stratified' or 'frailty'."
        )
    if scenarios.is_center and fit.frailty is not None and fit.frailty.variance == 0:
        warn(
            "The frailty variance is estimated as 0, so no center has an effect of its own. That "
            "does not show that they are equal. Fit model='stratified' for intervals of their "
            "differences."
        )


def _check_estimated(fit: FitRecord, point: Estimate, scenarios: Scenarios) -> None:
    """Refuse a column that the model left out, and warn if the penalty has acted on it."""
    name, own, d = scenarios.name, np.array(scenarios.columns, int), len(fit.schema.names)
    products = [j for columns, _ in interactions(fit.schema.encoding) for j in columns]
    main = np.setdiff1d(own, products)
    if fit.time_effects is not None:
        own = np.r_[own, d + np.flatnonzero(np.isin(fit.time_effects.columns, own))]
    left_out = np.isin(fit.names, fit.left_out)
    # The centers' own baselines stand in for the main effect of the center.
    if scenarios.centers is None and left_out[main].any():
        if fit.selected_by:
            raise InputError(
                f"This refit lacks {name!r}, which the penalty dropped. Keep it: fit again with "
                f"penalty_weights={{{name!r}: 0}}."
            )
        raise InputError(
            f"The fit left out {listing(fit.names[j] for j in main[left_out[main]])} as constant "
            f"or collinear, so it cannot tell what {name!r} changes. Drop the columns that repeat "
            "it or, if it is constant within centers, fit model='marginal' or 'frailty'."
        )
    own, main = own[~left_out[own]], main[~left_out[main]]

    groups, titles = fit.recipe.groups, fit.recipe.group_names
    others = np.setdiff1d(np.flatnonzero(np.isin(groups, groups[own])), own)
    if len(others := others[~left_out[others]]):
        warn(
            f"{name!r} is in a group with {listing(fit.names[j] for j in others)}, whose values "
            "stay as they are. If they are all made from one variable, fit it by a formula, and "
            "pass that variable as by=."
        )

    order = np.argsort(point.problem.scaling.order)
    penalized = ~unshrunk(point.problem, point.shrinkage)[order]
    zero = fit.coef == 0
    dropped = own if zero[own].all() else main[zero[main]]
    shrunk = own[~zero[own] & penalized[own]]
    for columns, verb in ((dropped[penalized[dropped]], "dropped"), (shrunk, "shrank")):
        if len(columns):
            kept = {titles[group]: 0 for group in groups[np.r_[main, columns]]}
            warn(
                f"The penalty {verb} {listing(dict.fromkeys(titles[g] for g in groups[columns]))}, "
                f"so the differences by {name!r} are pulled towards zero and their intervals do "
                f"not hold. Keep it in full: fit again with penalty_weights={kept}."
            )
