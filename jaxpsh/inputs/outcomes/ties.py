"""Times that are equal but for rounding, such as two differences of ages."""

import numpy as np

from jaxpsh.inputs.tables import as_typed, to_digits

# The most that rounding can move a time, as a share of the spread of the times. A difference of
# two decimal years is off by up to 5e-13 years, and one of two float32 ages by up to 8e-6.
_MOST_ERROR = {np.float64: 1e-11, np.float32: 2e-5}


def merge_ties(
    time: np.ndarray, entry: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """(n,) times and entries, with values that differ only by rounding made equal.

    Each such group takes its commonest value in `time`, or 0 if it is at 0. Arrays that need no
    change are returned as they are.
    """
    if not len(time):
        return time, entry
    exits = np.unique(time)
    starts = exits[:0] if entry is None else np.unique(entry)
    values = np.unique(np.concatenate([[0.0], exits, starts]))
    if (values == np.floor(values)).all():
        return time, entry
    tolerance = _tolerance(exits, _precision_of_data(exits, starts))
    gaps = np.diff(values)
    joined = gaps <= _widest_rounding_gap(gaps, tolerance)
    joined |= (values[:-1] < 0) & (values[:-1] >= -tolerance)
    if not joined.any():
        return time, entry

    group = np.concatenate([[0], np.cumsum(~joined)])
    first = np.flatnonzero(np.diff(group, prepend=-1))
    position = np.searchsorted(values, time)
    votes = np.where(values == 0, np.inf, np.bincount(position, minlength=len(values)))
    commonest = values[np.lexsort((-votes, group))[first]]
    # Many small gaps in a row can add up to more than rounding. Those times are left apart.
    narrow = np.maximum.reduceat(values, first) - values[first] <= 2 * tolerance
    merged = np.where(narrow[group], commonest[group], values)
    return merged[position], None if entry is None else merged[np.searchsorted(values, entry)]


def snap_times(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each of `times`, or the member of the sorted `known` that it equals but for rounding."""
    times, known = np.asarray(times, np.float64), np.asarray(known, np.float64)
    known = np.unique(known[np.isfinite(known)])
    if not len(known) or not times.size:
        return times
    after = np.searchsorted(known, times)
    below, above = known[np.maximum(after - 1, 0)], known[np.minimum(after, len(known) - 1)]
    nearest = np.where(times - below <= above - times, below, above)
    gap = np.abs(times - nearest)
    if not np.any((gap > 0) & (gap <= _tolerance(known, np.float32))):
        return times
    own = _precision_of_data(known)
    precision = own if own is np.float32 else _precision(times.ravel())
    # Among dense times, being near one of them is no sign of being equal to it.
    spacing = np.diff(known).min(initial=np.inf)
    last_digit = np.minimum(np.finfo(precision).eps * np.abs(nearest), _tolerance(known, precision))
    tolerance = np.maximum(min(_tolerance(known, own), spacing / 20), last_digit)
    return np.where(gap <= tolerance, nearest, times)


def near_misses(known: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Which of `known`, positive and in any order, `snap_times` might move one of `times` to."""
    if not len(known):
        return np.zeros(0, bool)
    times, last = np.sort(times), float(known.max())
    # Whole numbers are exact, so only `times` can err. With 8 digits they pass for printed float32.
    if last < 1e7 and (known == np.floor(known)).all():
        reach = float(np.finfo(np.float32).eps) * last
    else:
        reach = _tolerance(np.array([0, last]), np.float32)
    below = np.searchsorted(times, known) - np.searchsorted(times, known - reach)
    above = np.searchsorted(times, known + reach, "right") - np.searchsorted(times, known, "right")
    return below + above > 0


def as_written(times: np.ndarray) -> np.ndarray:
    """Each time, or the short decimal that it equals but for rounding: 0.5 for 32.2 − 31.7.

    A user's function compares times with such numbers, as in `lambda t: t > 0.5`.
    """
    written = as_typed(times)
    short = to_digits(times, 6)
    written = np.where(np.abs(times - short) <= 1e-10 * times, short, written)
    # A difference of two float32 ages has only its first few digits right.
    short = to_digits(times, 3)
    return np.where(snap_times(short, times) == times, short, written)


def _precision(*columns: np.ndarray) -> type[np.floating]:
    """float32 if any column's digits end where a float32's do, whatever its type is now."""
    for values in columns:
        values = values[(np.abs(values) > 1e-9) & (np.abs(values) < 2**24)]
        inexact = values[values * 256 != np.floor(values * 256)]
        if 2 * np.count_nonzero(inexact.astype(np.float32) == inexact) > len(inexact):
            return np.float32
    return np.float64


def _precision_of_data(*columns: np.ndarray) -> type[np.floating]:
    """As `_precision`, for sorted follow-up, which may have passed through a text file."""
    return np.float32 if any(map(_is_printed_float32, columns)) else _precision(*columns)


def _is_printed_float32(values: np.ndarray) -> bool:
    """Whether most values are float32s to 8 or 9 digits, as Stata's .30000001 for 0.3 is."""
    values = values[(values > 1e-9) & (values < 2**24)]
    values = values[:: len(values) // 1000 + 1]
    single = values.astype(np.float32).astype(np.float64)

    def is_printed(digits: int) -> np.ndarray:
        scale = 10.0 ** (digits - 1 - np.floor(np.log10(values)))
        return np.abs(np.round(single * scale) / scale - values) <= 1e-14 * values

    printed = is_printed(8) | is_printed(9)
    # A short number such as 0.1 looks the same in either precision, and so is no evidence.
    return int(np.sum(printed & ~is_printed(7))) > max(int(np.sum(~printed)), 1)


def _tolerance(distinct: np.ndarray, precision: type[np.floating]) -> float:
    """The most that rounding can separate two of these sorted times."""
    skipped = len(distinct) // 10
    low, high = float(distinct[skipped]), float(distinct[-1 - skipped])
    return _MOST_ERROR[precision] * (high - low) + 4 * float(np.finfo(precision).eps) * abs(high)


def _widest_rounding_gap(gaps: np.ndarray, tolerance: float) -> float:
    """The widest gap between times that is due to rounding, or 0 if none is.

    Sorted by size, rounding errors are a cluster of tiny gaps, followed by a jump to the real ones.
    Continuous times have tiny gaps too, but no jump: their k-th smallest gap is under 1/r of the
    next with probability r⁻ᵏ. A few real gaps are small by chance, so the jump may skip a tenth.
    """
    small = np.count_nonzero(gaps <= tolerance)
    if not small:
        return 0.0
    ordered, k = np.sort(gaps), np.arange(1, small + 1)
    following = ordered[np.minimum(k + k // 10, len(gaps) - 1)]
    jump = np.log10(following) - np.log10(ordered[:small])
    # Times that span many orders of magnitude have small jumps among their tiniest gaps too.
    found = np.flatnonzero((jump >= np.where(following > tolerance, 1, 3)) & (k * jump >= 4))
    return float(ordered[found[-1]]) if len(found) else 0.0
