"""Time and status from one table of two columns, `y`, which libraries order either way."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpsh.errors import InputError, listing
from jaxpsh.inputs.outcomes.status import MANY_CAUSES
from jaxpsh.inputs.tables import Column, as_array, as_label, read_column, text

# The names that say a column is the time, and those that say it is the status.
_CERTAIN = ("time", "status")
_USUAL = (
    r"t|tte|stop|duration|follow.?up|time.*|.*time|(.*.in.)?(day|week|month|year)s?",
    r"e|event|cause|outcome|delta|f?stat|.*status",
)


def split_outcome(y: Any, cause: Any, censored: Any) -> tuple[Any, Any]:
    """The time and the status in `y`, told apart by their names or else by their values."""
    names, (first, second) = _two_columns(y)
    time_first = _by_names(names, _CERTAIN)
    if time_first is None:
        columns = read_column(first, "y"), read_column(second, "y")
        time_first = _by_names(names, _USUAL)
        # A name can mislead, as "event_at_time" and "days_to_status" do.
        if time_first is None or _cannot_be_status(columns[time_first]):
            by_values = _by_values(*columns, cause, censored)
            time_first = time_first if by_values is None else by_values
    if time_first is None:
        raise InputError(
            "Either column of y could be the time. Make y a data frame or a structured array "
            "whose columns are named 'time' and 'status', and check that the status holds "
            f"cause={cause!r} and censored={censored!r}."
        )
    return (first, second) if time_first else (second, first)


def _two_columns(y: Any) -> tuple[list[Any], list[Any]]:
    """The names of the columns, if they have any, and the columns as the user gave them."""
    if isinstance(y, np.ndarray):
        names = list(y.dtype.names or ())
    elif isinstance(y, Mapping):
        names = list(y)
    else:
        names = list(y.column_names if hasattr(y, "column_names") else getattr(y, "columns", ()))
    if len(names) == 2:
        return names, [y[name] for name in names]
    if names:
        raise InputError(f"y must have two columns, time and status; it has {listing(names)}.")
    table = as_array(y, "y") if hasattr(y, "dtype") else np.asarray(y, object)
    if table.ndim != 2 or table.shape[1] != 2:
        raise InputError(f"y must have two columns, time and status; it has shape {table.shape}.")
    return [], [table[:, 0], table[:, 1]]


def _by_names(names: list[Any], patterns: tuple[str, str]) -> bool | None:
    """Whether the time comes first, or None if the names do not say."""
    for pattern, is_time in zip(patterns, (True, False), strict=True) if names else ():
        first, second = (bool(re.fullmatch(pattern, str(name), re.I)) for name in names)
        if first != second:
            return first == is_time
    return None


def _cannot_be_status(column: Column) -> bool:
    return _like_time(column) > 0 or len(_distinct(column)) > MANY_CAUSES


def _by_values(first: Column, second: Column, cause: Any, censored: Any) -> bool | None:
    """Whether the time comes first, or None if the values leave room for doubt."""
    if (lean := _like_time(first) - _like_time(second)) != 0:
        return lean > 0
    # Both hold whole numbers. A status has the fewer values, and among them the declared codes.
    one, two = _distinct(first), _distinct(second)
    codes_one, codes_two = (_like_status(values, cause, censored) for values in (one, two))
    if codes_one > codes_two:
        return False if len(one) < len(two) else None
    if len(one) > len(two) or (codes_one < codes_two and (not codes_one or len(one) == len(two))):
        return True
    return None


def _like_time(column: Column) -> int:
    """1 if only a time can hold such values, -1 if only a status can, and otherwise 0."""
    values = _distinct(column)
    if column.kind == "duration" or any(isinstance(v, float) and abs(v) > 1e-70 for v in values):
        return 1  # The tiny numbers left out are the zero of a SAS transport file.
    words = any(isinstance(value, str) and not text.is_number(value) for value in values)
    return -1 if words or column.values.dtype == bool else 0


def _like_status(values: list[Any], cause: Any, censored: Any) -> int:
    """0 unless the values are few and include the cause; then 1, or 2 with a censored code too."""
    if len(values) > MANY_CAUSES:
        return 0
    codes = [as_label(code) for code in (cause, *np.ravel(np.array(censored, object)))]
    event, *blanks = (position >= 0 for position in text.positions(codes, values))
    return event + (event and any(blanks))


def _distinct(column: Column) -> list[Any]:
    missing = column.missing()
    return column.take(None if missing is None else ~missing).used()[1]
