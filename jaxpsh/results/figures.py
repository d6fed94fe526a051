"""A fit's plots. Each draws on an Axes, or on a new figure, and returns that Axes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.numerics import normal_quantile
from jaxpsh.plots import GUIDE, axes, literal
from jaxpsh.results.intervals import interval, require_variance
from jaxpsh.results.prediction import Encoded, NewRows, incidence, read_rows, require_incidence
from jaxpsh.results.record import FitRecord, cause_name, hazard_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LABELS = 20
MOST_CURVES = 100
# From matplotlib's usual colors. Its grey is kept for the columns that were not selected.
COLORS = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#17becf"]


def path(fit: FitRecord, ax: Axes | None) -> Axes:
    """See `Fit.plot_path`."""
    ax = _lambda_axes(fit, ax, width=7.2)
    lambdas, coef = fit.path.lambdas, np.where(fit.path.converged[:, None], fit.path.coef, np.nan)
    coef = coef * fit.recipe.deviation  # or a column in small units would look like zero
    active = np.nan_to_num(coef) != 0
    # Where there are too many to name: the selected columns, then those that enter first.
    order = np.lexsort((active.argmax(axis=0), fit.coef == 0))
    order = order[active.any(axis=0)[order]]
    named, rest = order[:MOST_LABELS], order[MOST_LABELS:]
    if len(faint := rest[fit.coef[rest] == 0]):
        ax.plot(lambdas, coef[:, faint], color="0.82", linewidth=0.6)
    selected: dict[int, dict[str, Any]] = {
        j: {"color": color, "zorder": 3}
        for j, color in zip(order[fit.coef[order] != 0], itertools.cycle(COLORS))
    }
    for j in rest[fit.coef[rest] != 0]:
        ax.plot(lambdas, coef[:, j], linewidth=0.6, **selected[j])
    grey: dict[str, Any] = {"color": "0.55", "linewidth": 0.8}
    lines = [
        ax.plot(lambdas, coef[:, j], label=literal(fit.names[j]), **selected.get(j, grey))[0]
        for j in named
    ]
    ax.axhline(0, **GUIDE)
    ax.set_ylabel("Coefficient × standard deviation")
    _title(fit, ax, ". In color: selected at the dashed line")

    low, high = ax.get_ylim()
    last = np.flatnonzero(fit.path.converged)[-1:]
    ends = coef[last][:, named].ravel()
    heights = _spread((ends - low) / (high - low), gap=0.045)
    for line, end, height in zip(lines, ends, heights, strict=True):
        ax.annotate(
            str(line.get_label()),
            (lambdas[last[0]], end),
            (1.05, height),
            textcoords="axes fraction",
            color=line.get_color(),
            fontsize="small",
            va="center",
            annotation_clip=False,
            arrowprops={"arrowstyle": "-", "color": "0.7", "linewidth": 0.6, "relpos": (0, 0.5)},
        )
    return ax


def criterion(fit: FitRecord, ax: Axes | None) -> Axes:
    """See `Fit.plot_criterion`."""
    ax = _lambda_axes(fit, ax)
    lambdas, values, good = fit.path.lambdas, fit.path.criterion, fit.path.converged
    (line,) = ax.plot(lambdas, np.where(good, values, np.nan), marker="o", markersize=3)
    if (se := fit.path.criterion_se) is not None:
        low, high = (values - se)[good], (values + se)[good]
        ax.vlines(lambdas[good], low, high, color=line.get_color(), alpha=0.35)
    if not good.all():
        ax.plot(lambdas[~good], values[~good], "x", color="C3", label="not converged")
    ax.set_ylabel(literal(fit.criterion))
    _title(fit, ax)
    ax.legend(frameon=False)
    return ax


def cif(
    fit: FitRecord,
    given: NewRows,
    labels: Sequence[str] | None,
    level: float | None,
    ax: Axes | None,
) -> Axes:
    """See `Fit.plot_cif`."""
    baseline = require_incidence(fit)
    if level is not None:
        require_variance(fit)
        normal_quantile(level)
    rows, X = read_rows(fit, given), given.X
    n = len(rows.columns)
    if not 1 <= n <= MOST_CURVES:
        raise InputError(f"plot_cif draws a curve per row: pass 1 to {MOST_CURVES}, not {n:,}.")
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
        times = np.append(baseline.time[baseline.stratum == stratum], baseline.follow_up[stratum])
        curve = incidence(fit, row, times)[0]
        lines += ax.step(np.append(0, times), np.append(0, curve), where="post")
        lines[-1].set_label(literal(names[i]))
        if level is not None:
            _band(fit, row, times, level, ax, lines[-1].get_color())
    if labels is not None or 1 < n <= 10:
        ax.legend(frameon=False)
    cause = literal(f" of {fit.schema.cause}" if isinstance(fit.schema.cause, str) else "")
    bands = "" if level is None else f"\n(pointwise {100 * level:g}% intervals)"
    ax.set_xlabel(time_label(fit))
    ax.set_ylabel(f"Cumulative incidence{cause}{bands}")
    ax.set_xlim(left=0, auto=None)
    ax.set_ylim(bottom=0, auto=None)
    return ax


def time_label(fit: FitRecord) -> str:
    column, unit = fit.schema.roles.get("time"), fit.schema.time_unit
    return literal(column or "Time") + (f" ({unit})" if unit else "")


def _title(fit: FitRecord, ax: Axes, remark: str = "") -> None:
    title = f"{hazard_name(fit).capitalize()} hazard of {cause_name(fit)}{remark}"
    ax.set_title(literal(title), loc="left", fontsize="small")


def _band(
    fit: FitRecord, row: Encoded, times: np.ndarray, level: float, ax: Axes, color: Any
) -> None:
    """One curve's intervals: a band, or bars where only some times were prepared."""
    prepared = require_variance(fit).times
    times = times if prepared is None else prepared[prepared <= times[-1]]
    _, (lower,), (upper,) = interval(fit, row, times, level)
    if prepared is None:
        ax.fill_between(times, lower, upper, step="post", color=color, alpha=0.18, linewidth=0)
    else:
        ax.vlines(times, lower, upper, color=color, alpha=0.6)


def _lambda_axes(fit: FitRecord, ax: Axes | None, width: float = 6.4) -> Axes:
    """Axes on which λ falls to the right, as the path is followed, with the chosen one marked."""
    lambdas = fit.path.lambdas
    if len(np.unique(lambdas)) < 2:
        raise InputError(
            "This fit has one value of lambda, so there is no path to plot. Fit with a penalty "
            "and several lambdas, or use plot_forest()."
        )
    ax = axes(ax, width)
    least = lambdas[lambdas > 0].min()
    if lambdas.min() > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=least, linscale=0.3)
    ax.set_xlim(1.1 * lambdas.max(), lambdas.min() - 0.09 * least)
    how = "chosen" if fit.best is None else "requested"
    ax.axvline(fit.lambda_, linestyle="--", label=f"{how} λ = {fit.lambda_:.3g}", **GUIDE)
    ax.set_xlabel("λ")
    return ax


def _spread(heights: np.ndarray, gap: float) -> np.ndarray:
    """The nearest heights in [0, 1] that keep their order and lie at least `gap` apart."""
    from scipy.optimize import isotonic_regression

    order, steps = np.argsort(heights), gap * np.arange(len(heights))
    spread = np.empty(len(heights))
    if len(heights):
        floor = isotonic_regression(heights[order] - steps).x
        spread[order] = np.clip(floor, 0, 1 - steps[-1]) + steps
    return spread
