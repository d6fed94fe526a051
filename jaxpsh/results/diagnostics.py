"""Residuals, influence and the test of proportional hazards, as tables and a plot."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpsh import rubin
from jaxpsh.errors import InputError, listing, unknown, warn
from jaxpsh.inference import diagnostics as proportionality
from jaxpsh.inference.diagnostics import EffectCurves, EventTimes, Trends
from jaxpsh.inference.risk_sets import FittedRiskSets, user_columns
from jaxpsh.inference.variance import by_case_weight
from jaxpsh.inputs import Cohort
from jaxpsh.numerics import sum_by
from jaxpsh.plots import axes, estimates, legend, literal
from jaxpsh.results.figures import time_label
from jaxpsh.results.pooling.tables import on_training_tables
from jaxpsh.results.record import FitRecord, cause_name, hazard_name
from jaxpsh.results.tables.printing import p_statement
from jaxpsh.results.tables.summaries import critical_value
from jaxpsh.results.training import Rows, rebuilt

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MOST_POINTS = 40


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """What `Fit.diagnose` returns. Unlike a fit, it holds a value for each patient row.

    Attributes:
        proportionality: By term: `chi2`, `df` and `p` for the test that its effect is constant
            in time, against a trend in the rank of the event time.
        global_test: `chi2`, `df` and `p` for the same test of all the selected terms together.
        schoenfeld: By event time, each column's residual, summed over ties and centers.
        influence: By position in the data, about how much each selected coefficient would fall
            without that row.
        center_influence: The same by center; None without centers.
    """

    proportionality: pd.DataFrame
    global_test: pd.Series
    schoenfeld: pd.DataFrame
    influence: pd.DataFrame
    center_influence: pd.DataFrame | None
    _fit: FitRecord
    _times: EventTimes
    _curves: EffectCurves | None

    def plot(self, name: str, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Plot one design column's effect over time, from its scaled Schoenfeld residuals.

        The band around the smooth curve is pointwise, at `level`.
        """
        fit, curves = self._fit, self._curves
        if name not in fit.schema.names:
            raise unknown("design column", name, fit.schema.names)
        j = fit.names.index(name)
        if curves is None or j not in curves.entries:
            raise InputError(f"{name!r} has no test of proportional hazards, and so no plot.")
        k, reach = int(np.searchsorted(curves.entries, j)), critical_value(fit, level)
        ax, times, rank = axes(ax), self._times, self._times.rank
        # Single residuals scatter so widely that they would flatten any trend.
        stretch = np.unique((rank * MOST_POINTS).astype(int), return_inverse=True)[1]
        sums = sum_by(stretch, times.events[:, None] * np.c_[rank, curves.observed[:, k]])
        means = sums / sum_by(stretch, times.events)[:, None]
        ax.plot(*means.T, "o", color="0.65", markersize=4, label="mean residuals")

        grid = np.linspace(rank[0], rank[-1], 101)
        smooth, se = curves.at(k, times.spline(grid))
        values = smooth + np.outer([0, -reach, reach], se)
        estimates.curve(ax, grid, values, f"smoothed, with {100 * level:g}% band", linewidth=2)
        label = "model, unpenalized" if fit.penalty else "model"
        ax.plot(rank, curves.fitted[:, k], "--", color="0.15", linewidth=1, label=label)

        estimates.time_ticks(ax, times.time, rank)
        ax.set_xlabel(f"{time_label(fit)}, spaced by events")
        ax.set_ylabel(
            literal(f"Log {hazard_name(fit)} hazard ratio\nof {cause_name(fit)}, for {name}")
        )
        term, p = list(self.proportionality["p"].items())[fit.recipe.groups[j]]
        ax.set_title(f"Proportional hazards of {literal(term)}: {p_statement(p)}")
        legend(ax, [], fontsize="small")
        return ax

    def __repr__(self) -> str:
        fit, tests = self._fit, self.proportionality.copy()
        if fit.penalty:
            tests["selected"] = np.isin(np.arange(len(tests)), fit.recipe.groups[fit.coef != 0])
        table = tests.to_string(float_format="{:.3f}".format, max_rows=60, na_rep="-")
        lines = [f"Test of proportional {hazard_name(fit)} hazards of {cause_name(fit)}", table]
        chi2, df, p = self.global_test
        if not np.isnan(p):
            terms = "The selected terms" if fit.penalty else "All terms"
            lines.append(f"{terms} together: chi2 = {chi2:.3f} on {df:.0f} df, {p_statement(p)}")
        advice = "A small p suggests an effect that changes over time: see time_effects=."
        return "\n".join([*lines, advice])


class _Residuals(NamedTuple):
    """One table's tests, its (times, entries) Schoenfeld residuals and (n, selected) influence."""

    cohort: Cohort
    times: EventTimes
    entries: np.ndarray
    trends: Trends
    schoenfeld: np.ndarray
    moves: np.ndarray


def _in_table(fit: FitRecord, rows: Rows) -> _Residuals:
    with rebuilt(fit, rows, "diagnose", fit.chosen) as point:
        problem, columns = point.problem, proportionality.examined(point)
        times = proportionality.event_times(problem)
        trends = proportionality.trends(point, times)
        sets = FittedRiskSets(point.conditional, point.coef)
        residuals = sum_by(times.position, sets.schoenfeld(columns))
        moves = problem.weight[:, None] * by_case_weight(point)
    entries = np.sort(problem.scaling.order[columns])
    residuals = residuals @ user_columns(problem, columns, entries)
    return _Residuals(problem.cohort, times, entries, trends, residuals, moves)


def diagnose(fit: FitRecord, rows: Rows) -> Diagnostics:
    """See `Fit.diagnose`. Imputed tables give their mean residuals, and tests by the rule D2."""
    import pandas as pd

    found = on_training_tables(fit, rows, _in_table)
    # A rare column may be constant in some imputed tables, and is then shown for none.
    cohort, times, entries = *found[0][:2], reduce(np.intersect1d, (t.entries for t in found))
    residuals = np.mean([t.schoenfeld[:, np.isin(t.entries, entries)] for t in found], axis=0)
    moves = np.mean([table.moves for table in found], axis=0)
    moves[:, np.isnan(fit.se[fit.coef != 0])] = np.nan

    by_center = None
    if cohort.center is not None:
        present, codes = np.unique(cohort.center, return_inverse=True)
        centers = pd.Index(fit.schema.centers, name="center")[present]
        by_center = pd.DataFrame(sum_by(codes, moves), centers, fit.selected)

    # Time effects' terms come last, and are not tested: they are what a failed test calls for.
    terms = fit.recipe.group_names[: fit.recipe.groups[: len(fit.schema.names)].max(initial=-1) + 1]
    every = np.array([[*t.trends.chi2[: len(terms)], t.trends.joint_chi2] for t in found])
    sizes = np.array([[*t.trends.df[: len(terms)], t.trends.joint_df] for t in found])
    df = sizes.max(axis=0)
    chi2, p = rubin.d2(np.where(sizes == df, every, np.nan), df)
    if failed := [terms[k] for k in np.flatnonzero((np.isnan(chi2) & (df > 0))[:-1])]:
        warn(
            f"There is no test of proportional hazards for {listing(failed)}. A test needs two "
            "events for each column in the model, a finite estimate without the penalty, several "
            "event times, and more independent units than the term has columns."
        )
    tests = {"chi2": chi2[:-1], "df": df[:-1], "p": p[:-1]}
    return Diagnostics(
        pd.DataFrame(tests, pd.Index(terms, name="term")),
        pd.Series([chi2[-1], df[-1], p[-1]], list(tests), name="global"),
        pd.DataFrame(residuals, pd.Index(times.time, name="time"), [fit.names[j] for j in entries]),
        pd.DataFrame(moves, pd.Index(cohort.index, name="row"), fit.selected),
        by_center,
        fit,
        times,
        _pooled_curves([table.trends.curves for table in found]),
    )


def _pooled_curves(found: list[EffectCurves | None]) -> EffectCurves | None:
    """The mean curves, if all tables have the same. Their band includes the tables' spread."""
    curves = [each for each in found if each is not None]
    if len(curves) < len(found) or len({each.entries.tobytes() for each in curves}) > 1:
        return None
    entries, *arrays = zip(*curves, strict=True)
    mean, coefs = (
        EffectCurves(entries[0], *(np.mean(x, axis=0) for x in arrays)),
        np.array(arrays[3]),
    )
    spread = rubin.between_pairs(coefs[..., None], coefs[:, :, None])
    return mean._replace(covariance=mean.covariance + spread)
