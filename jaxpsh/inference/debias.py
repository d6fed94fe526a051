"""De-biased estimates, b = β + Θ U(β): Newton's step, which frees a term from the penalty.

The "full" method takes Θ = I⁻¹, which frees all columns together, and repeats the step until it
vanishes. Under "by_term" each term has a step of its own, over itself and the few others that
`adjustment.py` chooses for it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.estimation.estimability import diverging, invert
from jaxpsh.estimation.estimates import Estimate
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.adjustment import CorrelatedTerms, clear_effects
from jaxpsh.inference.newton import count_events, unpenalized_on
from jaxpsh.inference.risk_sets import FittedRiskSets
from jaxpsh.inference.variance import at_least, step_covariance
from jaxpsh.runtime.progress import track

EVENTS_FOR_FULL = 3  # for each column
_TERMS_AT_ONCE = 64
_FAR = 1  # a change in some row's log hazard, beyond which one step is not enough


class Debiased(NamedTuple):
    """One term's `entries` of β, their estimates and covariance, and masks of those with none."""

    entries: np.ndarray
    coef: np.ndarray
    covariance: np.ndarray
    collinear: np.ndarray
    infinite: np.ndarray


class _Freed(NamedTuple):
    """The unpenalized estimate of some `columns`, on the solver's scale, with I⁻¹ as `inverse`."""

    columns: np.ndarray
    coef: np.ndarray
    inverse: np.ndarray
    covariance: np.ndarray
    collinear: np.ndarray
    infinite: np.ndarray

    def of(self, problem: Problem, term: int, to_user: np.ndarray) -> Debiased:
        """`to_user` has a row for each of `columns`, and a column for each entry of β."""
        scaling = problem.scaling
        entries = np.sort(scaling.order[self.columns[scaling.groups[self.columns] == term]])
        carry = to_user[:, entries]
        # With few events for the columns the sandwich is too small, and noisy besides.
        covariance = at_least(carry.T @ self.covariance @ carry, carry.T @ self.inverse @ carry)
        collinear, infinite = (carry[lost].any(axis=0) for lost in (self.collinear, self.infinite))
        return Debiased(entries, self.coef @ carry, covariance, collinear, infinite)


def choose_method(problem: Problem, method: str) -> str:
    """Resolve "auto", and refuse a full model that the events cannot support."""
    columns, events = int(problem.scaling.alive.sum()), count_events(problem)
    if method == "auto":
        return "by_term" if problem.wide or events < EVENTS_FOR_FULL * columns else "full"
    if method == "full" and columns > events / 2:
        raise InputError(
            f"method='full' needs two events for each column, and there are {events:,.0f} for "
            f"{columns:,}. Use method='by_term'."
        )
    return method


def debias(
    point: Estimate, terms: np.ndarray, forced: np.ndarray, method: str
) -> Iterator[Debiased]:
    """The estimates of `terms`, always adjusted for the `forced` ones. Both index the groups."""
    problem, scaling = point.problem, point.problem.scaling
    if not len(terms := np.intersect1d(terms, scaling.groups[scaling.alive])):
        return
    if method == "by_term":
        yield from _term_by_term(point, terms, forced)
        return
    columns = np.flatnonzero(scaling.alive)
    freed, to_user = _free(problem, point.coef, columns), _to_user(problem, columns)
    yield from (freed.of(problem, term, to_user) for term in terms)


def _free(problem: Problem, start: np.ndarray, columns: np.ndarray) -> _Freed:
    """Repeat the step until it vanishes. Too many columns for the events count as infinite."""
    if (coef := unpenalized_on(problem, start, columns)) is None:
        nothing, every = np.zeros((len(columns),) * 2), np.ones(len(columns), bool)
        return _Freed(columns, start[columns], nothing, nothing, ~every, every)
    information = problem.information(coef, columns)
    inverse, collinear = invert(problem, information)
    covariance = step_covariance(FittedRiskSets(problem, coef), columns)(
        inverse, np.arange(len(columns))
    )
    infinite = np.isin(columns, diverging(problem, coef, columns, information)) & ~collinear
    return _Freed(columns, coef[columns], inverse, covariance, collinear, infinite)


def _term_by_term(point: Estimate, terms: np.ndarray, forced: np.ndarray) -> Iterator[Debiased]:
    """A batch of terms shares its passes over the rows."""
    problem, (start, model) = point.problem, clear_effects(point, forced)
    sets, score = FittedRiskSets(problem, start), problem.score(start)
    correlated = CorrelatedTerms(sets, model)
    for first in track(range(0, len(terms), _TERMS_AT_ONCE), "debias", None):
        batch = terms[first : first + _TERMS_AT_ONCE]
        models = correlated.adjusting([_needed_by(problem, term) for term in batch])
        every = np.unique(np.concatenate(models))
        information, covariance = (
            correlated.information(every)[:, every],
            step_covariance(sets, every),
        )
        to_user, x = _to_user(problem, every), sets.covariates(every)
        for term, columns in zip(batch, models, strict=True):
            among = np.searchsorted(every, columns)
            inverse, collinear = invert(problem, information[among[:, None], among])
            step, own = inverse @ score[columns], problem.scaling.groups[columns] == term
            if np.abs(x[:, among[own]] @ step[own]).max() > _FAR:
                freed = _free(problem, start, columns)
            else:
                spread, infinite = covariance(inverse, among), np.zeros(len(columns), bool)
                freed = _Freed(columns, start[columns] + step, inverse, spread, collinear, infinite)
            yield freed.of(problem, term, to_user[among])


def _to_user(problem: Problem, columns: np.ndarray) -> np.ndarray:
    return problem.scaling.to_user(columns[:, None] == np.arange(problem.width))


def _needed_by(problem: Problem, term: int) -> np.ndarray:
    """A term's columns, with its interactions and their main effects, which give it its meaning."""
    scaling = problem.scaling
    used = scaling.groups == term
    for columns, main_effects, _ in scaling.projections:
        used[columns] |= used[main_effects].any()
    return np.flatnonzero(scaling.with_main_effects(used))
