"""From the arguments of `cumulative_incidence` to one checked row for each patient."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpsh.errors import InputError, listing, unknown, warn
from jaxpsh.inputs.cohorts.roles import Role, choose_rows, find_role, identifiers
from jaxpsh.inputs.outcomes import (
    follow_up,
    named_labels,
    read_patients,
    read_status,
    warn_if_split,
)
from jaxpsh.inputs.tables import (
    Column,
    Label,
    Table,
    as_array,
    as_label,
    as_table,
    check_aligned,
    check_length,
    combine,
    complete,
    is_scalar,
    read_column,
    read_columns,
    read_nonnegative,
    spelling,
    text,
)
from jaxpsh.inputs.tables.spelling import warn_of_look_alikes
from jaxpsh.nonparametric.outcomes import Outcomes, make_outcomes

_MOST_FRACTIONS = 20  # more different fractions than this are a measurement, not labels


@dataclass(frozen=True)
class Sample:
    """The patients, with the labels of their codes.

    Attributes:
        rows: Their `status` is 0 for censored, and otherwise 1 + a position in `causes`.
        group: (n,) positions in `groups`.
        by: The name of what defines the groups, or None without any.
        in_days: Whether time came as a duration.
        dropped: Rows left out for missing values.
    """

    rows: Outcomes
    group: np.ndarray
    groups: tuple[Label, ...]
    causes: tuple[Label, ...]
    by: str | None
    time_name: str
    in_days: bool
    dropped: int


def read_sample(X: Any, given: Mapping[str, Any], censored: Any, missing: str) -> Sample:
    """Check the per-row arguments in `given`. No other column of X can be refused."""
    if not isinstance(missing, str) or missing not in ("raise", "drop"):
        raise unknown("value of missing", missing, ("raise", "drop"))
    given = {role: value for role, value in given.items() if value is not None}
    if "time" not in given or "status" not in given:
        raise InputError("Both time and status are needed, as arrays or as names of columns.")
    check_aligned({"X": X} | given)
    table = None if X is None else as_table(X)
    n = _count_rows(X, table, given["time"])
    keep = {"status": named_labels("", censored)}
    roles = {
        role: _find_by(value, table, n)
        if role == "by"
        else find_role(role, value, table, n, keep.get(role, ()))
        for role, value in given.items()
    }
    kept, dropped, _ = choose_rows(roles, [], n, missing == "drop")
    found = {role: columns[0].take(kept) for role, (columns, _) in roles.items()}

    time, entry = follow_up(found["time"], found.get("entry"))
    status, causes = _read_causes(found["status"], censored)
    patient = None
    if "id" in found:
        patients = read_patients(found["id"], time, entry)
        patients.check_events_last(status)
        for role in ("center", "by", "weights", "counts"):
            if role in found:
                patients.check_fixed(f"{found[role].name!r} ({role})", found[role].values)
        patient = patients.codes
    center = _read_centers(found["center"]) if "center" in found else None
    group, groups = _read_groups(found["by"]) if "by" in found else (np.zeros_like(status), ["all"])
    if patient is None:
        codes = None if center is None else center[0]
        warn_if_split(time, status, entry, codes, group, identifiers(table, kept))
    weights, counts = (found[r].numbers() if r in found else None for r in ("weights", "counts"))
    rows = make_outcomes(time, status, center, weights, counts, entry, patient).by_patient()
    in_days = found["time"].kind == "duration"
    name = found["time"].name if roles["time"].source else "time"
    return Sample(
        rows=rows,
        group=group[rows.index],
        groups=tuple(groups),
        causes=causes,
        by=(found["by"].name if roles["by"].source else "group") if "by" in found else None,
        time_name=("Time" if name == "time" else name) + " (days)" * in_days,
        in_days=in_days,
        dropped=dropped,
    )


def read_times(times: Any, in_days: bool, name: str = "times") -> np.ndarray:
    """(T,) times on the scale of the follow-up, which is `in_days` if it came as a duration."""
    array = as_array(times, name)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} must be a time or a list of times, but has shape {array.shape}.")
    column = complete(read_column(array.reshape(-1), name))
    if column.kind == "duration" and not in_days:
        raise InputError(f"{name} is a duration, but time is not. Give numbers in time's unit.")
    return read_nonnegative(column)


def _count_rows(X: Any, table: Table | None, time: Any) -> int:
    if table is not None:
        return table.rows
    if X is None:
        return len(np.atleast_1d(as_array(time, "time")))
    # Otherwise a call that leaves X out would read the status as time, and the center as status.
    if len(shape := np.shape(X)) != 2:
        raise InputError(
            "X must be a data frame, and time and status come after it. To give every argument "
            "as values, call cumulative_incidence(None, time, status)."
        )
    return shape[0]


def _find_by(value: Any, table: Table | None, rows: int) -> Role:
    """One column or several, by name or by value, as one column of labels."""
    listed = isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value)
    if is_scalar(value) or (
        listed and table and (len(value) != rows or all(v in table for v in value))
    ):
        names = [value] if is_scalar(value) else value
        column = combine([find_role("by", name, table, rows).columns[0] for name in names])
        return Role([column], column.name)
    column = combine(read_columns(value, "by"))
    check_length("by", len(column.values), "X", rows)
    name = column.name if as_table(value) else getattr(value, "name", None)
    return Role([column._replace(name=str(name or "by"))], str(name) if name else None)


def _read_centers(column: Column) -> tuple[np.ndarray, list[Label]]:
    codes, labels = column.labels()
    warn_of_look_alikes(column.name, dict(zip(labels, np.bincount(codes).tolist(), strict=True)))
    return codes, labels


def _read_groups(column: Column) -> tuple[np.ndarray, list[Label]]:
    codes, labels = column.labels()
    fractions = [label for label in labels if isinstance(label, float)]
    if len(fractions) > _MOST_FRACTIONS and not column.is_coded:
        raise InputError(
            f"by takes groups, but {column.name!r} has {len(labels):,} different values, such as "
            f"{listing(fractions[:3])}. Cut it into a few groups first, as pandas.cut does."
        )
    sizes = dict(zip(labels, np.bincount(codes).tolist(), strict=True))
    if alike := spelling.look_alikes(sizes):
        warn(
            f"{column.name!r} has labels that may be one group spelt in different ways, such as "
            f"{listing(alike[0])}. Each gets a curve. If they are the same, give them one spelling."
        )
    return codes, labels


def _read_causes(column: Column, censored: Any) -> tuple[np.ndarray, tuple[Label, ...]]:
    """(n,) 0 for censored and 1, 2, ... for the causes, and those causes' labels."""
    codes, written = column.labels()
    listed = [as_label(v) for v in ([censored] if is_scalar(censored) else censored)]
    sizes = np.bincount(codes) * (_match(written, listed) < 0)
    if not sizes.any():
        raise InputError(
            f"{column.name!r} has no events: its only values, {listing(written)}, are censored. "
            "Check status and censored=."
        )
    # Any cause will do for the checks that `fit` makes of a status column.
    outcome = read_status(column, written[sizes.argmax()], censored)
    causes = tuple(label for label, _ in outcome.outcomes if label not in outcome.censored)
    return np.where(outcome.codes > 0, 1 + _match(written, causes)[codes], 0), causes


def _match(labels: Sequence[Label], known: Sequence[Label]) -> np.ndarray:
    """Each label's position in `known`, or -1. In a status, "1.0" and "1" are one code."""
    by_number = {text.plain_number(label): j for j, label in enumerate(known)} | {None: -1}
    exact = zip(labels, text.positions(labels, known), strict=True)
    return np.array([j if j >= 0 else by_number.get(text.plain_number(v), -1) for v, j in exact])
