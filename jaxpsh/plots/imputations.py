"""The chains of an imputation, and the imputed values beside the observed ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpsh.plots import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IMPUTED, _OBSERVED = "C1", "C0"


class ImputedColumn(NamedTuple):
    """One column's `observed` values, each table's `imputed` ones, and its (sweeps, m) `means`."""

    name: str
    observed: np.ndarray
    imputed: Sequence[np.ndarray]
    means: np.ndarray | None
    levels: Sequence[object] | None  # None for a number with many values


def plot(panels: Sequence[ImputedColumn]) -> np.ndarray:
    """A row of Axes for each column: its distribution, then its chains if they are known."""
    across = 1 if panels[0].means is None else 2
    first = axes(None, 4.2 * across, 0.5 + 1.9 * len(panels))
    figure = first.figure
    first.remove()
    grid = figure.subplots(len(panels), across, squeeze=False)
    for panel, row in zip(panels, grid, strict=True):
        (_numbers if panel.levels is None else _levels)(row[0], panel)
        row[0].set_xlabel(literal(panel.name))
        if panel.means is not None:
            _chains(row[1], panel, panel.means)
        for ax in row:
            ax.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside upper left", ncols=2, frameon=False
    )
    return grid


def _numbers(ax: Axes, panel: ImputedColumn) -> None:
    for k, values in enumerate(panel.imputed):
        label = None if k else "Imputed, in each table"
        ax.ecdf(values, color=_IMPUTED, linewidth=0.6, alpha=0.5, label=label)
    ax.ecdf(panel.observed, color=_OBSERVED, linewidth=2, label="Observed")
    ax.set_ylabel("Share at or below")


def _levels(ax: Axes, panel: ImputedColumn) -> None:
    levels = panel.levels or ()

    def shares(values: np.ndarray) -> list[float]:
        return [float(np.mean(values == level)) for level in levels]

    places, imputed = np.arange(len(levels)), np.array([shares(x) for x in panel.imputed])
    beside = places + np.linspace(0.08, 0.32, len(imputed))[:, None]
    ax.plot(beside.ravel(), imputed.ravel(), ".", color=_IMPUTED, label="Imputed, in each table")
    ax.bar(places - 0.2, shares(panel.observed), 0.36, color=_OBSERVED, label="Observed")
    ax.set_xticks(places, [literal(level) for level in levels], rotation=45 * (len(levels) > 6))
    ax.set_ylabel("Share")


def _chains(ax: Axes, panel: ImputedColumn, means: np.ndarray) -> None:
    ax.plot(np.arange(1, len(means) + 1), means, color=_IMPUTED, linewidth=0.6, alpha=0.7)
    is_text = panel.observed.dtype == object
    ax.set(xlabel="Sweep", ylabel="Mean level, from 0" if is_text else "Mean imputed value")
    ax.locator_params(axis="x", integer=True)
