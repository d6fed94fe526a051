"""Pad arrays to a few sizes, so that data of a similar size reuse the compiled programs.

A padded row has weight zero and lies in the void bin, and a padded bin is joined to no other.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.core.risk_set import Layout
from jaxpsh.core.timeline import Timeline

# For a small table, padding generously costs less than one more compilation would.
_SMALL_ROWS, _SMALL_COLUMNS = (512, 1536, 4096), 32
SMALL_COLUMN, SMALL_TABLE = _SMALL_ROWS[-1], _SMALL_ROWS[-1] * _SMALL_COLUMNS  # most elements
_STEPS_FROM, _GROWTH = 2048, 1.0625


class Shape(NamedTuple):
    """The padded numbers of rows, of event times, and of the times of censoring or entry.

    `competing` is room for the rows with a competing event, which are set apart if it is less.
    """

    rows: int
    bins: int
    other_bins: int
    competing: int

    @staticmethod
    def roomy(rows: int) -> "Shape":
        """One that holds any table of so many rows."""
        return Shape(rows, rows, rows, rows)


def power_of_two(count: int, least: int) -> int:
    return max(least, 1 << (int(count) - 1).bit_length())


def is_small(rows: int, columns: int) -> bool:
    """Whether a table of this padded size is better served by few programs than by fast ones."""
    return rows <= _SMALL_ROWS[-1] and columns <= _SMALL_COLUMNS


def bucket(layout: Layout, columns: int = 1) -> Shape:
    """The padded size. Row counts within 6% of each other fall into at most two buckets."""
    n = len(layout.status)
    if (small := is_small(n + 1, columns)) or n < _STEPS_FROM:
        rows = min(size for size in _SMALL_ROWS if size > n) if small else power_of_two(n + 1, 256)
        few_times = len(layout.events.joined) <= rows // 2
        return Shape.roomy(rows)._replace(bins=rows // 2 if few_times else rows)
    rows = _STEPS_FROM
    while rows <= n:
        rows = 16 * math.ceil(rows * _GROWTH / 16)

    def room(count: int) -> int:
        # A share of the rows, unlike a number, hardly moves when a few of them are dropped.
        return math.ceil(rows * 2 ** (math.ceil(2 * math.log2(max(count / (n + 1), 1 / 16))) / 2))

    def bins(*lines: Timeline | None) -> int:
        return room(max(len(line.joined) for line in lines if line is not None))

    other = bins(layout.censoring.exits, layout.censoring.entries)
    return Shape(rows, bins(layout.events), other, room(int(np.sum(layout.status > 1))))


def padded_width(columns: int, rows: int) -> int:
    """The padded number of columns, given that of the rows."""
    tiny = rows <= _SMALL_ROWS[0] and columns <= 8
    return _SMALL_COLUMNS if is_small(rows, columns) and not tiny else 8 * -(-max(columns, 1) // 8)


def pad(values: np.ndarray, size: int) -> np.ndarray:
    """Zeros after the last axis, up to `size`."""
    padded = np.zeros((*values.shape[:-1], size), values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded


def pad_layout(layout: Layout, shape: Shape) -> Layout:
    def padded(line: Timeline, bins: int = shape.other_bins) -> Timeline:
        sizes = [bins] * 3 + [shape.rows] * 4
        pairs = zip(line, sizes, strict=True)
        return Timeline._make(None if x is None else pad(np.asarray(x), size) for x, size in pairs)

    old = layout.censoring
    entries = None if old.entries is None else padded(old.entries)
    status: Any = pad(np.asarray(layout.status, np.int8), shape.rows)
    is_last: Any = None if old.is_last is None else pad(np.asarray(old.is_last), shape.rows)
    rows: Any = _including(status > 1, shape.competing) if shape.competing < shape.rows else None
    exits = padded(old.exits)
    censoring = replace(old, exits=exits, entries=entries, competing_rows=rows, is_last=is_last)
    return Layout(status, padded(layout.events, shape.bins), censoring)


def _including(wanted: np.ndarray, size: int) -> np.ndarray:
    """The positions of the rows that are `wanted`, and of enough others to make `size`."""
    return np.flatnonzero(wanted | (np.cumsum(~wanted) <= size - wanted.sum())).astype(np.uint32)
