"""The forest plot: a line for each hazard ratio, with a factor's levels under its name."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, unknown
from jaxpsh.inference.support import LEAST_EVENTS
from jaxpsh.inputs.tables import Label
from jaxpsh.plots import GUIDE, axes, literal, ratio_ticks
from jaxpsh.results.record import FitRecord, ratio_name, selection_caveat
from jaxpsh.results.tables.printing import ratio_figures
from jaxpsh.results.tables.summaries import estimates
from jaxpsh.results.tables.terms import Block, Part, design_blocks, with_polynomials

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

FIGURES = ["coef", "se", "hazard_ratio", "lower", "upper"]
INDENT = "    "
REFERENCE = "reference"
CURVE = "a curve, with no single ratio"


class Line(NamedTuple):
    """A line of the plot, with a coefficient's name or else a remark. A heading has neither."""

    label: str
    name: str | None = None
    remark: str = ""


class Names:
    """What to call each piece of a term: the user's label, or else its own name."""

    def __init__(self, fit: FitRecord, blocks: list[Block], labels: Any) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise InputError(f"labels must be a dict such as {{'age': 'Age'}}, not {labels!r:.60}.")
        self.given = {str(key): str(label) for key, label in (labels or {}).items()}
        known = dict.fromkeys([*fit.schema.terms, *fit.names])
        for part in (part for block in blocks for part in block.parts):
            levels = [str(level) for level in (part.reference, *part.levels) if level is not None]
            columns = [f"{part.name}[{level}]" for level in levels]
            known |= dict.fromkeys([part.name, *part.variables, *levels, *columns])
        if strange := [key for key in self.given if key not in known]:
            raise unknown("name in labels", strange[0], known)

    def of(self, name: str, default: str | None = None) -> str:
        return self.given.get(name, name if default is None else default)

    def of_level(self, part: Part, level: Label | None) -> str:
        return self.of(f"{part.name}[{level}]", self.of(str(level)))

    def of_part(self, part: Part, level: Label | None = None) -> str:
        name = self.of(part.name, self.of(part.variables[0]) if part.is_bare else None)
        return name if level is None else f"{name}: {self.of_level(part, level)}"


class Modifiers:
    """The interactions and time effects in a model, which change what its other ratios mean."""

    def __init__(self, fit: FitRecord, blocks: list[Block], in_model: Container[str]) -> None:
        self.in_model = in_model
        self.interactions = [
            block
            for block in blocks
            if len(block.parts) > 1 and any(fit.names[j] in in_model for j in block.columns)
        ]

    def partners(self, block: Block) -> list[Part]:
        """What the block is multiplied by in the interactions that contain it."""
        own = {part.name for part in block.parts}
        found = {
            part.name: part
            for other in self.interactions
            if own <= {part.name for part in other.parts}
            for part in other.parts
            if part.name not in own and (part.reference is not None or not part.is_factor)
        }
        return list(found.values())


def plot(
    fit: FitRecord,
    ax: Axes | None,
    level: float,
    labels: Mapping[str, str] | None,
    table: pd.DataFrame | None,
) -> Axes:
    """See `Fit.plot_forest`."""
    caveat, in_model = selection_caveat(fit), set(fit.selected)
    rare = set(fit.few_events or ())
    if table is None:
        figures = _own_figures(fit, level)
    else:
        figures, level = _given_figures(fit, table), _level_of(table, level)
        rare |= set(table.attrs.get("few_events", ()))
        if "term_p" in table:  # De-biased estimates are those of the model with every column.
            caveat, in_model = ", de-biased", set(fit.names)
    figures |= {name: np.full(len(FIGURES), np.nan) for name in fit.infinite if name in figures}
    blocks = with_polynomials(design_blocks(fit.schema), [name in in_model for name in fit.names])
    names, modifiers = Names(fit, blocks, labels), Modifiers(fit, blocks, in_model)
    lines = [line for block in blocks for line in _lines(fit, block, figures, modifiers, names)]
    lines = [line for k, line in enumerate(lines) if line.remark != CURVE or line not in lines[:k]]
    ax = axes(ax, width=7.2, height=min(1.4 + 0.28 * max(len(lines), 2), 40))
    _draw(ax, lines, figures)
    few = {line.name for line in lines}.intersection(rare)
    _label_lines(ax, lines, figures, few)
    note = f"\n! Fewer than {LEAST_EVENTS} events: the interval may be far too narrow" * bool(few)
    ax.set_xlabel(literal(f"{ratio_name(fit)}\n({100 * level:g}% interval{caveat}){note}"))
    return ax


def _own_figures(fit: FitRecord, level: float) -> dict[str, np.ndarray]:
    """The `FIGURES` of each selected coefficient."""
    table = estimates(fit, level)
    rows = np.column_stack([table[key] for key in FIGURES])
    return {fit.names[j]: rows[j] for j in np.flatnonzero(fit.coef)}


def _given_figures(fit: FitRecord, table: Any) -> dict[str, np.ndarray]:
    """The `FIGURES` in each row of the user's table, less those that are held at zero."""
    if not hasattr(table, "attrs") or not {*FIGURES} <= {*getattr(table, "columns", ())}:
        raise InputError(
            f"table must be a frame with the columns {listing(FIGURES)}, such as "
            "fit.debias(data), fit.summary() or some of their rows."
        )
    if strange := [name for name in table.index if name not in fit.names]:
        raise unknown("name in the index of table", strange[0], fit.names)
    if not table.index.is_unique:
        twice = table.index[table.index.duplicated()]
        raise InputError(f"table has {listing(twice)} more than once. Plot one table at a time.")
    rows = zip(table.index, table[FIGURES].to_numpy(float), strict=True)
    return {name: row for name, row in rows if row[0] != 0 or not np.isnan(row[1])}


def _level_of(table: pd.DataFrame, level: float) -> float:
    """The level that a table remembers for its intervals, or else the one given."""
    own = table.attrs.get("level", level)
    if level not in (0.95, own):
        raise InputError(f"table has {100 * own:g}% intervals. Give level= where it is made.")
    return own


def _lines(
    fit: FitRecord,
    block: Block,
    shown: Container[str],
    modifiers: Modifiers,
    names: Names,
) -> Iterator[Line]:
    """The lines of a block's own coefficients, and then those of its time effects."""
    columns, term = [fit.names[j] for j in block.columns], fit.schema.terms[block.columns[0]]
    over_time = list(_time_effects(fit, block))
    if not any(name in shown for name in [*columns, *(name for name, _ in over_time)]):
        return
    heading = names.of(term, " × ".join(map(names.of_part, block.parts)))
    partners = modifiers.partners(block)
    if block.is_curve or any(part.is_curve for part in partners):
        yield Line(heading, remark=CURVE)
        return
    # A column's own ratio holds only where whatever multiplies it in other columns is 0.
    where = [
        f"{names.of_part(part)} = {names.of_level(part, part.reference) if part.is_factor else 0}"
        for part in partners
    ]
    when: list[list[str]] = [[] for _ in columns]
    for name, j in over_time:
        if name in modifiers.in_model:
            when[j].append(f"{name.removeprefix(f'{columns[j]}:')} = 0")
    levels = list(block.levels())
    labels = [
        names.of(name, " × ".join(map(names.of_part, block.parts, each)))
        for name, each in zip(columns, levels, strict=True)
    ]
    part = block.parts[0]
    grouped = part.is_factor and len(block.parts) == 1
    if grouped and any(name in shown for name in columns):
        yield Line(heading + _at(where))
        if part.reference is not None:
            yield Line(INDENT + names.of_level(part, part.reference), remark=REFERENCE)
    for j, name in enumerate(columns):
        if name in shown and grouped:
            yield Line(INDENT + names.of_level(part, levels[j][0]) + _at(when[j]), name)
        elif name in shown:
            yield Line(labels[j] + _at(where + when[j]), name)
    for name, j in over_time:
        if name in shown:
            yield Line(names.of(name, f"{labels[j]} × {name.removeprefix(f'{columns[j]}:')}"), name)


def _at(conditions: list[str]) -> str:
    return f" at {', '.join(conditions)}" if conditions else ""


def _time_effects(fit: FitRecord, block: Block) -> Iterator[tuple[str, int]]:
    """The name of each time effect of the block, and the position there of its column."""
    columns = [] if fit.time_effects is None else fit.time_effects.columns.tolist()
    for name, j in zip(fit.names[len(fit.schema.names) :], columns, strict=True):
        if j in block.columns:
            yield name, j - block.columns[0]


def _draw(ax: Axes, lines: list[Line], figures: Mapping[str, np.ndarray]) -> None:
    rows = [row for row, line in enumerate(lines) if line.name]
    values = np.reshape([figures[line.name] for line in lines if line.name], (-1, len(FIGURES)))
    ratio, lower, upper = values[:, 2:].T
    ax.set_xscale("log")
    ax.axvline(1, **GUIDE)
    (points,) = ax.plot(ratio, rows, "s", markersize=5)
    ax.hlines(rows, lower, upper, color=points.get_color())
    if ones := [row for row, line in enumerate(lines) if line.remark == REFERENCE]:
        hollow: dict[str, Any] = {"color": points.get_color(), "markerfacecolor": "white"}
        ax.plot(np.ones(len(ones)), ones, "s", markersize=5, **hollow)
    middle: dict[str, Any] = {"ha": "center", "va": "center", "backgroundcolor": ax.get_facecolor()}
    for row in np.compress(np.isnan(ratio), rows):
        ax.text(0.5, row, "no finite estimate", transform=ax.get_yaxis_transform(), **middle)
    if not lines:
        ax.text(0.5, 0.5, "No column was selected", transform=ax.transAxes, **middle)
    if np.isnan(ratio).all():
        ax.set_xlim(0.5, 2)
    ax.set_ylim(max(len(lines), 1) - 0.4, -0.6)
    ratio_ticks(ax.xaxis)


def _label_lines(
    ax: Axes, lines: list[Line], figures: Mapping[str, np.ndarray], few: set[Any]
) -> None:
    """Names on the left. Figures on the right, since a ratio near 1 cannot be read off the axis."""
    rows = range(len(lines))
    ax.set_yticks(rows, [literal(line.label + " !" * (line.name in few)) for line in lines])
    ax.tick_params(axis="y", length=0)
    ticks = ax.get_yticklabels()
    # An indent shows only where the names begin in line.
    widest = max((tick.get_window_extent().width for tick in ticks), default=0)
    ax.tick_params(axis="y", pad=widest * 72 / ax.figure.dpi + 8)
    for tick in ticks:
        tick.set_horizontalalignment("left")

    def text(line: Line) -> str:
        if line.name is None or np.isnan(figures[line.name]).any():
            return line.remark
        return "{} ({} to {})".format(*ratio_figures(*figures[line.name]))

    right = ax.secondary_yaxis("right")
    right.set_ticks(rows, [text(line) for line in lines], fontsize="small")
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
