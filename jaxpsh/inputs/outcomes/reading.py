"""The one reader of outcomes, for fits, observed curves and measures of prediction alike."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing
from jaxpsh.inputs.outcomes.patients import Patients, read_patients
from jaxpsh.inputs.outcomes.status import Status, named_labels, read_status
from jaxpsh.inputs.outcomes.ties import merge_ties
from jaxpsh.inputs.tables import (
    Column,
    Label,
    as_array,
    check_aligned,
    check_length,
    check_nonnegative,
    combine,
    complete,
    read_column,
    read_columns,
    read_nonnegative,
    where,
)
from jaxpsh.inputs.tables.spelling import warn_of_look_alikes

# The arguments that must be the same in all rows of a patient, as an error describes them.
_FIXED = {role: role for role in ("center", "by", "weights", "counts")} | {
    "censoring_by": "a censoring group",
    "censoring_covariates": "a censoring covariate",
}


class FollowUp(NamedTuple):
    """What happened to each of n rows, and when. An argument that was not given is None.

    Attributes:
        labels: The status, with its labels.
        center: (n,) positions in `centers`.
        in_days: Whether time came as a duration, and so is now in days.
    """

    time: np.ndarray
    entry: np.ndarray | None
    labels: Status
    center: np.ndarray | None
    centers: tuple[Label, ...]
    weights: np.ndarray | None
    counts: np.ndarray | None
    patients: Patients | None
    in_days: bool

    @property
    def status(self) -> np.ndarray:
        """(n,) 0 for censored, 1 for the cause of interest, 2 for any other."""
        return self.labels.codes

    @property
    def patient(self) -> np.ndarray | None:
        """(n,) a code for each row's patient."""
        return None if self.patients is None else self.patients.codes


def read_outcomes(
    found: Mapping[str, Sequence[Column]],
    cause: Any,
    censored: Any,
    *,
    accepted: Collection[Label] | None = None,
    to_fit: bool = True,
    merge: bool = True,
) -> FollowUp:
    """Check the outcomes, singly and against each other.

    Args:
        found: The complete columns of "time", "status" and any other per-row argument.
        accepted, to_fit: See `read_status`.
        merge: Whether times that differ only by rounding are made equal.
    """
    one = {role: columns[0] for role, columns in found.items()}
    time, entry = _read_span(one["time"], one.get("entry"), merge)
    weights, counts = (read_weights(one[r], r) if r in one else None for r in ("weights", "counts"))
    patients, ends = None, counts
    if "id" in one:
        patients = read_patients(one["id"], time, entry)
        ends = patients.is_last * (1 if counts is None else counts)
        for role, words in _FIXED.items():
            for column in found.get(role, ()):
                name = role if column.name == role else f"{column.name!r} ({words})"
                patients.check_fixed(name, column.values)
    status = read_status(one["status"], cause, censored, ends, accepted, to_fit)
    if patients is not None:
        patients.check_events_last(status.codes)
    center, centers = one["center"].labels() if "center" in one else (None, [])
    if center is not None and accepted is None:
        sizes = dict(zip(centers, np.bincount(center, ends).tolist(), strict=True))
        warn_of_look_alikes(one["center"].name, sizes)
    in_days = one["time"].kind == "duration"
    return FollowUp(time, entry, status, center, tuple(centers), weights, counts, patients, in_days)


def read_arrays(cause: Any = 1, censored: Any = 0, to_fit: bool = True, **given: Any) -> FollowUp:
    """`read_outcomes` for arguments that come as arrays or Series, without a table."""
    given = {role: v for role, v in given.items() if v is not None or role in ("time", "status")}
    check_aligned(given)
    found: dict[str, list[Column]] = {}
    for role, values in given.items():
        keep = named_labels(cause, censored) if role == "status" else []
        if role in ("center", "id"):
            column = combine(read_columns(values, role))._replace(name=role)
        else:
            column = read_column(values, role, keep).without_markers(keep)
        found[role] = [complete(column)]
    for role, (column,) in found.items():
        check_length(role, len(column.values), "time", len(found["time"][0].values))
    return read_outcomes(found, cause, censored, to_fit=to_fit)


def _read_span(
    end: Column, start: Column | None, merge: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """(n,) times and entries from complete columns. An entry is before its time, or 0."""
    time, entry = end.numbers(), None if start is None else start.numbers()
    mixed = start is not None and (start.kind == "duration") != (end.kind == "duration")
    if start is not None and mixed and start.values.any():
        raise InputError(
            f"Only one of {start.name!r} and {end.name!r} is a duration, so their units "
            "may differ. Give both as durations or both as numbers."
        )
    if merge:
        time, entry = merge_ties(time, entry)
    check_nonnegative(time, end.name)
    if start is None or entry is None:
        return time, None
    check_nonnegative(entry, start.name)
    if (late := (entry >= time) & (entry > 0)).any():
        first = late.argmax()
        raise InputError(
            f"The entry time {start.name!r} is at or after the end of follow-up "
            f"{end.name!r} in {where(late)}, such as {entry[first]:g} against "
            f"{time[first]:g}. These are never at risk: correct or remove them."
        )
    return time, entry


def read_weights(column: Column, role: str) -> np.ndarray:
    """(n,) `weights` or `counts`. A missing one is an error even where rows may be dropped."""
    if (mask := column.missing()) is not None:
        raise InputError(
            f"{column.name!r} is missing in {where(mask)}, but {role} must be known. "
            "Use 0 to leave a row out."
        )
    values = read_nonnegative(column)
    if role == "counts" and (fractional := values != np.floor(values)).any():
        raise InputError(
            f"counts must be whole numbers, but {column.name!r} has "
            f"{listing(np.unique(values[fractional]), 5)}. Pass sampling weights as weights=."
        )
    return values


def read_time_points(times: Any, in_days: bool, name: str = "times") -> np.ndarray:
    """(T,) times at which a result is wanted. They may be durations if the follow-up was."""
    array = as_array(times, name)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} must be a time or a list of times, but has shape {array.shape}.")
    column = complete(read_column(array.reshape(-1), name))
    if column.kind == "duration" and not in_days:
        raise InputError(f"{name} is a duration, but time is not. Give numbers in time's unit.")
    return read_nonnegative(column)
