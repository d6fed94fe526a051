"""Estimates with their intervals: as curves with bands, as points with bars, or over time.

`values` is always (3, m): the estimate, and its lower and upper bounds.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh.plots import legend, literal

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

MOST_NAMES = 40


def curve(ax: Axes, x: np.ndarray, values: np.ndarray, label: object, **style: Any) -> Line2D:
    """A line with a band."""
    (line,) = ax.plot(x, values[0], label=literal(label), **style)
    band(ax, x, values[1], values[2], line)
    return line


def band(ax: Axes, x: Any, lower: Any, upper: Any, line: Line2D, step: Any = None) -> None:
    """A band in the color of `line`."""
    ax.fill_between(x, lower, upper, step=step, color=line.get_color(), alpha=0.18, linewidth=0)


def points(ax: Axes, x: np.ndarray, values: np.ndarray, label: object, **style: Any) -> Line2D:
    """Points with bars."""
    style = {"marker": "s", "markersize": 5, "linestyle": "none", **style}
    (line,) = ax.plot(x, values[0], label=literal(label), **style)
    ax.vlines(x, values[1], values[2], color=line.get_color(), linewidth=style["markersize"] / 4)
    return line


def side_by_side(x: np.ndarray, count: int, gap: float) -> np.ndarray:
    """(count, m) places around each x, so that one series' bars do not hide another's."""
    return x + gap * (np.arange(count)[:, None] - (count - 1) / 2)


def name_places(ax: Axes, names: Sequence[object]) -> None:
    """Name the places 0, 1, 2 and so on of the horizontal axis."""
    crowded = sum(len(str(name)) + 2 for name in names) > 60
    ax.set_xticks(range(len(names)), [literal(name) for name in names], rotation=90 * crowded)
    ax.set_xlim(-0.5, len(names) - 0.5)


def by_level(ax: Axes, levels: pd.Index, values: np.ndarray, is_scale: bool) -> None:
    """A point for each level, which stands at its value if `is_scale`. Many others are ranked."""
    x, many, name = np.arange(len(levels)), len(levels) > MOST_NAMES, literal(levels.name)
    if is_scale:
        x = levels.to_numpy()
    elif many:
        values, name = values[:, np.argsort(values[0])], f"{name}, ranked"
    else:
        name_places(ax, list(levels))
    points(ax, x, values, "", marker="o", markersize=2 if many else 5)
    if (unknown := np.isnan(values[2])).any():  # A bare point would look certain.
        ax.plot(x[unknown], values[0, unknown], "xk", ms=4, clip_on=False, label="no interval")
        legend(ax, [])
    ax.set_xlabel(name)


def time_ticks(ax: Axes, times: np.ndarray, places: np.ndarray) -> None:
    """Mark round times on an axis that has the rising `times` at `places`, not to scale."""
    reach = (places[-1] - places[0]) / 20
    ticks = []
    for place in np.linspace(places[0] + reach, places[-1] - reach, 6):
        low, high = np.interp([place - reach, place + reach], places, times)
        ticks.append(_roundest(low, high))
    ticks = sorted(set(ticks))
    ax.set_xticks(np.interp(ticks, times, places), [f"{tick:.12g}" for tick in ticks])


def _roundest(low: float, high: float) -> float:
    """The number in [low, high] that is a multiple of the greatest of ..., 1, 2, 5, 10, 20, ..."""
    top = int(np.ceil(np.log10(high))) if high > 0 else 0
    for step in (size * 10.0**power for power in range(top, top - 12, -1) for size in (5, 2, 1)):
        if (found := np.ceil(low / step) * step) <= high:
            return float(found)
    return low
