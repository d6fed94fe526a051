"""One column from any library, as NumPy holds it, read as numbers or as labels."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, refuse_traced, warn
from jaxpsh.inputs.tables import spelling, text
from jaxpsh.inputs.tables.precision import as_typed, from_half, typed_number
from jaxpsh.inputs.tables.text import Label

_SAS_ZERO = 16.0**-65  # what pandas reads for a zero in a SAS transport file
_DAY = np.timedelta64(1, "D")


class Column(NamedTuple):
    """A named vector.

    Attributes:
        kind: "category" is text or numbers that the user declared to be a factor.
        values: (n,) numbers with NaN for missing, in days for a duration. For text and
            categories, positions in `levels` with -1 for missing.
    """

    name: str
    kind: Literal["number", "duration", "text", "category"]
    values: np.ndarray
    levels: Sequence[Label] = ()

    @property
    def is_coded(self) -> bool:
        return self.kind in ("text", "category")

    def missing(self) -> np.ndarray | None:
        """(n,) which rows are missing, or None where none is."""
        if not self.is_coded and self.values.dtype.kind != "f":
            return None
        mask = self.values < 0 if self.is_coded else np.isnan(self.values)
        return mask if mask.any() else None

    def take(self, rows: np.ndarray | None) -> "Column":
        return self if rows is None else self._replace(values=self.values[rows])

    def without_markers(self, keep: Collection[Label] = ()) -> "Column":
        """The column with texts such as "NA" and "." made missing, even if it is a category."""
        marked = [j for j, v in enumerate(self.levels) if _is_missing(v, keep, declared=False)]
        if not marked:
            return self
        return self._replace(values=np.where(np.isin(self.values, marked), -1, self.values))

    def used(self) -> tuple[np.ndarray, list[Any]]:
        """Codes from 0 and the values that occur, as written. No row may be missing."""
        codes, distinct = factorize(self.values)
        if self.is_coded:
            return codes, [self.levels[code] for code in distinct.tolist()]
        if distinct.dtype.kind == "f":
            # A column joined from two files may have one number in both precisions.
            merged, distinct = factorize(as_typed(distinct))
            codes = merged[codes]
        return codes, [_plain(value) for value in distinct.tolist()]

    def numbers(self) -> np.ndarray:
        """(n,) finite float64. No row may be missing."""
        if self.is_coded:
            codes, levels = self.used()
            values = np.array(text.parse_numbers([str(v) for v in levels], self.name))[codes]
        else:
            values = self.values.astype(np.float64, copy=False)
        if not np.isfinite(values).all():
            raise InputError(
                f"{self.name!r} is infinite in {where(~np.isfinite(values))}. "
                "Every value must be finite: correct these, or mark them as missing."
            )
        return values

    def numbers_or_nan(self) -> np.ndarray:
        """(n,) float64, with NaN for missing."""
        if (mask := self.missing()) is None:
            return self.numbers()
        values = np.full(len(mask), np.nan)
        values[~mask] = self.take(~mask).numbers()
        return values

    def labels(self) -> tuple[np.ndarray, list[Label]]:
        """(n,) codes from 0, and the label of each code. No row may be missing."""
        codes, labels = self.used()
        if self.is_coded:
            spelling.check_spelling(labels, self.name)
            return codes, [text.trim(v) if isinstance(v, str) else v for v in labels]
        largest = max(-labels[0], labels[-1]) if labels else 0
        if self.values.dtype.kind == "f" and largest >= 2**53:
            raise InputError(
                f"{self.name!r} has labels that are infinite, or too long for a float to keep "
                "apart. Read the column as text."
            )
        if self.values.dtype == np.float32 and largest > 2**24:
            warn(
                f"{self.name!r} has labels above {2**24:,} in single precision, which gives "
                "neighboring numbers one value. Store the column as whole numbers or as text."
            )
        return codes, labels


def read_column(values: Any, name: str, keep: Collection[Label] = ()) -> Column:
    """Convert an array, list or Series. Texts in `keep` are labels even if they spell "NA"."""
    order = _declared_levels(values)
    if (chunks := _dictionary_chunks(values)) is not None:
        # NumPy would misread the nulls of an Arrow dictionary column.
        items = [item for chunk in chunks for item in chunk.dictionary_decode().to_pylist()]
        return _from_objects(items, name, keep, order)
    array = as_array(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        got = f"the single value {values!r}" if array.ndim == 0 else f"shape {array.shape}"
        raise InputError(f"{name!r} needs one value per row, but has {got}.")
    if order is not None or array.dtype.kind in "OUST":
        return _from_objects(array.tolist(), name, keep, order)
    if array.dtype.kind in "biuf":
        return Column(name, "number", true_zeros(from_half(array)))
    if array.dtype.kind == "m":
        return Column(name, "duration", _days(array, name))
    if array.dtype.kind == "M":
        raise date_error(name)
    raise InputError(f"{name!r} has type {array.dtype}. Give real numbers, text or durations.")


def as_array(values: Any, name: str) -> np.ndarray:
    """`np.asarray`, except that masked entries become missing instead of showing through."""
    if hasattr(values, "filled") and np.ma.is_masked(values):
        blank = np.float64("nan") if values.dtype.kind in "biuf" else np.array(None)
        return np.where(values.mask, blank, values.data)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name!r} has rows of different lengths. Make them equal.") from error
    except TypeError as error:
        refuse_traced(error)
        raise
    # JAX's bfloat16 and its kin are opaque to NumPy until they are cast.
    return array.astype(np.float64) if array.dtype.type.__module__ == "ml_dtypes" else array


def true_zeros(array: np.ndarray) -> np.ndarray:
    """The array, with 0 wherever pandas has misread the zero of a SAS transport file."""
    if array.dtype == np.float64 and (tiny := array == _SAS_ZERO).any():
        return np.where(tiny, 0.0, array)
    return array


def _from_objects(
    items: list[Any], name: str, keep: Collection[Label], order: list[Any] | None
) -> Column:
    """A column from Python objects. Each distinct value is examined once, whatever the rows.

    Args:
        order: The levels that a category declares, which need not have rows.
    """
    # Stata and SPSS give a number with a few value labels as a category of numbers and words.
    # Nobody declared that to be a factor, so it is read as the same values in text would be.
    declared = order is not None and len({isinstance(v, str | bytes) for v in order}) < 2
    if any(kind.__name__ == "StataMissingValue" for kind in set(map(type, items))):
        items = [None if type(v).__name__ == "StataMissingValue" else v for v in items]
    try:
        present = [v for v in dict.fromkeys(items) if not _is_missing(v, keep, declared)]
    except TypeError as error:
        raise InputError(f"{name!r} holds lists or other containers, not values.") from error

    def spread(results: Sequence[Any], missing: float) -> np.ndarray:
        lookup = dict(zip(present, results, strict=True))
        return np.array([lookup.get(item, missing) for item in items])

    if any(isinstance(v, datetime.date | datetime.time | np.datetime64) for v in present):
        raise date_error(name)
    spans = [isinstance(v, datetime.timedelta | np.timedelta64) for v in present]
    if spans and all(spans):
        days = [_days(np.timedelta64(v), name) for v in present]
        return Column(name, "duration", spread(days, np.nan))
    labels = [as_label(v) for v in present]
    if any(isinstance(label, str) for label in labels):
        labels = [str(label) for label in labels]
    elif order is None or (not declared and not any(text.trim(str(v)) in keep for v in order)):
        values = spread([_plain(v) for v in present], np.nan)
        return Column(name, "number", values.astype(float) if values.dtype == object else values)
    listed = [as_label(level) for level in order or () if not _is_missing(level, keep, declared)]
    rank = {str(level): i for i, level in enumerate(dict.fromkeys(listed))}
    if any(isinstance(label, str) for label in labels):
        listed = [str(level) for level in listed]
    levels = sorted({*labels, *listed}, key=lambda v: (rank.get(str(v), 0), _sort_key(v)))
    code = {level: i for i, level in enumerate(levels)}
    codes = spread([code[label] for label in labels], -1).astype(np.intp)
    return Column(name, "category" if declared else "text", codes, levels)


def _is_missing(value: Any, keep: Collection[Label], declared: bool) -> bool:
    if isinstance(value, str | bytes):
        word = text.trim(str(as_label(value)))
        return not word or (word in text.MISSING and not declared and word not in keep)
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _sort_key(label: Label) -> tuple[bool, float, str]:
    number = text.plain_number(label)
    return number is None, number or 0.0, text.trim(str(label))


def _days(spans: Any, name: str) -> Any:
    if np.datetime_data(spans.dtype)[0] in ("Y", "M", "generic"):
        raise InputError(f"{name!r} has type {spans.dtype}, of no fixed length. Give it in days.")
    return spans / _DAY


def as_label(value: Any) -> Label:
    """A value as the name of a level or a center: as it was typed, in a type that JSON holds."""
    label = _plain(value)
    return typed_number(label) if isinstance(label, float) else label


def _plain(value: Any) -> Label:
    """A Python number or text. 3.0 is 3, since one missing value makes a whole column float."""
    if isinstance(value, np.generic) and not isinstance(value, np.timedelta64):
        value = from_half(np.asarray(value)).item()
    if isinstance(value, int):
        return value
    if isinstance(value, float) and value == _SAS_ZERO:
        return 0
    if isinstance(value, Real | Decimal) and not isinstance(value, np.timedelta64):
        return int(float(value)) if float(value).is_integer() else float(value)
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def factorize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes from 0 and the sorted distinct values. Small whole numbers are counted, not sorted."""
    if len(values) and values.min() >= 0 and float(values.max()) <= 4 * len(values) + 1000:
        whole = values.astype(np.intp, copy=False)
        if values.dtype.kind != "f" or (whole == values).all():
            seen = np.bincount(whole) > 0
            return (seen.cumsum() - 1)[whole], seen.nonzero()[0].astype(values.dtype)
    distinct, codes = np.unique(values, return_inverse=True)
    return codes, distinct


def complete(column: Column) -> Column:
    """The column itself, or an error if a value is missing."""
    if (mask := column.missing()) is not None:
        raise InputError(f"{column.name!r} is missing in {where(mask)}. Fill in or remove these.")
    return column


def where(mask: np.ndarray) -> str:
    """How many rows a mask marks, for a message: "3 rows"."""
    count = int(np.count_nonzero(mask))
    return f"{count:,} row" + "s" * (count != 1)


def date_error(name: str) -> InputError:
    return InputError(
        f"{name!r} holds dates. Subtract a starting date to get a duration or, if the column is "
        "not needed, drop it or list the covariates in formula=."
    )


def check_aligned(arguments: Mapping[str, Any]) -> None:
    """Refuse pandas objects whose indexes differ, since rows are paired by position."""
    indexed = []
    for name, value in arguments.items():
        listed = isinstance(value, list | tuple) and value and hasattr(value[0], "iloc")
        each = {f"{name}[{j}]": v for j, v in enumerate(value)} if listed else {name: value}
        indexed += [(label, v.index) for label, v in each.items() if hasattr(v, "iloc")]
    for name, index in indexed[1:]:
        first, expected = indexed[0]
        if len(index) == len(expected) and not index.equals(expected):
            raise InputError(
                f"The index of {name} differs from that of {first}, so their rows may not "
                f"correspond. Pass {name}.reindex({first}.index) to pair them by index, or "
                f"{name}.to_numpy() to pair them by position."
            )


def check_length(name: str, length: int, other: str, rows: int) -> None:
    if length != rows:
        raise InputError(
            f"{name} has {length:,} rows but {other} has {rows:,}. Their lengths must be equal."
        )


def read_numbers(values: Any, name: str) -> np.ndarray:
    """Finite float64 values in the shape given. Durations become days."""
    array = as_array(values, name)
    return complete(read_column(array.reshape(-1), name)).numbers().reshape(array.shape)


def read_nonnegative(column: Column) -> np.ndarray:
    """(n,) times or weights."""
    return check_nonnegative(column.numbers(), column.name)


def check_nonnegative(values: np.ndarray, name: str) -> np.ndarray:
    if len(values) and values.min() < 0:
        raise InputError(
            f"{name!r} is negative in {where(values < 0)}: "
            f"{listing(np.unique(values[values < 0]), 5)}. Correct or remove these."
        )
    return values


def _declared_levels(values: Any) -> list[Any] | None:
    """A category's levels in order, or [] if it declares none. None for any other column."""
    dtype = getattr(values, "dtype", None)
    if type(dtype).__name__ in ("CategoricalDtype", "Enum"):
        return list(values.dtype.categories)
    if type(dtype).__name__ == "Categorical":  # Polars shares its levels between columns
        return []
    if (chunks := _dictionary_chunks(values)) is not None:
        return [level for chunk in chunks for level in chunk.dictionary.to_pylist()]
    return None


def _dictionary_chunks(values: Any) -> list[Any] | None:
    if hasattr(getattr(values, "dtype", None), "pyarrow_dtype"):  # Arrow inside pandas
        values = getattr(values, "array", values).__arrow_array__()
    if type(getattr(values, "type", None)).__name__ != "DictionaryType":
        return None
    return list(getattr(values, "chunks", [values]))
