"""A risk index: the hazard of each row relative to a reference row."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh.errors import InputError, listing, unknown
from jaxpsh.inputs import design
from jaxpsh.results.prediction import combine

if TYPE_CHECKING:
    from jaxpsh.results.fit import Fit


def risk_index(fit: Fit, X: Any, reference: Any, terms: str | Iterable[str] | None) -> np.ndarray:
    """See `Fit.risk_index`."""
    d = len(fit._schema.names)
    wanted = np.ones(len(fit.names), bool) if terms is None else _columns_of(fit, terms)
    if fit._time_effects is not None:
        involved = wanted[d:] | wanted[fit._time_effects.columns]
        if varying := [fit.names[d + k] for k in np.flatnonzero(involved & (fit.coef[d:] != 0))]:
            raise InputError(
                f"With time_effects ({listing(varying)}) the relative hazard changes over time. "
                "List only the other terms in terms=, or compare rows by predict_cif()."
            )
    wanted = wanted[:d]
    if not wanted.any():
        raise InputError("terms is empty or names only time effects. Name at least one other term.")
    try:
        origin = design(fit._schema, reference, wanted)[:, wanted]
    except InputError as error:
        raise InputError(f"In reference: {error}") from None
    if len(origin) != 1:
        raise InputError(f"reference must be one row, but has {len(origin):,}.")
    logs = combine(design(fit._schema, X, wanted)[:, wanted] - origin, fit.coef[:d][wanted])
    if (huge := logs > np.log(np.finfo(float).max)).any():
        raise InputError(
            f"The index overflows in rows {listing(np.flatnonzero(huge))}. Check their units, "
            "and choose a reference that resembles the data."
        )
    return np.exp(logs)


def _columns_of(fit: Fit, terms: str | Iterable[str]) -> np.ndarray:
    """Which coefficients the names stand for. A group named after a column is meant whole."""
    groups = [fit._recipe.group_names[group] for group in fit._recipe.groups]
    meanings: dict[str, list[int]] = {}
    for labels in (fit.names, groups, fit._schema.terms):
        for j, label in enumerate(labels):
            meanings.setdefault(label, []).append(j)
    wanted = np.zeros(len(fit.names), bool)
    for term in [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else terms:
        if term not in meanings:
            raise unknown("term", term, dict.fromkeys([*fit._schema.terms, *meanings]))
        wanted[meanings[term]] = True
    return wanted
