"""Checked outcomes as plain arrays, which is all that an estimate without a model needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from jaxpsh.errors import InputError, listing, unknown, warn
from jaxpsh.inputs import Cohort
from jaxpsh.inputs.cohorts.roles import Role, choose_rows, find_role, identifiers
from jaxpsh.inputs.outcomes import (
    EVERY_CAUSE,
    FollowUp,
    last_rows,
    named_labels,
    read_outcomes,
    warn_if_split,
)
from jaxpsh.inputs.tables import (
    Column,
    Label,
    Table,
    as_array,
    as_table,
    check_aligned,
    check_length,
    combine,
    is_scalar,
    read_columns,
    spelling,
    text,
)

_MOST_FRACTIONS = 20  # more different fractions than this are a measurement, not labels


@dataclass(frozen=True)
class Outcomes:
    """The rows of positive weight.

    Attributes:
        given: How many rows the caller passed.
        index: (n,) each row's position among those.
        status: (n,) 0 for censored, 1 for the cause of interest, and more for any other.
        center: (n,) positions in `centers`; all 0 without centers.
        counts: (n,) how many patients each row stands for.
        weights: (n,) `counts` times the case weight, which is scaled so that the largest is 1.
        entry: (n,) −∞ for a row followed from the start, which is at risk at time 0 too.
        patient: (n,) codes, where a patient may have several rows.
    """

    given: int
    index: np.ndarray
    time: np.ndarray
    status: np.ndarray
    center: np.ndarray
    counts: np.ndarray
    weights: np.ndarray
    entry: np.ndarray
    patient: np.ndarray | None = None
    centers: tuple[Label, ...] = ()

    @cached_property
    def is_weighted(self) -> bool:
        """Whether the patients' case weights differ."""
        return not np.array_equal(self.weights, self.counts)

    @cached_property
    def is_delayed(self) -> bool:
        """Whether any row enters after the start."""
        return bool(np.any(self.entry > -np.inf))

    def take(self, rows: np.ndarray) -> Self:
        """Only these rows."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        taken: dict[str, Any] = {k: v[rows] for k, v in values.items() if isinstance(v, np.ndarray)}
        return replace(self, **taken)

    def split(self, labels: np.ndarray) -> list[Self]:
        """The rows of each label, from the lowest."""
        order = np.argsort(labels, kind="stable")
        return [self.take(k) for k in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)]

    def last_row(self) -> np.ndarray:
        """(n,) the position of the last row of each row's patient."""
        return last_rows(self.patient, self.time)

    def by_patient(self) -> Self:
        """Each patient's last row, with the entry of the first."""
        if self.patient is None:
            return self
        last, entry = self.last_row(), self.entry.copy()
        np.minimum.at(entry, last, self.entry)
        return replace(self, entry=entry, patient=None).take(np.unique(last))

    @cached_property
    def size(self) -> int:
        """The number of patients."""
        return int(self.by_patient().counts.sum())

    def require_follow_up(self, time: float) -> None:
        """Refuse a time past the last row's, unless no row is censored."""
        if time > self.time.max() and (self.status == 0).any():
            raise InputError(
                f"Time {time:g} is past the longest follow-up, {self.time.max():g}, so censoring "
                "leaves the outcomes unknown there. Choose an earlier time or horizon."
            )


def outcomes_of(
    source: Cohort | FollowUp, center: np.ndarray | None = None, centers: Sequence[Label] = ()
) -> Outcomes:
    """Fill in what was not given, and drop rows of weight zero. `center` is (n,) codes."""
    n, weights, entry = len(source.time), source.weights, source.entry
    counts = np.ones(n) if source.counts is None else source.counts
    rows = Outcomes(
        given=n,
        index=np.arange(n),
        time=source.time,
        status=source.status,
        center=np.zeros(n, np.intp) if center is None else center,
        counts=counts,
        weights=counts if weights is None else counts * (weights / weights.max()),
        entry=np.full(n, -np.inf) if entry is None else np.where(entry > 0, entry, -np.inf),
        patient=source.patient,
        centers=tuple(centers),
    )
    return rows if rows.weights.all() else rows.take(np.flatnonzero(rows.weights))


def name_cause(cause: Label) -> str:
    """A cause as titles and labels give it: "relapse", or "cause 1"."""
    return cause if isinstance(cause, str) and not text.is_number(cause) else f"cause {cause}"


class GroupedOutcomes(NamedTuple):
    """The arguments of `cumulative_incidence`, as one checked row for each patient.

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


def read_grouped(X: Any, given: Mapping[str, Any], censored: Any, missing: str) -> GroupedOutcomes:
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
    found = {role: [columns[0].take(kept)] for role, (columns, _) in roles.items()}
    follow_up = read_outcomes(found, EVERY_CAUSE, censored, to_fit=False)
    time, status, center = follow_up.time, follow_up.labels, follow_up.center

    group, groups = np.zeros(len(time), int), list[Label](["all"])
    if "by" in found:
        group, groups = _read_groups(found["by"][0])
    if follow_up.patients is None:
        warn_if_split(time, status.codes, follow_up.entry, center, group, identifiers(table, kept))
    labels = [label for label, _ in status.outcomes]
    is_cause = np.array([label not in status.censored for label in labels])
    rows = outcomes_of(follow_up, center, follow_up.centers).by_patient()
    name = found["time"][0].name if roles["time"].source else "time"
    return GroupedOutcomes(
        rows=replace(rows, status=(np.cumsum(is_cause) * is_cause)[status.outcome[rows.index]]),
        group=group[rows.index],
        groups=tuple(groups),
        causes=tuple(label for label in labels if label not in status.censored),
        by=(found["by"][0].name if roles["by"].source else "group") if "by" in found else None,
        time_name=("Time" if name == "time" else name) + " (days)" * follow_up.in_days,
        in_days=follow_up.in_days,
        dropped=dropped,
    )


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
