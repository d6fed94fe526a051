"""Columns that the data hardly inform: those set apart by no events, few events or few centers."""

from collections.abc import Iterable

import numpy as np

from jaxpsh.estimation.problem import Problem
from jaxpsh.inputs import FEW_CENTERS, Cohort, Matrix
from jaxpsh.inputs.formulas import interactions

LEAST_EVENTS = 5
_LEAST_CENTERS = 5
_SAMPLE = 512  # so many events clear nearly every column, without a pass over all the rows


def with_few_events(problem: Problem, selected: np.ndarray) -> dict[int, int]:
    """The `selected` entries of β that rest on a few of the events, and on how many.

    Those are the events that differ from the usual value of a column, such as the carriers of a
    rare indicator. A coefficient also rests on each cell that it is contrasted with, such as a
    reference level, and a time effect on each side of a step.
    """
    if problem.shared:  # one process cannot tell this from its own rows
        return {}
    cohort = problem.cohort
    events = _patients(cohort) * (cohort.status == 1)
    event_rows, total = np.flatnonzero(events), events.sum()
    sample = event_rows[:_SAMPLE]

    found = {}
    for j in selected.tolist():
        counts = (_informing(problem, j, rows, events) for rows in (sample, event_rows))
        if all(count < LEAST_EVENTS for count in counts):
            found[j] = _informing(problem, j, slice(None), events)
    for columns in _terms_with_margins(cohort, selected):
        for j, count in _in_least_cell(cohort.X, columns, sample, events).items():
            found[j] = min(count, found.get(j, count))
    return {j: int(found[j]) for j in sorted(found) if _is_few(found[j], total)}


def informing_events(problem: Problem, j: int) -> float:
    """How many events do not have the most common value in the column of entry `j` of β."""
    if problem.shared:  # one process cannot tell this from its own rows
        return problem.events
    cohort, effects, d = problem.cohort, problem.plan.time_effects, problem.cohort.X.shape[1]
    rows = np.flatnonzero(cohort.status == 1)
    values = cohort.X[rows, j if j < d or effects is None else effects.columns[j - d]]
    events = np.bincount(np.unique(values, return_inverse=True)[1], _patients(cohort)[rows])
    return float(events.sum() - events.max(initial=0))


def _is_few(count: float, total: float) -> bool:
    """With a handful of events in all, no column is to blame."""
    return count < LEAST_EVENTS and 4 * count <= total


def _patients(cohort: Cohort) -> np.ndarray:
    return np.ones(len(cohort.time)) if cohort.counts is None else cohort.counts


def _informing(problem: Problem, j: int, rows: np.ndarray | slice, events: np.ndarray) -> float:
    """How many of the (n,) `events` in `rows` inform entry `j`. More rows never give fewer."""
    cohort, effects, d = problem.cohort, problem.plan.time_effects, problem.cohort.X.shape[1]
    column = j if j < d or effects is None else effects.columns[j - d]
    values, events = cohort.X[rows, column], events[rows]
    if problem.role.stratified and cohort.center is not None:
        # A center in which the column does not vary says nothing about it.
        center, one_value = cohort.center[rows], np.zeros(len(cohort.schema.centers))
        one_value[center] = values
        events = events * (np.bincount(center, values != one_value[center]) > 0)[center]
    kept = np.flatnonzero(events)
    values, events = values[kept], events[kept]
    if j < d or effects is None or not len(kept):
        return _unusual(values, events)
    factor = effects.at(cohort.time[rows][kept])[:, j - d]
    steps = np.unique(effects.values[:, j - d])
    sides = [factor == step for step in steps] if len(steps) == 2 else [events > 0]
    return min(_unusual(factor, events), *(_unusual(values[side], events[side]) for side in sides))


def _unusual(values: np.ndarray, events: np.ndarray) -> float:
    """How many events do not have the most common value; or, if they are not few, a bound."""
    # As a product this would wake BLAS's threads, which then spin beside XLA's for 0.1 s.
    above = np.sum(events * (values > values.sum() / max(len(values), 1)))
    if (least := min(above, events.sum() - above)) >= LEAST_EVENTS:
        return float(least)
    codes = np.unique(values, return_inverse=True)[1]
    return float(events.sum() - np.bincount(codes, events).max(initial=0))


def _terms_with_margins(cohort: Cohort, selected: np.ndarray) -> list[list[int]]:
    """The selected columns of each term that has several, and of each interaction with its own."""
    chosen = set(selected.tolist())
    joined = [own + main for own, main in interactions(cohort.schema.encoding) if own[0] in chosen]
    sets = [*_by_term(cohort, selected), *([j for j in part if j in chosen] for part in joined)]
    return [columns for columns in sets if len(columns) > 1]


def _by_term(cohort: Cohort, entries: Iterable[int]) -> list[list[int]]:
    """The design columns among `entries` of β, by term."""
    terms: dict[str, list[int]] = {}
    for j in entries:
        if j < cohort.X.shape[1]:
            terms.setdefault(cohort.schema.terms[j], []).append(int(j))
    return list(terms.values())


def _in_least_cell(
    X: Matrix, columns: list[int], sample: np.ndarray, events: np.ndarray
) -> dict[int, float]:
    """For `columns` that give each of their cells a hazard of its own, the events of the poorest
    cell that each coefficient is a contrast of. For other columns, nothing.
    """
    cells = len(columns) + 1
    among_sample = np.bincount(_cells(X, sample, columns), events[sample])
    if len(among_sample) > cells or np.sum(among_sample >= LEAST_EVENTS) == cells:
        return {}
    cell = _cells(X, slice(None), columns)
    member = np.unique(cell, return_index=True)[1]
    if len(member) != cells:
        return {}
    patterns = X[member][:, columns]
    patterns = (patterns - patterns[0]) / np.ptp(patterns, axis=0)
    involved = np.abs(np.linalg.pinv(np.c_[np.ones(cells), patterns])[1:]) > 1e-8
    least = np.where(involved, np.bincount(cell, events), np.inf).min(axis=1)
    return dict(zip(columns, least.tolist(), strict=True))


def _cells(X: Matrix, rows: np.ndarray | slice, columns: list[int]) -> np.ndarray:
    """Codes from 0 for the combinations of values, which a random sum of them tells apart."""
    weights = np.random.default_rng(0).uniform(1, 2, len(columns))
    key = sum(weight * X[rows, j] for weight, j in zip(weights, columns, strict=True))
    return np.unique(key, return_inverse=True)[1]


def levels_without_events(problem: Problem, few: dict[int, int]) -> list[str]:
    """Describe the levels that no event has, among the columns `with_few_events`."""
    X, schema, events = problem.cohort.X, problem.cohort.schema, problem.cohort.status == 1
    found = []
    for columns in _by_term(problem.cohort, (j for j in few if few[j] == 0)):
        for part in [[j] for j in columns] + [columns] * (len(columns) > 1):
            values = X[:, part].sum(axis=1)
            others = np.unique(values[values != values[events][0]])
            if np.ptp(values[events]) > 0 or len(others) != 1:
                continue
            if len(part) == 1:
                found.append(f"{schema.names[part[0]]!r} = {others[0]:g}")
            elif others[0] == 0:
                found.append(f"the reference level of {schema.terms[part[0]]!r}")
    return found


def least_centers(problem: Problem) -> int:
    """In how many centers a column must vary."""
    return min(_LEAST_CENTERS, problem.centers // 3)


def in_few_centers(problem: Problem, selected: np.ndarray) -> np.ndarray:
    """The `selected` entries of β about which only a few of many independent centers speak.

    The centers' scores sum to zero, so the sandwich of such a column is far too small. With few
    centers in all, `check_centers` has already warned.
    """
    cohort, role, effects = problem.cohort, problem.role, problem.plan.time_effects
    many = problem.centers >= FEW_CENTERS[problem.plan.variance]
    if not role.clustered or cohort.center is None or not many or problem.plan.variance == "model":
        return selected[:0]
    source = np.r_[np.arange(cohort.X.shape[1]), [] if effects is None else effects.columns]
    member = np.zeros(len(cohort.schema.centers), int)
    member[cohort.center] = np.arange(len(cohort.center))

    def few(j: int, rows: slice) -> bool:
        values, center = cohort.X[:, int(source[j])], np.asarray(cohort.center)[rows]
        usual = values[member[center]] if role.stratified else np.median(values[rows])
        return len(np.unique(center[values[rows] != usual])) < least_centers(problem)

    # A sample of the rows clears nearly every column.
    sample = slice(None, None, 1 + len(cohort.time) // 1000)
    return selected[[few(j, sample) and few(j, slice(None)) for j in selected]]
