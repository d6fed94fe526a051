"""The funnel plot: each center's observed over expected events, against those expected."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh.plots import GUIDE, axes, legend, literal

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MOST_NAMES = 40
_ZONES = {"within the 95% limits": "C0", "outside the 95% limits": "C1", "outside both": "C3"}


def funnel(
    ax: Axes | None,
    table: pd.DataFrame,
    expected: np.ndarray,
    limits: Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]],
    title: str,
) -> Axes:
    """Draw the centers of a profile's `table`.

    Args:
        expected: Each center's expected events, on the scale of the tests.
        limits: The least and most events that agree with some expected ones, at a level.
    """
    ax, shown = axes(ax, 7.2, 5.4), expected > 0
    weighted = not np.allclose(expected, table["expected"])
    table, x = table[shown], expected[shown]
    y, p, flagged = (table[name].to_numpy() for name in ("ratio", "p", "flagged"))

    right, top = 1.08 * x.max(), 1.1 * max(2.0, *y[(x >= 1) | (p < 0.05)], 0)
    grid = np.geomspace(min(x.min(), right / 200), right, 200)
    for level, style in ((0.95, "--"), (0.998, "-")):
        line: dict[str, Any] = {"color": "0.35", "linewidth": 0.9, "linestyle": style}
        lower, upper = limits(grid, level)
        ax.plot(grid, upper / grid, label=f"{100 * level:g}% limits", **line)
        ax.plot(grid, lower / grid, **line)
    ax.axhline(1, **GUIDE)

    def mark(chosen: np.ndarray, label: str, size: float = 16, **style: Any) -> None:
        if chosen.any():
            height = y[chosen].clip(max=top)
            ax.scatter(x[chosen], height, size, label=label, zorder=3, clip_on=False, **style)

    # One event in a tiny center makes a ratio that would flatten all the others.
    over, zone = y > top, np.digitize(-p, [-0.05, -0.002], right=True)
    for k, (label, color) in enumerate(_ZONES.items()):
        mark((zone == k) & ~over, label, color=color, alpha=0.8, linewidths=0)
    mark(over, "above the axis", color="C0", marker="^")
    mark(flagged, "flagged", 48, facecolors="none", edgecolors="0.15", linewidths=0.7)
    ax.set(xlim=(0, right), ylim=(-0.03 * top, top), ylabel="Observed / expected")
    ax.set_xlabel("Expected events" + ", as an unweighted count of equal precision" * weighted)

    outside = np.argsort(p, kind="stable")[: np.count_nonzero(zone)]
    named = outside[:MOST_NAMES]
    _name_points(ax, [literal(name) for name in table.index[named]], x[named], y[named])
    if len(named) < len(outside):
        title += f"\nNamed: the {len(named)} furthest of the {len(outside)} centers outside"
    ax.set_title(literal(title), loc="left", fontsize="small")
    # Under the axis, the key can hide no center.
    legend(ax, [], fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.12))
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
            for side in (5, -5 - width)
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
