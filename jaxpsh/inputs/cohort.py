"""What reading produces: the rows as plain arrays, and a description that holds no rows."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from jaxpsh.errors import InputError, unknown

_MOST_PATIENTS = 10**8

Label = str | int | float | bool


@dataclass(frozen=True)
class Schema:
    """How the user's table became arrays. Every field is plain data that JSON can hold.

    Attributes:
        names: One per design column.
        terms: For each design column, the term it belongs to.
        centers: The label of each center code; empty without a center.
        cause, censored: The status values that mean the event of interest, and censoring.
        outcomes: (label, rows) for each status value, with `counts` applied.
        rows: How many rows the user gave.
        dropped: Rows left out for missing values.
        missing: (column, count) for each column that had missing values.
        roles: For each per-row argument that was given ("time", "center", "weights", ...),
            its column name or names, or None where it came as an array.
        time_unit: "days" where time was a duration, else None.
        encoding: What `design` needs to encode new rows; None for a plain array.
    """

    names: tuple[str, ...]
    terms: tuple[str, ...]
    centers: tuple[Label, ...]
    cause: Label
    censored: Label
    outcomes: tuple[tuple[Label, int], ...]
    rows: int
    dropped: int
    missing: tuple[tuple[str, int], ...]
    roles: Mapping[str, Any]
    time_unit: str | None
    encoding: Mapping[str, Any] | None


@dataclass(frozen=True)
class Cohort:
    """Checked rows, none missing and none of weight zero. Arrays may be the user's: never write.

    Attributes:
        X: (n, d) float64.
        time: (n,) float64.
        status: (n,) 0 for censored, 1 for the cause of interest, 2 for any other.
        index: (n,) each row's position in the user's data.
        center: (n,) positions in `schema.centers`.
        entry, weights, counts: (n,) float64.
        censoring_group: (n,) codes from 0.
        censoring_covariates: (n, q) float64.
    """

    schema: Schema
    X: np.ndarray
    time: np.ndarray
    status: np.ndarray
    index: np.ndarray
    center: np.ndarray | None = None
    entry: np.ndarray | None = None
    weights: np.ndarray | None = None
    counts: np.ndarray | None = None
    censoring_group: np.ndarray | None = None
    censoring_covariates: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> Self:
        """The same cohort with only `rows`. Codes and the schema keep their meaning."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        taken: dict[str, Any] = {k: v[rows] for k, v in values.items() if isinstance(v, np.ndarray)}
        return replace(self, **taken)

    def patients(self) -> np.ndarray:
        """The row of each patient: a row with a count is repeated that many times."""
        rows = np.arange(len(self.time))
        if self.counts is None:
            return rows
        if self.counts.sum() > _MOST_PATIENTS:
            raise InputError(
                f"counts adds up to {self.counts.sum():,.0f} patients, and at most "
                f"{_MOST_PATIENTS:,} can be split at random. Use criterion='bic' on all of them."
            )
        return np.repeat(rows, self.counts.astype(int))

    def recount(self, counts: np.ndarray) -> Self:
        """The cohort with (n,) `counts` of each row's patients."""
        cohort = self if self.counts is None else replace(self, counts=counts.astype(float))
        return cohort.take(np.flatnonzero(counts))


def positions(key: object, kind: str, *labellings: tuple[str, ...]) -> list[int]:
    """The columns labelled `key` by the first labelling that has it, or else at that position."""
    for labels in labellings:
        if found := [j for j, label in enumerate(labels) if label == str(key)]:
            return found
    if isinstance(key, Integral) and 0 <= int(key) < len(labellings[0]):
        return [int(key)]
    raise unknown(kind, key, dict.fromkeys(sum(labellings, ())))
