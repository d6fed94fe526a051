"""The table of de-biased estimates."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpsh import rubin
from jaxpsh.errors import InputError
from jaxpsh.inference import debias as debiasing
from jaxpsh.inference import notices
from jaxpsh.inference.support import in_few_centers, with_few_events
from jaxpsh.inputs import positions
from jaxpsh.options import check_choice
from jaxpsh.results.pooling.tables import on_training_tables
from jaxpsh.results.record import FitRecord
from jaxpsh.results.tables import summaries
from jaxpsh.results.training import Rows, rebuilt

if TYPE_CHECKING:
    import pandas as pd


class DebiasedTerms(NamedTuple):
    """The numbers behind the table.

    Attributes:
        method: "full" or "by_term".
        shown: The entries of β that were asked for.
        coef, se: (d,), and NaN where there is none.
        tests: For each term that can be tested, its entries of β and their covariance.
        few_events: The entries that rest on a few events.
    """

    method: str
    shown: np.ndarray
    coef: np.ndarray
    se: np.ndarray
    tests: dict[int, tuple[np.ndarray, np.ndarray]]
    few_events: list[int]


def debias(
    fit: FitRecord, rows: Rows, terms: str | Iterable[str] | None, level: float, method: str
) -> pd.DataFrame:
    """See `Fit.debias`."""
    summaries.critical_value(fit, level)  # a wrong level is refused before the work
    found = on_training_tables(fit, rows, partial(estimate, terms=terms, method=method))
    return table(fit, found, level)


def estimate(
    fit: FitRecord, rows: Rows, terms: str | Iterable[str] | None, method: str
) -> DebiasedTerms:
    """De-bias the `terms`, and warn of those that have no estimate or a doubtful one."""
    check_choice("method", method, ("auto", "full", "by_term"))
    if fit.selected_by:
        raise InputError(
            "A refit has dropped the columns that were not selected, which debias() needs. Call "
            "debias() on the penalized fit."
        )
    group = fit.recipe.groups
    wanted = np.unique(group if terms is None else group[_columns_of(fit, terms)])
    shown = np.flatnonzero(np.isin(group, wanted))
    with rebuilt(fit, rows, "debias", fit.chosen) as point:
        if fit.penalty is None:
            return _unpenalized(fit, wanted, shown)
        forced = group[:0] if fit.recipe.forced is None else group[fit.recipe.forced]
        method = debiasing.choose_method(point.problem, method)
        found = list(debiasing.debias(point, wanted, forced, method))

    problem, (coef, se), tests = point.problem, np.full((2, len(group)), np.nan), {}
    estimated = np.setdiff1d(shown, list(problem.scaling.left_out))
    few, local = with_few_events(problem, estimated), in_few_centers(problem, estimated)
    infinite, collinear, untested = np.zeros((3, len(group)), bool)
    infinite[[j for j, count in few.items() if count == 0]], untested[local] = True, True
    for term in found:
        j = term.entries
        infinite[j], collinear[j] = infinite[j] | term.infinite, term.collinear
        coef[j] = np.where(infinite[j] | collinear[j], np.nan, term.coef)
        usable = ~(np.isnan(coef[j]) | untested[j])
        se[j[usable]] = np.sqrt(np.diagonal(term.covariance)[usable])
        if usable.all():
            tests[int(group[j[0]])] = j, term.covariance
    notices.about_debiased(problem, np.flatnonzero(infinite), np.flatnonzero(collinear), local, few)
    return DebiasedTerms(method, shown, coef, se, tests, [j for j in few if not np.isnan(se[j])])


def _unpenalized(fit: FitRecord, terms: np.ndarray, shown: np.ndarray) -> DebiasedTerms:
    """A fit without a penalty is the full model already."""
    selected, se, tests = np.flatnonzero(fit.coef), fit.se, {}
    for term in terms.tolist():
        own = np.flatnonzero(fit.recipe.groups[selected] == term)
        if len(own) and np.all(se[selected[own]] > 0):
            tests[term] = selected[own], fit.covariance[np.ix_(own, own)]
    few = [j for j in shown.tolist() if fit.names[j] in (fit.few_events or ())]
    return DebiasedTerms("full", shown, fit.coef, se, tests, few)


def table(fit: FitRecord, found: list[DebiasedTerms], level: float) -> pd.DataFrame:
    """A summary of the columns that were asked for, with their terms' tests and the method."""
    names, (method, shown, *_) = np.array(fit.recipe.group_names, object), found[0]
    p, singular = np.full(len(names), np.nan), []
    for k, (entries, _) in found[0].tests.items():
        if all(k in each.tests and np.array_equal(each.tests[k][0], entries) for each in found):
            coefs = [each.coef[entries] for each in found]
            chi2, p[k] = summaries.term_test(fit, coefs, [each.tests[k][1] for each in found])
            singular += [names[k]] * bool(np.isnan(chi2))
    summaries.warn_of_singular(singular)
    coef, variance, share = rubin.pool(
        *zip(*((f.coef[shown], f.se[shown] ** 2) for f in found), strict=True)
    )
    term, columns = (
        fit.recipe.groups[shown],
        summaries.tested(fit, coef, variance**0.5, level, share),
    )
    columns |= {"term": names[term], "term_p": p[term], "method": np.full(len(term), method)}
    frame = summaries.by_name(fit, columns, [fit.names[j] for j in shown], level)
    # The fit knows this only of its selected columns, and the forest plot marks all.
    few = dict.fromkeys(j for each in found for j in each.few_events)
    frame.attrs["few_events"] = [fit.names[j] for j in few]
    return frame


def _columns_of(fit: FitRecord, terms: str | Iterable[str]) -> list[int]:
    """The coefficients behind names of terms, groups, design columns or variables."""
    terms = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else list(terms)
    if not terms:
        raise InputError("terms is empty. Name at least one, or leave it out for all of them.")
    groups = tuple(fit.recipe.group_names[group] for group in fit.recipe.groups)
    labels = groups, fit.schema.terms, fit.names
    return [j for term in terms for j in positions(term, "term", *labels, schema=fit.schema)]
