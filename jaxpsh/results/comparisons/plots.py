"""The funnel of the centers, and the plot of adjusted incidence."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh.inference import counts
from jaxpsh.plots import GUIDE, axes, literal
from jaxpsh.results.figures import time_label
from jaxpsh.results.record import FitRecord, cause_name, hazard_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MOST_NAMES = 40
MOST_CURVES = 8
_DENSE = 10  # times, from which intervals make a band


def counted(fit: FitRecord, horizon: float) -> str:
    """What a profile counts and compares."""
    events = f"Events of {cause_name(fit)} by time {horizon:g}"
    return f"{events}, against those expected from the {hazard_name(fit)} hazard"


def funnel(
    fit: FitRecord,
    table: pd.DataFrame,
    expected: np.ndarray,
    horizon: float,
    variance: float,
    ax: Axes | None,
) -> Axes:
    """See `CenterProfile.plot`. `expected` is on the scale of the tests."""
    ax, shown = axes(ax, 7.2, 4.8), expected > 0
    weighted = not np.allclose(expected, table["expected"])
    table, x = table[shown], expected[shown]
    y, p = table["ratio"].to_numpy(), table["p"].to_numpy()

    right, top = 1.08 * x.max(), 1.1 * max(2.0, *y[(x >= 1) | (p < 0.05)], 0)
    grid = np.geomspace(min(x.min(), right / 200), right, 200)
    for level, style in ((0.95, "--"), (0.998, "-")):
        line: dict[str, Any] = {"color": "0.35", "linewidth": 0.9, "linestyle": style}
        lower, upper = counts.limits(grid, level, variance)
        ax.plot(grid, upper / grid, label=f"{100 * level:g}% limits", **line)
        ax.plot(grid, lower / grid, **line)
    ax.axhline(1, **GUIDE)

    # One event in a tiny center makes a ratio that would flatten all the others.
    over, colors = y > top, np.where(p < 0.002, "C3", np.where(p < 0.05, "C1", "C0"))
    ax.scatter(x[~over], y[~over], 16, colors[~over], alpha=0.8, linewidths=0, zorder=3)
    if over.any():
        marks: dict[str, Any] = {"marker": "^", "clip_on": False, "label": "above the axis"}
        ax.scatter(x[over], np.full(over.sum(), top), 16, "C0", **marks)
    ax.set(xlim=(0, right), ylim=(-0.03 * top, top), ylabel="Observed / expected")
    ax.set_xlabel("Expected events" + ", as an unweighted count of equal precision" * weighted)

    outside = np.argsort(p, kind="stable")[: np.count_nonzero(p < 0.05)]
    named = outside[:MOST_NAMES]
    _name_points(ax, [literal(name) for name in table.index[named]], x[named], y[named])
    title = literal(counted(fit, horizon))
    if variance:
        title += f"\nThe limits allow for true ratios that vary with sd {variance**0.5:.2f}"
    if len(named) < len(outside):
        title += f"\nNamed: the {len(named)} furthest of the {len(outside)} centers outside"
    ax.set_title(title, loc="left", fontsize="small")
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    return ax


def _name_points(ax: Axes, names: list[str], x: np.ndarray, y: np.ndarray) -> None:
    """Put each name in the nearest place that the earlier names and the points have left free."""
    from matplotlib.transforms import Bbox

    per_point, size = ax.figure.dpi / 72, 7
    spots = ax.transData.transform(np.c_[x, y]) / per_point
    taken = [Bbox([spot - 2, spot + 2]) for spot in spots]
    for name, point, spot in zip(names, zip(x, y, strict=True), spots, strict=True):
        width, away = 0.62 * size * len(name), 1 if point[1] >= 1 else -1
        places = [
            np.array([side, away * rise - size / 2])
            for rise in (4, -4, 12, 20, 28, 36)
            for side in (4, -4 - width)
            if spot[0] + side > ax.bbox.x0 / per_point
        ]
        boxes = [Bbox(spot + place + [[0, 0], [width, size]]) for place in places]
        best = int(np.argmin([box.count_overlaps(taken) for box in boxes]))
        taken.append(boxes[best])
        leader = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.4, "shrinkA": 0}
        ax.annotate(
            name,
            point,
            tuple(places[best]),
            textcoords="offset points",
            fontsize=size,
            va="bottom",
            arrowprops=leader if abs(places[best][1]) > 8 else None,
        )


def incidence(fit: FitRecord, table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """See `AdjustedIncidence.plot`."""
    ax, by = axes(ax), literal(table.index.names[0])
    labels, times = (table.index.unique(k) for k in (0, 1))
    values = table[["estimate", "lower", "upper"]].to_numpy().reshape(len(labels), len(times), 3)
    order, what = np.argsort(times), f"Adjusted incidence of {literal(cause_name(fit))}"
    times, values = times.to_numpy()[order], values[:, order]
    if len(times) == 1 or len(labels) > MOST_CURVES:
        is_center = table.index.names[0] in ("center", fit.schema.roles.get("center"))
        _by_level(ax, labels, values[:, -1], by, is_center)
        what += f" at time {times[-1]:g}"
    else:
        for k, (label, columns) in enumerate(zip(labels, values, strict=True)):
            estimate, lower, upper = columns.T
            if len(times) >= _DENSE:
                (line,) = ax.plot(times, estimate, label=literal(label))
                ax.fill_between(times, lower, upper, color=line.get_color(), alpha=0.18, lw=0)
            else:
                # Side by side, so that one interval does not hide another.
                x = times + (k - (len(labels) - 1) / 2) * 0.008 * times[-1]
                (line,) = ax.plot(x, estimate, "o-", markersize=4, lw=0.8, label=literal(label))
                ax.vlines(x, lower, upper, color=line.get_color())
        ax.set_xlabel(time_label(fit))
        ax.set_xlim(left=0, auto=None)
        ax.legend(frameon=False, title=by)
    ax.set_ylabel(f"{what}\n(pointwise {100 * level:g}% intervals)")
    ax.set_ylim(bottom=0, auto=None)
    return ax


def _by_level(ax: Axes, labels: pd.Index, values: np.ndarray, by: str, is_center: bool) -> None:
    """One time's (levels, 3) estimates and bounds. Many unordered levels are ranked."""
    x, many = np.arange(len(labels)), len(labels) > MOST_NAMES
    if labels.dtype.kind in "iuf" and len(labels) > 2 and not is_center:
        x = labels.to_numpy()
    elif many:
        values, by = values[np.argsort(values[:, 0])], f"{by}, ranked"
    else:
        crowded = sum(len(str(label)) + 2 for label in labels) > 60
        ax.set_xticks(x, [literal(label) for label in labels], rotation=90 * crowded)
        ax.set_xlim(-0.5, len(x) - 0.5)
    (points,) = ax.plot(x, values[:, 0], "o", markersize=2 if many else 5)
    style: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.5} if many else {}
    ax.vlines(x, values[:, 1], values[:, 2], color=points.get_color(), **style)
    if (unknown := np.isnan(values[:, 2])).any():  # a bare point would look certain
        ax.plot(x[unknown], values[unknown, 0], "xk", ms=4, clip_on=False, label="no interval")
        ax.legend(frameon=False)
    ax.set_xlabel(by)
