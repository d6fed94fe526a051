"""The forest plot of a validation by center."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpsh.plots import GUIDE, axes, literal, ratio_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 50  # centers; more are drawn as thin lines, without names or numbers


class Panel(NamedTuple):
    """One measure.

    Attributes:
        centers: (3, K) each center's estimate, and its lower and upper limit.
        pooled: The pooled estimate, its two limits, and the two limits for a new center.
        ideal: Where a perfectly calibrated model would lie, if anywhere.
    """

    title: str
    centers: np.ndarray
    pooled: Sequence[float]
    ideal: float | None
    is_ratio: bool


def center_forest(
    labels: Sequence[Any], panels: Sequence[Panel], cause: str, ax: Axes | None
) -> Axes:
    """Draw the panels side by side on a new figure, or a single one on `ax`. Return the first."""
    named = len(labels) <= _MOST_NAMED
    height = 1.8 + 0.24 * (len(labels) if named else 25)
    drawn = [axes(ax, 1.4 + 3.9 * len(panels), height)]
    if len(panels) > 1:
        figure: Any = drawn[0].figure
        grid = figure.add_gridspec(1, len(panels))
        drawn[0].set_subplotspec(grid[0])
        drawn += [figure.add_subplot(grid[k]) for k in range(1, len(panels))]

    step = 1 if named else len(labels) / 25  # the height of a line of text
    rows = np.r_[np.arange(len(labels)), len(labels) - 1 + step * np.array([1.5, 2.5])]
    shown = slice(None) if named else slice(-2, None)
    names = [*map(literal, labels), "Pooled", "A new center"][shown]
    for own, panel in zip(drawn, panels, strict=True):
        _draw(own, panel, rows, step)
        own.set_yticks(rows[shown], names if own is drawn[0] else [""] * len(names))
        numbers = own.secondary_yaxis("right")
        numbers.set_yticks(rows[shown], _numbers(panel)[shown], fontsize="small")
        for part in (own, numbers):
            part.tick_params(axis="y", length=0)
            part.spines[["top", "left", "right"]].set_visible(False)
    drawn[0].set_ylabel("Center" if named else f"{len(labels):,} centers")
    drawn[0].set_title(f"Predicted incidence of {literal(cause)}", loc="left", fontsize="medium")
    return drawn[0]


def _draw(ax: Axes, panel: Panel, rows: np.ndarray, step: float) -> None:
    (estimate, lower, upper), (mean, low, high, new_low, new_high) = panel.centers, panel.pooled
    if panel.is_ratio:
        ax.set_xscale("log")
        estimate = np.where(estimate > 0, estimate, np.nan)
    if panel.ideal is not None:
        ax.axvline(panel.ideal, **GUIDE)
    ax.hlines(rows[:-2], lower, upper, color="C0", linewidth=1.2 if step == 1 else 0.4)
    ax.plot(estimate, rows[:-2], "s", color="C0", markersize=4 if step == 1 else 1.5)
    diamond = rows[-2] + 0.3 * step * np.array([0, 1, 0, -1])
    ax.fill([low, mean, high, mean], diamond, color="0.15")
    ax.plot([new_low, new_high], rows[[-1, -1]], color="C1", linewidth=4, solid_capstyle="butt")
    ax.set(xlabel=panel.title, ylim=(rows[-1] + 0.7 * step, -0.7 * step))
    if panel.is_ratio:
        ratio_ticks(ax.xaxis)


def _numbers(panel: Panel) -> list[str]:
    def line(estimate: float, lower: float, upper: float) -> str:
        value = "" if np.isnan(estimate) else f"{estimate:.2f} "
        limits = "" if np.isnan(lower) else f"({lower:.2f} to {upper:.2f})"
        return (value + limits).strip() or "-"

    summary = [panel.pooled[:3], (np.nan, *panel.pooled[3:])]
    return [line(*values) for values in [*panel.centers.T, *summary]]
