"""A risk index: the hazard of each row relative to a reference row."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh.errors import InputError, listing, unknown
from jaxpsh.inputs import Schema, design
from jaxpsh.inputs.encoding import needed_columns, width
from jaxpsh.inputs.new_rows import find_table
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
        origin = _encode(fit._schema, reference, wanted)
    except InputError as error:
        raise InputError(f"In reference: {error}") from None
    if len(origin) != 1:
        raise InputError(f"reference must be one row, but has {len(origin):,}.")
    logs = combine(_encode(fit._schema, X, wanted) - origin, fit.coef[:d][wanted])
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


def _encode(schema: Schema, X: Any, wanted: np.ndarray) -> np.ndarray:
    """The wanted design columns. A frame needs only what they are made from."""
    if schema.encoding is None or find_table(schema, X) is None:
        return design(schema, X)[:, wanted]
    blocks = schema.encoding["blocks"]
    owner = np.repeat(np.arange(len(blocks)), [width(block) for block in blocks])
    kept = np.isin(owner, owner[wanted])
    encoding = {**schema.encoding, "blocks": [blocks[k] for k in np.unique(owner[kept])]}
    needed = set(needed_columns(encoding))
    encoding["levels"] = {name: v for name, v in encoding["levels"].items() if name in needed}
    names, terms = tuple(compress(schema.names, kept)), tuple(compress(schema.terms, kept))
    return design(replace(schema, names=names, terms=terms, encoding=encoding), X)[:, wanted[kept]]
