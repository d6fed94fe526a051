"""A column's effect over time, from its scaled Schoenfeld residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxpsh.inference.diagnostics import EffectCurves, EventTimes
from jaxpsh.numerics import sum_by
from jaxpsh.plots import axes, literal
from jaxpsh.results.figures import time_label
from jaxpsh.results.record import FitRecord, hazard_name
from jaxpsh.results.tables.summaries import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 40


def plot(
    fit: FitRecord,
    times: EventTimes,
    curves: EffectCurves,
    column: int,
    p: float,
    level: float,
    ax: Axes | None,
) -> Axes:
    """See `Diagnostics.plot`. `p` is that of the column's term."""
    k, reach = int(np.searchsorted(curves.entries, column)), critical_value(fit, level)
    ax = axes(ax)
    # Single residuals scatter so widely that they would flatten any trend.
    stretch = np.unique((times.rank * MOST_POINTS).astype(int), return_inverse=True)[1]
    sums = sum_by(stretch, times.events[:, None] * np.c_[times.rank, curves.observed[:, k]])
    means = sums / sum_by(stretch, times.events)[:, None]
    ax.plot(*means.T, "o", color="0.65", markersize=4, label="mean residuals")

    grid = np.linspace(times.rank[0], times.rank[-1], 101)
    smooth, se = curves.at(k, times.spline(grid))
    (line,) = ax.plot(grid, smooth, linewidth=2, label=f"smoothed, with {100 * level:g}% band")
    bounds = smooth - reach * se, smooth + reach * se
    ax.fill_between(grid, *bounds, color=line.get_color(), alpha=0.2, linewidth=0)
    label = "model, unpenalized" if fit.penalty else "model"
    ax.plot(times.rank, curves.fitted[:, k], "--", color="0.15", linewidth=1, label=label)

    ticks = np.unique(np.searchsorted(times.rank, np.linspace(grid[0], grid[-1], 7)))
    digits = 3 if times.time[-1] < 1000 else 6
    ax.set_xticks(times.rank[ticks], [f"{t:.{digits}g}" for t in times.time[ticks]])
    ax.set_xlabel(f"{time_label(fit)}, spaced by events")
    ax.set_ylabel(f"Log {hazard_name(fit)} hazard ratio\nof {literal(fit.names[column])}")
    term = fit.recipe.group_names[fit.recipe.groups[column]]
    ax.set_title(f"Proportional hazards of {literal(term)}: {verdict(p)}")
    ax.legend(frameon=False, fontsize="small")
    return ax


def verdict(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
