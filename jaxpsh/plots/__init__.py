"""All the drawing, from plain frames and arrays. This file holds what the plots share.

Each plot draws on an Axes, or on a new figure, and returns that Axes. matplotlib is optional, so it
is imported only when something is drawn.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from jaxpsh.errors import InputError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.4) -> Axes:
    """`ax`, or without one the Axes of a new figure of this size in inches."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise InputError(f"ax must be one matplotlib Axes or None, not {type(ax).__name__}.")
    from matplotlib import pyplot

    ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def ratio_ticks(axis: Axis) -> None:
    """Mark a logarithmic axis with plain numbers, once all is drawn."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high / low < 500 else (1,)
    axis.set_major_locator(MaxNLocator(6) if high / low < 6 else LogLocator(subs=steps))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def literal(name: object) -> str:
    """A label that matplotlib will not read as mathematics between two dollar signs."""
    return str(name).replace("$", r"\$")


def legend(ax: Axes, marks: Iterable[Artist], **style: Any) -> None:
    """Add these labelled marks to the Axes' key, whatever their labels are.

    matplotlib alone leaves out a label that starts with an underscore, as a user's level may.
    """
    before = [*ax.get_legend_handles_labels()[0], *getattr(ax.get_legend(), "marks", ())]
    shown = sorted({*before, *marks}, key=[*ax.get_children(), *ax.containers].index)
    key = ax.legend(shown, ["label"] * len(shown), **{"frameon": False} | style)
    for text, mark in zip(key.get_texts(), shown, strict=True):
        text.set_text(mark.get_label())
    vars(key)["marks"] = shown  # for the next plot on these Axes
