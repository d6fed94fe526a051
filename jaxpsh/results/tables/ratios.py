"""The hazard ratio on each line of a report or a forest plot, as numbers and as text."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, unknown
from jaxpsh.inference.support import LEAST_EVENTS
from jaxpsh.results.record import FitRecord, ratio_name, selection_caveat
from jaxpsh.results.tables.lines import Line
from jaxpsh.results.tables.summaries import estimates

FIGURES = ["coef", "se", "hazard_ratio", "lower", "upper"]
FEW_EVENTS = f"! Fewer than {LEAST_EVENTS} events: the interval may be far too narrow"
CURVE = "a curve, with no single ratio"
_NONE = np.full(3, np.nan)


class Ratios(NamedTuple):
    """Estimates for the d coefficients of a fit: its own, or those of a table that the user gave.

    Attributes:
        bounds: (d, 3) the hazard ratio and its interval; NaN where there is none.
        p: (d,).
        listed: (d,) which coefficients the table has a row for.
        in_model: (d,) which were estimated together.
        few_events: (d,) which rest on few events.
        is_own: Whether they are the fit's own.
        term_p: (d,) the test of each one's whole term, if the estimates are de-biased.
    """

    fit: FitRecord
    level: float
    bounds: np.ndarray
    p: np.ndarray
    listed: np.ndarray
    in_model: np.ndarray
    few_events: np.ndarray
    is_own: bool
    term_p: np.ndarray | None

    def ratio(self, line: Line | None) -> np.ndarray:
        """The line's ratio and bounds, for its own unit."""
        if line is None or self.remark(line) not in ("", "reference"):
            return _NONE
        if not line.columns:
            return np.r_[1, _NONE[1:]]
        with np.errstate(over="ignore", divide="ignore"):
            ratio, *bounds = self.bounds[line.columns[0]] ** line.scale
        return np.r_[ratio, np.sort(bounds)]

    def remark(self, line: Line) -> str:
        """Why a line has no ratio with an interval; empty if it has."""
        columns = list(line.columns or line.siblings)
        if not self.in_model[columns].any():
            fit = self.fit
            constant = not fit.selected_by and fit.names[columns[0]] in fit.left_out
            return "constant or collinear" if constant else "not selected"
        if not line.columns:
            return "reference"
        if line.is_curve or line.by_curve:
            return CURVE
        return "no finite estimate" if np.isnan(self.bounds[columns[0], 0]) else ""

    def text(self, line: Line | None) -> str:
        """The line's ratio as a journal prints it, or else the reason that it has none."""
        return "" if line is None else self.remark(line) or ratio_text(*self.ratio(line))

    def mark(self, line: Line | None) -> str:
        """What points from a line to the note on few events."""
        return " !" if line is not None and self.few_events[list(line.columns)].any() else ""

    def axis_label(self, lines: Iterable[Line | None]) -> str:
        caveat = selection_caveat(self.fit) if self.term_p is None else ", de-biased"
        note = f"\n{FEW_EVENTS}" if any(map(self.mark, lines)) else ""
        return f"{ratio_name(self.fit)}\n({100 * self.level:g}% interval{caveat}){note}"


def own_or_given(fit: FitRecord, table: Any, level: float) -> Ratios:
    """The estimates of `table`, a frame like the summary, or the fit's own if that is None."""
    listed, in_model, few = np.ones(len(fit.names), bool), fit.coef != 0, {*(fit.few_events or ())}
    if is_own := table is None:
        columns = estimates(fit, level)
    else:
        level = _check_table(fit, table, level)
        listed, whole = np.isin(fit.names, table.index), table.reindex(fit.names)
        columns = {k: whole[k].to_numpy(float) for k in [*FIGURES, "p", "term_p"] if k in whole}
        few |= {*table.attrs.get("few_events", ())}
        in_model = np.where(listed, (columns["coef"] != 0) | ~np.isnan(columns["se"]), in_model)
        if "term_p" in columns:  # De-biased estimates are adjusted for every column.
            in_model |= ~listed
        else:
            is_own = np.array_equal(columns["coef"][listed], fit.coef[listed])
    bounds = np.column_stack([columns[key] for key in FIGURES[2:]])
    bounds[np.isin(fit.names, fit.infinite)] = np.nan
    p, rare = columns.get("p", np.full(len(listed), np.nan)), np.isin(fit.names, list(few))
    return Ratios(fit, level, bounds, p, listed, in_model, rare, is_own, columns.get("term_p"))


def _check_table(fit: FitRecord, table: Any, level: float) -> float:
    """Refuse a table that is not about this fit's columns, and return its intervals' level."""
    if not hasattr(table, "attrs") or not {*FIGURES} <= {*getattr(table, "columns", ())}:
        raise InputError(
            f"table must be a frame with the columns {listing(FIGURES)}, such as fit.debias(data), "
            "fit.summary() or some of their rows. A report has its own plot()."
        )
    if strange := [name for name in table.index if name not in fit.names]:
        raise unknown("name in the index of table", strange[0], fit.names)
    if not table.index.is_unique:
        twice = table.index[table.index.duplicated()]
        raise InputError(f"table has {listing(twice)} more than once. Pass one table at a time.")
    own = table.attrs.get("level", level)
    if level not in (0.95, own):
        raise InputError(f"table has {100 * own:g}% intervals. Give level= where it is made.")
    return own


def ratio_text(ratio: float, lower: float, upper: float) -> str:
    """Two decimals, or more where an effect per day would read "1.00 (1.00 to 1.00)"."""
    digits = next((k for k in range(2, 10) if f"{lower:.{k}f}" != f"{upper:.{k}f}"), 2)

    def figure(value: float) -> str:
        return f"{value:.{digits}f}" if 0.005 <= value < 1e4 else f"{value:.2g}"

    interval = "no interval" if np.isnan(lower) else f"{figure(lower)} to {figure(upper)}"
    return f"{figure(ratio)} ({interval})"
