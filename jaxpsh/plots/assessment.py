"""Calibration plots and decision curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.plots import GUIDE, axes, legend, literal

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_STRIP = 0.13  # the share of the plot's height, below 0, that holds the histogram


def plot_calibration(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot a table from `calibration`. Well calibrated predictions lie on the diagonal."""
    if not {"predicted", "observed", "lower", "upper"} <= set(getattr(table, "columns", ())):
        raise InputError("table must be a frame returned by jaxpsh.metrics.calibration().")
    ax = axes(ax, 4.8, 4.8)
    top = _diagonal(ax, max(table["predicted"].max(), table["upper"].max()))
    (points,) = ax.plot(table["predicted"], table["observed"], "o", clip_on=False)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=points.get_color())
    outcome = getattr(table, "attrs", {}).get("outcome")
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.set_xlabel("Predicted incidence" + (f" of {literal(outcome)}" if outcome else ""))
    ax.set_ylabel("Observed incidence (Aalen-Johansen)")
    return ax


def calibration_curve(
    curve: pd.DataFrame,
    shares: np.ndarray,
    edges: np.ndarray,
    outcome: str,
    label: str | None,
    ax: Axes | None,
) -> Axes:
    """A smooth curve with its band, above the histogram of the predictions."""
    ax = axes(ax, 4.8, 5.3)
    top, x = _diagonal(ax, curve[["predicted", "observed"]].to_numpy().max()), curve["predicted"]
    (line,) = ax.plot(x, curve["observed"])
    color = line.get_color()
    ax.fill_between(x, curve["lower"], curve["upper"], color=color, alpha=0.15, linewidth=0)
    # The heights are shares of the Axes, so they still fit when another curve rescales it.
    heights = 0.85 * _STRIP * shares / shares.max()
    ax.stairs(heights, edges, fill=True, color=color, alpha=0.5, transform=ax.get_xaxis_transform())
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(xlim=(0, top), ylim=(-top * _STRIP / (1 - _STRIP), top), aspect="equal")
    ticks = ax.xaxis.get_major_locator().tick_values(0, top)
    ax.set_yticks([tick for tick in ticks if 0 <= tick <= top * (1 + 1e-9)])
    ax.set(xlabel=f"Predicted incidence of {literal(outcome)}", ylabel="Observed incidence")
    if label is not None:
        line.set_label(literal(label))
        legend(ax, [line], loc="upper left")
    return ax


def _diagonal(ax: Axes, highest: float) -> float:
    """Draw the line of perfect calibration. Return a limit that holds earlier plots too."""
    top = max(min(1.0, 1.05 * highest), ax.get_xlim()[1] if ax.has_data() else 0)
    ax.plot([0, 1], [0, 1], linestyle="--", **GUIDE)
    return top


def decision_curves(table: pd.DataFrame, outcome: str, ax: Axes | None) -> Axes:
    """`table` has a row for each threshold and a column for each model, then "all" and "none"."""
    ax, marker = axes(ax), "o" if len(table) < 3 else None
    *models, everyone, nobody = (column for _, column in table.items())
    lines = [ax.plot(model, label=literal(model.name), marker=marker)[0] for model in models]
    lines += ax.plot(everyone, label="Treat all", linestyle="--", marker=marker, **GUIDE)
    lines += ax.plot(nobody, label="Treat none", marker=marker, color="black", linewidth=1)
    # Treating all falls without bound, and past the highest risk every model treats nobody.
    top = max(table.to_numpy().max(), 0.01)
    active = np.flatnonzero(np.any([*models, everyone.clip(0)], axis=0))
    last = min(active.max(initial=0) + 3, len(table) - 1)
    if last:
        ax.set_xlim(0 if table.index[0] < 0.05 else table.index[0], table.index[last])
    ax.set(ylim=(-0.2 * top, 1.08 * top), ylabel="Net benefit")
    ax.set_xlabel(f"Threshold risk of {literal(outcome)}")
    legend(ax, lines, loc="upper right")
    return ax
