"""The regression table of a paper: patients, events, and the crude and adjusted hazard ratios."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import collecting
from jaxpsh.estimation.problem import Problem
from jaxpsh.inputs import FEW_CENTERS, Cohort
from jaxpsh.models import MODELS
from jaxpsh.plots.forest import forest
from jaxpsh.results.assembly import make_record
from jaxpsh.results.pooling.records import pool
from jaxpsh.results.pooling.tables import on_training_tables
from jaxpsh.results.record import FitRecord, cause_name, hazard_name
from jaxpsh.results.tables import printing, ratios, summaries
from jaxpsh.results.tables.lines import Line, captioned, lines_of
from jaxpsh.results.tables.ratios import Ratios
from jaxpsh.results.tables.sheets import Sheet
from jaxpsh.results.training import Rows, rebuilt
from jaxpsh.selection import select

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MOST_TERMS = 100  # Of more, the unselected are left out: each would take a line and a crude fit.
COLUMNS = ["rows", "events", "crude", "crude_lower", "crude_upper"]
COLUMNS += ["hazard_ratio", "lower", "upper", "p"]
_CENTERS = {
    "pooled": "",
    "stratified": ", stratified by center",
    "highly_stratified": ", stratified by center",
    "marginal": ", marginal over centers",
    "frailty": ", with a log-normal frailty for each center",
}

Columns = tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `Fit.report` returns. It prints, and displays in a notebook, as a paper's table.

    Attributes:
        table: By variable, then level: its patients (`rows`) and `events`; the `crude` ratio with
            `crude_lower` and `crude_upper`; the adjusted `hazard_ratio` with `lower`, `upper` and
            `p`. A reference level has ratios of 1. A number's level is its unit, or empty. A
            spline has only its test, `p`.
    """

    table: pd.DataFrame
    _sheet: Sheet
    _ratios: Ratios
    _lines: list[Line]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the printed table to a ".docx", ".html", ".tex" or ".csv" file.

        Word and LaTeX need the `report` extra. For the unrounded numbers, use `table`.
        """
        self._sheet.save(path)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The forest plot of the adjusted ratios, with the table's labels, units and events."""
        found, lines = self._ratios, [line for _, line in captioned(self._lines)]
        rows = self._sheet.cells()[1:]
        text = [
            [name + found.mark(line), events and f"{events} / {patients}", found.text(line)]
            for (name, patients, events, *_), line in zip(rows, lines, strict=True)
        ]
        headings = ["", "Events / patients", self._sheet.headings[4]]
        bounds = np.array([found.ratio(line) for line in lines])
        return forest(ax, text, bounds, found.axis_label(lines), headings)

    def __repr__(self) -> str:
        return self._sheet.as_text(longest_name=120)

    def _repr_html_(self) -> str:
        return self._sheet.as_html()


class Findings(NamedTuple):
    """What a report takes from the rows. An interaction or a time effect has no entry.

    Attributes:
        indicators: The design columns that hold only zeros and ones.
        counts: For each variable, by its columns: (levels, 2) the patients and events of each
            level, the reference first; one row for a number.
        crude: Likewise, the fit of that variable alone.
    """

    indicators: frozenset[int]
    counts: Mapping[Columns, np.ndarray]
    crude: Mapping[Columns, FitRecord]


def report(fit: FitRecord, rows: Rows, labels: Any, per: Any, table: Any, level: float) -> Report:
    """See `Fit.report`."""
    adjusted = ratios.own_or_given(fit, table, level)
    shown = adjusted.listed & (adjusted.in_model | (len(set(fit.schema.terms)) <= MOST_TERMS))
    lines = lines_of(fit, adjusted.in_model, shown, labels, per)
    each = on_training_tables(fit, rows, partial(find, lines=[x for x in lines if x.is_main]))
    found = Findings(
        each[0].indicators,
        {key: np.mean([table.counts[key] for table in each], axis=0) for key in each[0].counts},
        {key: pool([table.crude[key] for table in each]) for key in each[0].crude},
    )
    lines = lines_of(fit, adjusted.in_model, shown, labels, per, found.indicators)
    return _lay_out(adjusted, found, lines, hidden=int(np.sum(adjusted.listed & ~shown)))


def find(fit: FitRecord, rows: Rows, lines: Sequence[Line]) -> Findings:
    """Count the patients and events of the variables on these lines, and fit each one alone."""
    indicators, counts, crude = set(), {}, {}
    with rebuilt(fit, rows, "report", fit.chosen) as point:
        cohort = point.problem.cohort
        for columns, line in {line.siblings: line for line in lines}.items():
            X = np.asarray(cohort.X[:, np.array(columns)])
            is_number = line.level is None and not line.is_curve and not line.unit
            if is_indicator := is_number and np.array_equal(np.unique(X), [0, 1]):
                indicators.add(columns[0])
            has_levels = is_indicator or line.level is not None
            members = np.c_[~X.any(axis=1), X != 0] if has_levels else np.ones((len(X), 1), bool)
            counts[columns] = np.array([_count(cohort, each) for each in members.T])
            crude[columns] = _fit_alone(point.problem, X, columns)
    return Findings(frozenset(indicators), counts, crude)


def _count(cohort: Cohort, rows: np.ndarray) -> tuple[float, float]:
    """The patients who have any of the (n,) `rows`, and the events in those rows."""
    repeats = np.ones(len(rows)) if cohort.counts is None else cohort.counts
    patients = np.unique(cohort.last_row[rows])
    return repeats[patients].sum(), repeats[rows & (cohort.status == 1)].sum()


def _fit_alone(whole: Problem, X: np.ndarray, columns: Columns) -> FitRecord:
    """The unpenalized fit of a few columns, with the same rows, centers, weights and offset."""
    schema, model = whole.cohort.schema, MODELS[whole.plan.model]
    names = tuple(schema.names[j] for j in columns)
    schema = replace(schema, names=names, terms=names, encoding=None, varying=None)
    plan = whole.plan.without_penalty(whole.plan.model, names)
    with collecting():  # The record keeps what is in doubt, and the report shows it in place.
        problem = model.prepare(replace(whole.cohort, schema=schema, X=X, inner=None), plan)
        problem, path = model.follow_path(problem)
        return make_record(model.point(problem, path, 0), path, select(problem, path))


def _lay_out(adjusted: Ratios, found: Findings, lines: list[Line], hidden: int) -> Report:
    import pandas as pd

    fit, numbers, cells = adjusted.fit, [], []
    alone = {k: ratios.own_or_given(f, None, adjusted.level) for k, f in found.crude.items()}
    rows = captioned(lines)
    for k, (name, line) in enumerate(rows):
        if line is None:
            first = rows[k + 1][1]
            several = first is not None and len(first.siblings) > 1 and not first.by_curve
            p = _joint_p(adjusted, first.siblings) if first and several else np.nan
            cells.append([name, "", "", "", "", printing.p_text(p, "")])
            continue
        counts, crude, crude_text = _crude(found, alone, line)
        p = _p(adjusted, line)
        numbers.append([*counts, *crude, *adjusted.ratio(line), p])
        tallies = ["" if np.isnan(count) else f"{count:,.0f}" for count in counts]
        text = _text(adjusted, line)
        cells.append([name, *tallies, crude_text, text, printing.p_text(p, "")])

    levels = [line.unit if line.level is None else line.level for line in lines]
    index = pd.MultiIndex.from_arrays([[line.variable for line in lines], levels])
    table = pd.DataFrame(numbers, index.set_names(["variable", "level"]), COLUMNS, float)
    if (table[COLUMNS[:2]] % 1 == 0).all(axis=None):
        table = table.astype(dict.fromkeys(COLUMNS[:2], int))
    interval = f"HR ({100 * adjusted.level:g}% CI)"
    notes = list(_notes(adjusted, lines, hidden))
    if any(cell.endswith(" !") for row in cells for cell in row[3:]):
        notes.append(f"{ratios.FEW_EVENTS}.")
    sheet = Sheet(
        f"{hazard_name(fit).capitalize()} hazard ratios of {cause_name(fit)}",
        printing.about_rows(fit),
        ["Variable", "Patients", "Events", f"Crude {interval}", f"Adjusted {interval}", "p"],
        cells,
        notes,
    )
    return Report(summaries.with_hazard(fit, table), sheet, adjusted, lines)


def _crude(
    found: Findings, alone: Mapping[Columns, Ratios], line: Line
) -> tuple[np.ndarray, np.ndarray, str]:
    """A line's patients and events, and its crude ratio as numbers and as text."""
    if not line.is_main:
        return np.full(2, np.nan), np.full(3, np.nan), ""
    crude, places = alone[line.siblings], tuple(map(line.siblings.index, line.columns))
    counts = found.counts[line.siblings][places[0] + 1 if places and line.level is not None else 0]
    if not crude.fit.converged:
        return counts, np.full(3, np.nan), "not converged"
    own = line._replace(columns=places, siblings=tuple(range(len(line.siblings))), by_curve=False)
    if own.is_curve and not np.isnan(p := _p(crude, own)):
        return counts, crude.ratio(own), printing.p_statement(p)
    return counts, crude.ratio(own), _text(crude, own)


def _text(found: Ratios, line: Line) -> str:
    text = found.text(line)
    if text == ratios.CURVE:
        text = "a curve" if line.is_curve else "varies along a curve"
    return text + found.mark(line)


def _p(found: Ratios, line: Line) -> float:
    if not line.columns or line.by_curve:
        return np.nan
    return _joint_p(found, line.columns) if line.is_curve else found.p[line.columns[0]]


def _joint_p(found: Ratios, columns: Columns) -> float:
    """The test that these coefficients are all 0."""
    fit, among = found.fit, np.isin(np.arange(len(found.p)), columns)
    if found.is_own:
        # Each other column is a group alone, whose test cannot be singular.
        groups = np.where(among, columns[0], np.arange(len(among)))
        recipe = replace(fit.recipe, groups=groups, group_names=fit.names)
        return summaries.wald_tests(replace(fit, recipe=recipe))["p"].iloc[columns[0]]
    is_term = np.array_equal(among, fit.recipe.groups == fit.recipe.groups[columns[0]])
    return found.term_p[columns[0]] if is_term and found.term_p is not None else np.nan


def _notes(adjusted: Ratios, lines: list[Line], hidden: int) -> Iterator[str]:
    """The footnotes, for a reader of the paper who has never heard of this library."""
    fit, roles = adjusted.fit, adjusted.fit.schema.roles
    model = ("Cox's" if fit.cause_specific else "Fine and Gray's") + f" model{_CENTERS[fit.model]}"
    offset = " but for the offset" * fit.schema.has_offset
    yield (
        f"HR, hazard ratio from {model}; CI, confidence interval. Crude: each variable alone"
        f"{offset}, in the same patients. Adjusted: for the model's other variables."
    )
    yield _about_intervals(fit)
    if adjusted.term_p is not None and fit.penalty:
        yield (
            f"Adjusted ratios are de-biased from the fit with penalty {fit.penalty}. They are "
            "adjusted for all candidate variables, and their intervals allow for the selection."
        )
    elif not adjusted.is_own:
        yield "Adjusted ratios and their intervals are from a table that was computed separately."
    elif fit.penalty:
        tuned = f", tuned by {fit.criterion}" * (len(fit.path.lambdas) > 1 and fit.best is None)
        yield (
            f"Adjusted ratios are from the fit with penalty {fit.penalty}{tuned}. Their intervals "
            "and p-values ignore the selection, and the bias of shrinkage."
        )
    elif fit.selected_by:
        yield (
            f"Adjusted ratios are refitted without penalty, on the terms that {fit.selected_by} "
            "selected. Their intervals and p-values ignore that selection."
        )
    if fit.rival is not None and adjusted.is_own:
        yield f"{fit.criterion} is in a near tie with a model that {printing.rival_changes(fit)}."
    if any(line.is_curve or len(line.siblings) > 1 for line in lines):
        yield "The p beside a factor's name or a curve is for the Wald test of all its columns."
    if fit.tables:
        yield (
            f"Estimates are pooled over {len(fit.tables)} imputations by Rubin's rules. A level's "
            "patients and events are their means over the imputed tables."
        )
    if "weights" in roles:
        yield "The ratios are weighted, and the numbers of patients and events are not."
    if fit.schema.varying:
        yield "A patient whose level changes during follow-up is counted at each level."
    if hidden:
        yield f"Not shown: {hidden:,} columns that were not selected."


def _about_intervals(fit: FitRecord) -> str:
    clustered, centers = CENTER_ROLES[fit.model].clustered, len(fit.schema.centers)
    if fit.frailty is not None or fit.variance not in ("sandwich", "corrected"):
        return "Intervals are Wald's, from the model-based variance."
    df = summaries.degrees_of_freedom(fit)
    return (
        "Intervals are Wald's, from the robust (sandwich) variance"
        + (" clustered by center" if clustered else "")
        + (", corrected for small samples" if fit.corrected else "")
        + (f", with t on {df:,} degrees of freedom." if df else ".")
        + f" With {centers} centers they are too narrow."
        * (clustered and centers < FEW_CENTERS[fit.variance])
    )
