"""The plot of a variable's hazard ratio: a curve with a band, or a point for each level."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.inputs import read_numbers
from jaxpsh.plots import GUIDE, axes, literal, ratio_ticks
from jaxpsh.results.figures import time_label
from jaxpsh.results.record import FitRecord, ratio_name, selection_caveat
from jaxpsh.results.tables.effects import Effect, find_effect

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 10


def plot(
    fit: FitRecord,
    variable: str,
    values: Any,
    reference: Any,
    at: Any,
    level: float,
    ax: Axes | None,
) -> Axes:
    """See `Fit.plot_effect`."""
    effect = find_effect(fit, variable, values, reference, at, level)
    *others, (_, x) = effect.grid
    settings = [[f"{name} = {_shown(value)}" for value in axis] for name, axis in others]
    labels = [literal(", ".join(each)) for each in itertools.product(*settings)]
    if len(labels) > MOST_CURVES:
        raise InputError(
            f"The effect of {variable!r} has {len(labels):,} curves, and a plot takes "
            f"{MOST_CURVES}. Choose fewer values of {others[0][0]!r} with at=."
        )
    ax = axes(ax)
    ax.set_yscale("log")
    ax.axhline(1, **GUIDE)
    curves = np.reshape([effect.ratio, effect.lower, effect.upper], (3, len(labels), len(x)))
    discrete = len(x) == 1 or (bool(effect.variable.levels) and not effect.over_time)
    (_draw_points if discrete else _draw_curves)(ax, x, curves.swapaxes(0, 1), labels)
    if others:
        ax.legend(frameon=False)
    ratio_ticks(ax.yaxis)
    ax.set_xlabel(time_label(fit) if effect.over_time else literal(effect.variable.name))
    ax.set_ylabel(literal(f"{ratio_name(fit)}\n({100 * level:g}% interval{selection_caveat(fit)})"))
    ax.set_title(literal(_comparison(effect)), loc="left", fontsize="small")
    return ax


def _draw_curves(ax: Axes, x: np.ndarray, curves: np.ndarray, labels: list[str]) -> None:
    x = read_numbers(x, "values")
    order = np.argsort(x)
    for (ratio, lower, upper), label in zip(curves[..., order], labels, strict=True):
        (line,) = ax.plot(x[order], ratio, label=label)
        ax.fill_between(x[order], lower, upper, color=line.get_color(), alpha=0.18, linewidth=0)


def _draw_points(ax: Axes, x: np.ndarray, curves: np.ndarray, labels: list[str]) -> None:
    step = min(0.12, 0.7 / len(labels))
    for k, ((ratio, lower, upper), label) in enumerate(zip(curves, labels, strict=True)):
        places = np.arange(len(x)) + step * (k - (len(labels) - 1) / 2)
        (points,) = ax.plot(places, ratio, "s", markersize=5, label=label)
        ax.vlines(places, lower, upper, color=points.get_color())
    ax.set_xticks(range(len(x)), [literal(_shown(value)) for value in x])
    ax.set_xlim(-0.5, len(x) - 0.5)


def _comparison(effect: Effect) -> str:
    name, levels = effect.variable.name, effect.variable.levels
    if np.all(effect.ratio == 1) and np.isnan(effect.lower).all():
        return f"{name} is not in the selected model"
    if effect.reference is None and levels == [0, 1]:
        return f"{name} = 1 compared with {name} = 0"
    if effect.reference is None:
        return f"Per unit of {name}"
    return f"Compared with {name} = {_shown(effect.reference)}"


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
