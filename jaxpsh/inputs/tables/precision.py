"""Numbers that were stored in single precision, read as the decimals that were typed.

In single precision, Stata's default, 1.2 is 1.2000000477. That changes no estimate, but it is above
a cutoff of 1.2, and is another label than 1.2. Such numbers are found by their value and not by
their type, since pandas and Polars widen them unasked, as when a row is taken from a frame. Only
one double in 500 million is also a single by chance.
"""

from collections.abc import Iterable

import numpy as np


def as_typed(values: np.ndarray, known: Iterable[float] = ()) -> np.ndarray:
    """(n,) float64, in which each single-precision number is the decimal that it stands for.

    That is the decimal of up to 7 digits that rounds to it, if there is one.

    Args:
        known: Numbers that the values will be compared with. A value that is one of these in
            single precision becomes it, so that a number with no short decimal, as 1/3, is found.
    """
    values = np.asarray(values, np.float64)
    rows = np.flatnonzero((_single(values) == values) & (values != np.floor(values)))
    if not len(rows):
        return values
    stored = values[rows]
    long, short = to_digits(stored, 7), to_digits(stored, 6)
    typed = np.where(_single(short) == stored, short, stored)
    typed = np.where((typed == stored) & (_single(long) == stored), long, typed)
    for number in known:
        typed[(stored == _single(np.float64(number))) & (stored != long)] = number
    values = values.copy()
    values[rows] = typed
    return values


def typed_number(value: float) -> float:
    """`as_typed` for one number."""
    return value if value.is_integer() else float(as_typed(np.array([value]))[0])


def from_half(values: np.ndarray) -> np.ndarray:
    """float16 as the shortest decimals that round to it. Other types are returned as they are.

    This goes by type: so few digits are no sign of rounding, once a number has been widened.
    """
    if values.dtype != np.float16:
        return values
    distinct, places = np.unique(values, return_inverse=True)
    typed = np.where(distinct == np.floor(distinct), distinct, distinct.astype(str).astype(float))
    return typed[places].reshape(values.shape)


def to_digits(values: np.ndarray, digits: int) -> np.ndarray:
    """Values rounded to so many significant digits, or to whole numbers if those have more."""
    size = np.floor(np.log10(np.where(values == 0, 1, np.abs(values))))
    # Powers of ten up to 10²² are exact, so the quotient is the double that the decimal would give.
    scale = 10.0 ** np.clip(digits - 1 - size, 0, 22)
    return np.round(values * scale) / scale


def _single(values: np.ndarray | np.float64) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float32)
