"""The forest plot of hazard ratios: names on the left, and figures on the right."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxpsh.plots import GUIDE, axes, literal, ratio_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXIS = 3.6  # inches, in a new figure
_GAP = 14  # points between columns of text


def forest(
    ax: Axes | None,
    rows: Sequence[Sequence[str]],
    ratios: np.ndarray,
    label: str,
    headings: Sequence[str] = (),
) -> Axes:
    """Draw a line for each row.

    Args:
        rows: Each line's name, and then its text in each column on the right.
        ratios: (rows, 3) the ratio and its bounds. Exactly 1 without bounds is a reference level.
        label: Of the axis.
        headings: Of the columns of text, if they need any.
    """
    is_new, ax = ax is None, axes(ax, height=min(1.4 + 0.28 * max(len(rows), 2), 40))
    (ratio, lower, upper), y = np.reshape(ratios, (-1, 3)).T, np.arange(len(rows))
    reference = (ratio == 1) & np.isnan(lower)
    drawn = np.isfinite(ratio) & ~reference
    ax.set_xscale("log")
    ax.axvline(1, **GUIDE)
    (points,) = ax.plot(ratio[drawn], y[drawn], "s", markersize=5)
    ax.hlines(y[drawn], lower[drawn], upper[drawn], color=points.get_color())
    hollow: dict[str, Any] = {"color": points.get_color(), "markerfacecolor": "white"}
    ax.plot(ratio[reference], y[reference], "s", markersize=5, **hollow)
    if not rows:
        middle: dict[str, Any] = {"ha": "center", "backgroundcolor": ax.get_facecolor()}
        ax.text(0.5, 0.5, "No column was selected", transform=ax.transAxes, **middle)
    if not drawn.any():
        ax.set_xlim(0.5, 2)
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6 - bool(headings))
    ratio_ticks(ax.xaxis)
    ax.set_xlabel(literal(label))
    text = _write_columns(ax, [headings, *rows] if headings else rows, bool(headings))
    if is_new:
        cast("Figure", ax.figure).set_figwidth(max(_AXIS + text / 72, 6))
    return ax


def _write_columns(ax: Axes, rows: Sequence[Sequence[str]], has_headings: bool) -> float:
    """Write each column as tick labels, for which a layout makes room. Return the points taken."""
    places, left, right = np.arange(len(rows)) - has_headings, 0.0, float(_GAP)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    for k, column in enumerate(zip(*rows, strict=True)):
        side: Any = ax.secondary_yaxis("right") if k else ax
        side.spines["right"].set_visible(False)
        side.set_yticks(places, [literal(text) for text in column], ha="left")
        ticks = side.get_yticklabels()
        if has_headings:
            ticks[0].set_fontweight("bold")
        width = max(tick.get_window_extent().width for tick in ticks) * 72 / ax.figure.dpi + _GAP
        side.tick_params(axis="y", length=0, pad=right if k else width)
        left, right = (left, right + width) if k else (width, right)
    return left + right
