"""What each plot of a fit shows, and its labels. `jaxpsh.plots` does the drawing."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.inputs import read_numbers
from jaxpsh.numerics import normal_quantile
from jaxpsh.plots import GUIDE, axes, estimates, legend, literal, paths, ratio_ticks
from jaxpsh.plots.forest import forest as draw_forest
from jaxpsh.results.intervals import interval, require_variance
from jaxpsh.results.prediction import (
    NEW_CENTER,
    Encoded,
    NewRows,
    event_times,
    follow_up,
    incidence,
    read_rows,
    require_incidence,
)
from jaxpsh.results.record import FitRecord, cause_name, hazard_name, ratio_name, selection_caveat
from jaxpsh.results.tables import ratios
from jaxpsh.results.tables.effects import Effect
from jaxpsh.results.tables.lines import captioned, lines_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

MOST_ROWS = 100  # curves of incidence
MOST_CURVES = 10  # that a key can tell apart


def path(fit: FitRecord, ax: Axes | None) -> Axes:
    """See `Fit.plot_path`."""
    ax = _lambda_axes(fit, ax, 7.2, ". In color: selected at the dashed line")
    paths.coefficients(ax, fit.path, fit.recipe.deviation, fit.coef != 0, fit.names)
    return ax


def criterion(fit: FitRecord, ax: Axes | None) -> Axes:
    """See `Fit.plot_criterion`."""
    ax = _lambda_axes(fit, ax, 6.4)
    paths.criterion(ax, fit.path, fit.criterion, fit.rival)
    return ax


def _lambda_axes(fit: FitRecord, ax: Axes | None, width: float, remark: str = "") -> Axes:
    how = "chosen" if fit.best is None else "requested"
    ax = paths.lambda_axes(ax, fit.path, fit.chosen, how, width)
    title = f"{hazard_name(fit).capitalize()} hazard of {cause_name(fit)}{remark}"
    ax.set_title(literal(title), loc="left", fontsize="small")
    return ax


def forest(
    fit: FitRecord, ax: Axes | None, level: float, labels: Any, per: Any, table: Any
) -> Axes:
    """See `Fit.plot_forest`."""
    found = ratios.own_or_given(fit, table, level)
    rows = captioned(lines_of(fit, found.in_model, found.in_model & found.listed, labels, per))
    text = [[name + found.mark(line), found.text(line)] for name, line in rows]
    bounds = np.array([found.ratio(line) for _, line in rows])
    return draw_forest(ax, text, bounds, found.axis_label([line for _, line in rows]))


def effect(fit: FitRecord, found: Effect, level: float, ax: Axes | None) -> Axes:
    """See `Fit.plot_effect`."""
    *others, (_, x) = found.grid
    settings = [[f"{name} = {_shown(value)}" for value in axis] for name, axis in others]
    labels = [", ".join(each) for each in itertools.product(*settings)]
    if len(labels) > MOST_CURVES:
        raise InputError(
            f"The effect of {found.variable.name!r} has {len(labels):,} curves, and a plot takes "
            f"{MOST_CURVES}. Choose fewer values of {others[0][0]!r} with at=."
        )
    ax = axes(ax)
    ax.set_yscale("log")
    ax.axhline(1, **GUIDE)
    curves = np.reshape([found.ratio, found.lower, found.upper], (3, -1, len(x))).swapaxes(0, 1)
    if len(x) == 1 or (found.variable.levels and not found.over_time):
        gap = min(0.12, 0.7 / len(labels))
        places = estimates.side_by_side(np.arange(len(x)), len(labels), gap)
        marks = [estimates.points(ax, *each) for each in zip(places, curves, labels, strict=True)]
        estimates.name_places(ax, [_shown(value) for value in x])
    else:
        order = np.argsort(x := read_numbers(x, "values"))
        series = zip(curves[..., order], labels, strict=True)
        marks = [estimates.curve(ax, x[order], *each) for each in series]
    if others:
        legend(ax, marks)
    ratio_ticks(ax.yaxis)
    ax.set_xlabel(time_label(fit) if found.over_time else literal(found.variable.name))
    ax.set_ylabel(literal(f"{ratio_name(fit)}\n({100 * level:g}% interval{selection_caveat(fit)})"))
    ax.set_title(literal(_comparison(found)), loc="left", fontsize="small")
    return ax


def _comparison(found: Effect) -> str:
    name, levels = found.variable.name, found.variable.levels
    if np.all(found.ratio == 1) and np.isnan(found.lower).all():
        return f"{name} is not in the selected model"
    if found.reference is None and levels == [0, 1]:
        return f"{name} = 1 compared with {name} = 0"
    if found.reference is None:
        return f"Per unit of {name}"
    return f"Compared with {name} = {_shown(found.reference)}"


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def cif(
    fit: FitRecord,
    given: NewRows,
    labels: Sequence[str] | None,
    level: float | None,
    ax: Axes | None,
) -> Axes:
    """See `Fit.plot_cif`."""
    require_incidence(fit)
    if level is not None:
        require_variance(fit, given.new_center)
        normal_quantile(level)
    rows, X = read_rows(fit, given), given.X
    n = len(rows.columns)
    if not 1 <= n <= MOST_ROWS:
        raise InputError(f"plot_cif draws a curve per row: pass 1 to {MOST_ROWS}, not {n:,}.")
    names = [f"row {i}" for i in getattr(X, "index", ())] if hasattr(X, "iloc") else []
    if labels is not None:
        names = [labels] if isinstance(labels, str) else list(labels)
        if len(names) != n:
            raise InputError(f"labels has {len(names)} entries for {n} rows. Give one per row.")
    elif len(names) != n:
        names = [f"row {i}" for i in range(n)]

    ax, lines = axes(ax), []
    for i in range(n):
        row = rows.take(slice(i, i + 1))
        stratum = row.center[0] if fit.model == "stratified" else 0
        times = np.append(event_times(fit, stratum), follow_up(fit, np.array([stratum])))
        curve = incidence(fit, row, times)[0]
        lines += ax.step(np.append(0, times), np.append(0, curve), where="post")
        lines[-1].set_label(literal(names[i]))
        if level is not None:
            _band(fit, row, times, level, ax, lines[-1])
    if labels is not None or 1 < n <= MOST_CURVES:
        legend(ax, lines)
    bands = "" if level is None else f"\n(pointwise {100 * level:g}% intervals)"
    ax.set_xlabel(time_label(fit))
    ax.set_ylabel(literal(f"Cumulative incidence of {cause_name(fit)}{bands}"))
    ax.set_xlim(left=0, auto=None)
    ax.set_ylim(bottom=0, auto=None)
    return ax


def time_label(fit: FitRecord) -> str:
    column, unit = fit.schema.roles.get("time"), fit.schema.time_unit
    return literal(column or "Time") + (f" ({unit})" if unit else "")


def _band(
    fit: FitRecord, row: Encoded, times: np.ndarray, level: float, ax: Axes, line: Line2D
) -> None:
    """One curve's intervals: a band, or bars where only some times were prepared."""
    prepared = require_variance(fit, row.center[0] == NEW_CENTER).times
    times = times if prepared is None else prepared[prepared <= times[-1]]
    _, (lower,), (upper,) = interval(fit, row, times, level)
    if prepared is None:
        estimates.band(ax, times, lower, upper, line, "post")
    else:
        ax.vlines(times, lower, upper, color=line.get_color(), alpha=0.6)
