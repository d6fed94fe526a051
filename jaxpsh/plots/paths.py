"""The coefficients and the criterion along a path of λ."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.plots import GUIDE, axes, legend, literal
from jaxpsh.records import Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LABELS = 20
# From matplotlib's usual colors. Its grey is kept for the columns that were not selected.
COLORS = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#17becf"]


def lambda_axes(ax: Axes | None, path: Path, row: int, how: str, width: float = 6.4) -> Axes:
    """Axes on which λ falls to the right, as the path is followed, with that of `row` marked."""
    lambdas = path.lambdas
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
    ax.axvline(lambdas[row], linestyle="--", label=f"{how} λ = {lambdas[row]:.3g}", **GUIDE)
    ax.set_xlabel("λ")
    return ax


def coefficients(
    ax: Axes, path: Path, deviation: np.ndarray, selected: np.ndarray, names: Sequence[str]
) -> None:
    """Draw each coefficient times its column's `deviation`, in color if it is `selected`."""
    lambdas, coef = path.lambdas, np.where(path.converged[:, None], path.coef, np.nan) * deviation
    active = np.nan_to_num(coef) != 0
    # Where there are too many to name: the selected columns, then those that enter first.
    order = np.lexsort((active.argmax(axis=0), ~selected))
    order = order[active.any(axis=0)[order]]
    named, rest = order[:MOST_LABELS], order[MOST_LABELS:]
    if len(faint := rest[~selected[rest]]):
        ax.plot(lambdas, coef[:, faint], color="0.82", linewidth=0.6)
    colored: dict[int, dict[str, Any]] = {
        j: {"color": color, "zorder": 3}
        for j, color in zip(order[selected[order]], itertools.cycle(COLORS))
    }
    for j in rest[selected[rest]]:
        ax.plot(lambdas, coef[:, j], linewidth=0.6, **colored[j])
    grey: dict[str, Any] = {"color": "0.55", "linewidth": 0.8}
    lines = [
        ax.plot(lambdas, coef[:, j], label=literal(names[j]), **colored.get(j, grey))[0]
        for j in named
    ]
    ax.axhline(0, **GUIDE)
    ax.set_ylabel("Coefficient × standard deviation")

    low, high = ax.get_ylim()
    last = np.flatnonzero(path.converged)[-1:]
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


def criterion(ax: Axes, path: Path, name: str, rival: int | None) -> None:
    """Draw the criterion, and circle the row of a `rival` model that nearly ties with the best."""
    lambdas, values, good = path.lambdas, path.criterion, path.converged
    (line,) = ax.plot(lambdas, np.where(good, values, np.nan), marker="o", markersize=3)
    if (se := path.criterion_se) is not None:
        low, high = (values - se)[good], (values + se)[good]
        ax.vlines(lambdas[good], low, high, color=line.get_color(), alpha=0.35)
    if not good.all():
        ax.plot(lambdas[~good], values[~good], "x", color="C3", label="not converged")
    if rival is not None:
        label = "near tie, with other columns"
        ax.plot(lambdas[rival], values[rival], "oC1", ms=9, mfc="none", label=label)
    ax.set_ylabel(literal(name))
    legend(ax, [])


def _spread(heights: np.ndarray, gap: float) -> np.ndarray:
    """The nearest heights in [0, 1] that keep their order and lie at least `gap` apart."""
    from scipy.optimize import isotonic_regression

    order, steps = np.argsort(heights), gap * np.arange(len(heights))
    spread = np.empty(len(heights))
    if len(heights):
        floor = isotonic_regression(heights[order] - steps).x
        spread[order] = np.clip(floor, 0, 1 - steps[-1]) + steps
    return spread
