"""The table of de-biased estimates."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.inference import debias as debiasing
from jaxpsh.inference import notices
from jaxpsh.inference.support import in_few_centers, with_few_events
from jaxpsh.inputs import positions
from jaxpsh.results.record import FitRecord
from jaxpsh.results.tables import summaries
from jaxpsh.results.training import Rows, rebuilt

if TYPE_CHECKING:
    import pandas as pd


def debias(
    fit: FitRecord, rows: Rows, terms: str | Iterable[str] | None, level: float
) -> pd.DataFrame:
    """See `Fit.debias`."""
    summaries.critical_value(fit, level)  # a wrong level is refused before the work
    if fit.selected_by:
        raise InputError(
            "A refit has dropped the columns that were not selected, which debias() needs. Call "
            "debias() on the penalized fit."
        )
    group, names = fit.recipe.groups, fit.recipe.group_names
    wanted = np.unique(group if terms is None else group[_columns_of(fit, terms)])
    shown = np.flatnonzero(np.isin(group, wanted))
    with rebuilt(fit, rows, "debias", fit.chosen) as point:
        if fit.penalty is None:
            columns = {
                key: values[shown] for key, values in summaries.estimates(fit, level).items()
            }
            return _frame(fit, columns, summaries.wald_tests(fit)["p"].to_numpy(), shown, level)
        forced = group[:0] if fit.recipe.forced is None else group[fit.recipe.forced]
        found = list(debiasing.debias(point, wanted, forced))

    problem, (coef, se) = point.problem, np.full((2, len(group)), np.nan)
    estimated = np.setdiff1d(shown, list(problem.scaling.left_out))
    few, local = with_few_events(problem, estimated), in_few_centers(problem, estimated)
    infinite, collinear, untested = np.zeros((3, len(group)), bool)
    infinite[[j for j, count in few.items() if count == 0]], untested[local] = True, True
    chi2, singular = np.full(len(names), np.nan), []
    for term in found:
        j = term.entries
        infinite[j], collinear[j] = infinite[j] | term.infinite, term.collinear
        coef[j] = np.where(infinite[j] | collinear[j], np.nan, term.coef)
        usable = ~(np.isnan(coef[j]) | untested[j])
        se[j[usable]] = np.sqrt(np.diagonal(term.covariance)[usable])
        if usable.all():
            chi2[group[j[0]]] = statistic = summaries.wald(fit, term.coef, term.covariance)
            singular += [names[group[j[0]]]] * bool(np.isnan(statistic))
    notices.about_debiased(problem, np.flatnonzero(infinite), np.flatnonzero(collinear), local, few)
    summaries.warn_of_singular(singular)

    term_p = summaries.wald_p(fit, chi2, np.bincount(group[estimated], minlength=len(names)))
    table = _frame(fit, summaries.tested(fit, coef[shown], se[shown], level), term_p, shown, level)
    # The fit knows this only of its selected columns, and the forest plot marks all.
    table.attrs["few_events"] = [fit.names[j] for j in few if not np.isnan(se[j])]
    return table


def _frame(
    fit: FitRecord, columns: dict[str, np.ndarray], p: np.ndarray, shown: np.ndarray, level: float
) -> pd.DataFrame:
    """The `columns` of the `shown` coefficients, with each one's term and that term's `p`."""
    term = fit.recipe.groups[shown]
    columns = columns | {"term": np.array(fit.recipe.group_names, object)[term], "term_p": p[term]}
    return summaries.by_name(fit, columns, [fit.names[j] for j in shown], level)


def _columns_of(fit: FitRecord, terms: str | Iterable[str]) -> list[int]:
    """The coefficients behind names of terms, groups, design columns or variables."""
    terms = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else list(terms)
    if not terms:
        raise InputError("terms is empty. Name at least one, or leave it out for all of them.")
    groups = tuple(fit.recipe.group_names[group] for group in fit.recipe.groups)
    labels = groups, fit.schema.terms, fit.names
    return [j for term in terms for j in positions(term, "term", *labels, schema=fit.schema)]
