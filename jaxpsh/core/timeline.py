"""Where each row falls among the distinct times at which something happens in its stratum.

Those times are *bins*, numbered by stratum and then by time. Rows are never reordered: a segment
sum carries them into bins, and the running sums then cost only the number of bins. Bin 0 is a
void for rows that belong in none, so padding any of these arrays with zeros is harmless.

The construction runs on NumPy or on JAX arrays. `fit` uses NumPy, which sorts faster, compiles
nothing, and can tell how few bins are needed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Timeline(NamedTuple):
    """T bins and n rows.

    Attributes:
        joined: (T,) whether a bin is in the same stratum as the one before it.
        final: (T,) the last bin of a bin's stratum.
        row: (T,) one of the rows that made the bin.
        last: (n,) the last bin at or before a row's time.
        before: (n,) the last bin strictly before it.
        following: (n,) the first bin strictly after it.
        entered: (n,) the last bin at or before a row's entry; None without delayed entry.
    """

    joined: Array
    final: Array
    row: Array
    last: Array
    before: Array
    following: Array
    entered: Array | None


def rank_times(xp: Any, stratum: Any, time: Any, entry: Any) -> Any:
    """Number the distinct (stratum, time) pairs in order. The n entries follow the n exits."""
    if entry is not None:
        stratum, time = xp.tile(stratum, 2), xp.concatenate([time, entry])
    order = xp.argsort(time)
    order = order[xp.argsort(stratum[order], stable=True)]
    stratum, time = stratum[order], time[order]
    steps = (stratum[1:] != stratum[:-1]) | (time[1:] != time[:-1])
    ranks = xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(steps, dtype=np.int32)])
    return _put(xp.zeros_like(ranks), order, ranks)


def timeline(xp: Any, ranks: Any, stratum: Any, marked: Any, at_entry: bool = False) -> Timeline:
    """Make a bin of each time at which a `marked` row exits, or enters if `at_entry`."""
    n, points = len(stratum), len(ranks)
    exits, entries = ranks[:n], ranks[n:]
    marks = entries if at_entry else exits
    is_bin = _put(xp.zeros(points + 1, bool), xp.where(marked, marks, points), True)[:points]
    bins_so_far = xp.cumsum(is_bin, dtype=np.int32)
    size = 1 + (int(bins_so_far[-1]) if xp is np else n)

    own = xp.where(marked, bins_so_far[marks], 0)
    row = _put(xp.zeros(size, np.int32), own, xp.arange(n, dtype=np.int32))
    number = xp.arange(size + 1, dtype=np.int32)
    real = (number > 0) & (number <= bins_so_far[-1])
    owner = xp.where(real, xp.concatenate([stratum[row], stratum[:1]]).astype(np.int32), -1)
    joined = real[:-1] & (owner[:-1] == xp.roll(owner, 1)[:-1])
    run = xp.cumsum(~joined, dtype=np.int32)
    ends = _put(xp.zeros(size + 1, np.int32), xp.where(xp.roll(joined, -1), 0, run), number[:-1])

    def in_stratum(bins: Any) -> Any:
        return xp.where(owner[bins] == stratum, bins, 0)

    upto = bins_so_far[exits]
    return Timeline(
        joined=joined,
        final=ends[run],
        row=row,
        last=in_stratum(upto),
        before=in_stratum(upto - is_bin[exits]),
        following=in_stratum(upto + 1),
        entered=in_stratum(bins_so_far[entries]) if points > n else None,
    )


def segment_sum(values: Array, bins: Array, size: int) -> Array:
    """Sum (n, ...) `values` into (size, ...), by their row's bin."""
    total = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return total.at[bins.astype(np.uint32)].add(values, mode="promise_in_bounds")


def pick(values: Array, rows: Array | None) -> Array:
    """Some distinct `rows` of (n, ...) `values`, in order; all of them for None."""
    if rows is None:
        return values
    return values.at[rows].get(mode="promise_in_bounds", unique_indices=True)


def tally(values: Array, bins: Array, size: int, curve: Any = 0, curves: int = 1) -> Array:
    """Sum (n,) `values` into (size, curves), by their row's bin and `curve`."""
    return segment_sum(values, bins * curves + curve, size * curves).reshape(size, -1)


def _put(array: Any, index: Any, values: Any) -> Any:
    if not isinstance(array, np.ndarray):
        return array.at[index].set(values)
    array[index] = values
    return array
