"""Incidence curves with their bands, above a table of the numbers at risk."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpsh.plots import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Matplotlib's cycle, so that a group has the colour that it has in the other plots, in any style.
COLOURS = [f"C{k}" for k in range(10)]
DASHES = ["-", "--", ":", "-."]
MOST_CURVES = len(COLOURS) * len(DASHES)
_ROW = 1.35  # of the table, in font sizes


class ObservedCurve(NamedTuple):
    """A step function, each value holding from its time to the next."""

    time: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def round_times(start: float, end: float) -> np.ndarray:
    """About six round times in a span."""
    from matplotlib.ticker import MaxNLocator

    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(start, end))
    return ticks[(ticks >= start) & (ticks <= end * (1 + 1e-9))]


def panels(ax: Axes | None, count: int, groups: int) -> list[Axes]:
    """The Axes for each of `count` causes. They are all `ax` if it is given, or for one group."""
    if ax is not None or count == 1 or groups == 1:
        return [axes(ax, 6.4, 4.3 + 0.19 * groups)] * count
    columns = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    rows = -(-count // columns)
    first = axes(None, 5.2 * columns, (4.1 + 0.19 * groups) * rows)
    grid = first.figure.add_gridspec(rows, columns)
    first.set_subplotspec(grid[0])
    others = [first.figure.add_subplot(grid[c], sharey=first) for c in range(1, count)]
    for other in others:
        other.spines[["top", "right"]].set_visible(False)
    return [first, *others]


def draw_curves(
    ax: Axes,
    lines: Sequence[Sequence[ObservedCurve]],
    causes: Sequence[str],
    groups: Sequence[str],
    title: str | None,
    bands: bool,
) -> None:
    """`lines` by cause, then group. Colour tells the groups apart, or the causes of one group."""
    for c, (cause, row) in enumerate(zip(causes, lines, strict=True)):
        for g, (group, line, colour) in enumerate(zip(groups, row, cycle(COLOURS))):
            if len(groups) == 1:
                colour, dash, label = COLOURS[c % len(COLOURS)], c // len(COLOURS), cause
            else:
                dash = g // len(COLOURS) if len(causes) == 1 else c
                label = group if len(causes) == 1 else f"{group}: {cause}"
            (drawn,) = ax.step(line.time, line.estimate, where="post", label=literal(label))
            drawn.set(color=colour, linestyle=DASHES[dash % len(DASHES)])
            if bands:
                band = line.time, line.lower, line.upper
                ax.fill_between(*band, step="post", color=colour, alpha=0.15, linewidth=0)
    ax.set_ylabel("Cumulative incidence" + (f" of {literal(causes[0])}" * (len(causes) == 1)))
    if len(groups) * len(causes) > 1:
        handles = ax.lines[-len(groups) * len(causes) :]  # named, so that "_other" is not hidden
        legend = ax.legend(
            handles,
            [str(handle.get_label()) for handle in handles],
            title=title and literal(title),
            frameon=False,
            loc="upper left",
            alignment="left",
            ncols=1 + len(handles) // 9,
        )
        legend.set_in_layout(False)


def draw_at_risk(ax: Axes, times: np.ndarray, at_risk: np.ndarray, groups: Sequence[str]) -> None:
    """A row of the (groups, times) `at_risk` for each group, each number under its tick."""
    ax.set_xticks(times, [f"{time:g}" for time in times])
    size = float(ax.xaxis.label.get_fontsize())
    below, small = -4.6 * size, 0.9 * size
    margin = -small * (1.2 + 0.32 * len(f"{at_risk[:, 0].max():,}"))

    def write(text: str, time: float | None, row: int, **style: str) -> None:
        """At a time, or without one to the left of the axis."""
        ax.annotate(
            text,
            (time or 0, 0),
            xycoords=("axes fraction" if time is None else "data", "axes fraction"),
            xytext=(margin if time is None else 0, below - _ROW * small * row),
            textcoords="offset points",
            ha="right" if time is None else "center",
            fontsize=small,
            annotation_clip=False,
            **style,  # type: ignore[arg-type]
        )

    several = len(groups) > 1
    write("At risk", None, 0, fontweight="bold")
    for g, (group, colour) in enumerate(zip(groups, cycle(COLOURS))):
        if several:
            write(literal(group), None, g + 1, color=colour)
        for time, count in zip(times, at_risk[g], strict=True):
            write(f"{count:,}", time, g + several)


def note_tests(ax: Axes, causes: Sequence[str], p_values: np.ndarray, within: bool) -> None:
    """Gray's p-values above the right corner, where no curve can reach."""
    notes = [
        f"{cause} " * (len(causes) > 1) + ("p < 0.001" if p < 0.001 else f"p = {p:.3f}")
        for cause, p in zip(causes, p_values, strict=True)
        if not np.isnan(p)
    ]
    if notes:
        test = "Gray's test within centers" if within else "Gray's test"
        ax.set_title(literal(f"{test}: {', '.join(notes)}"), loc="right", fontsize="medium")


def label_time(ax: Axes, name: str, start: float, end: float) -> None:
    """Name the time axis and set its span."""
    ax.set(xlabel=literal(name), xlim=(start, end if end > start else start + 1))
