"""Several rows for a patient, which together must make one unbroken follow-up.

With `id`, the rows are put in order and checked. Without it, `warn_if_split` looks for signs that
the user has forgotten it.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxpsh.errors import InputError, warn
from jaxpsh.inputs.tables import Column, Label, Matrix, factorize

# The search for split rows looks at no more than this.
_MOST_COLUMNS, _MOST_ROWS, _SHUFFLES = 12, 10_000, 12


class Patients(NamedTuple):
    """Whose rows these are.

    Attributes:
        codes: (n,) positions in `labels`.
        previous: (n,) the position of the patient's row before this one, or -1 for their first.
    """

    codes: np.ndarray
    labels: Sequence[Label]
    previous: np.ndarray

    @property
    def is_last(self) -> np.ndarray:
        """(n,) whether a row ends its patient's follow-up."""
        last = np.ones(len(self.codes), bool)
        last[self.previous[self.previous >= 0]] = False
        return last

    def changes(self, values: np.ndarray) -> np.ndarray:
        """(n,) whether a row's value differs from that of the patient's row before."""
        return (self.previous >= 0) & (values != values[self.previous])

    def check_events_last(self, status: np.ndarray) -> None:
        """Refuse a row that follows an event of any cause."""
        if (after := (self.previous >= 0) & (status[self.previous] != 0)).any():
            raise self.error(
                after,
                "has a row after an event",
                "Follow-up ends at the first event of any cause: remove the later rows, and "
                "mark every row but a patient's last as censored.",
            )

    def check_fixed(self, name: str, values: np.ndarray) -> None:
        """Refuse (n,) values that change within a patient."""
        if (changed := self.changes(values)).any():
            raise self.error(changed, *changing(name))

    def error(self, rows: np.ndarray, fault: str, way_out: str) -> InputError:
        """The error that names the patient of the first of `rows`, an (n,) mask."""
        others = len(np.unique(self.codes[rows])) - 1
        more = f" The same goes for {others:,} more." if others else ""
        label = self.labels[self.codes[rows.argmax()]]
        return InputError(f"Patient {label!r} {fault}.{more} {way_out}")


def changing(name: str) -> tuple[str, str]:
    """The fault and the way out, for a value that belongs to the patient and not to the row."""
    return (
        f"has more than one value of {name}",
        "It belongs to the patient: give all their rows one value, such as the first. If these "
        "are different patients, give each an id of their own.",
    )


def read_patients(id: Column, time: np.ndarray, entry: np.ndarray | None) -> Patients:
    """Put each patient's rows in order, and refuse overlaps and gaps."""
    codes, labels = id.labels()
    order = np.lexsort((time, codes))
    follows = codes[order[1:]] == codes[order[:-1]]
    previous = np.full(len(codes), -1)
    previous[order[1:][follows]] = order[:-1][follows]
    patients, later = Patients(codes, labels, previous), previous >= 0
    if not later.any():
        return patients
    if entry is None:
        raise patients.error(
            later,
            "has several rows, but nothing says when each starts",
            "Pass each row's start as entry=. If the rows are of different patients who belong "
            "together, pass that column as center= instead of id=.",
        )
    ended = time[previous]
    # A row that ends at 0 would share time 0 with the next, since an entry of 0 includes it.
    if (overlap := later & ((entry < ended) | (ended == 0))).any():
        row = overlap.argmax()
        raise patients.error(
            overlap,
            f"has rows that overlap: one runs from {entry[previous[row]]:.12g} to "
            f"{ended[row]:.12g}, and another from {entry[row]:.12g} to {time[row]:.12g}",
            "Start each row where the one before ends, and remove repeated or empty rows.",
        )
    if (gap := later & (entry > ended)).any():
        row = gap.argmax()
        raise patients.error(
            gap,
            f"has a gap: one row ends at {ended[row]:.12g}, and the next starts at "
            f"{entry[row]:.12g}",
            "Start each row where the one before ends, or end follow-up at the gap.",
        )
    return patients


def last_rows(patient: np.ndarray | None, time: np.ndarray) -> np.ndarray:
    """(n,) the position of the last row of each row's patient. Without codes, each is its own."""
    if patient is None:
        return np.arange(len(time))
    last, order = np.zeros(patient.max() + 1, np.intp), np.argsort(time)
    last[patient[order]] = order
    return last[patient]


def shares_of_follow_up(last_row: np.ndarray, entry: np.ndarray, time: np.ndarray) -> np.ndarray:
    """(n,) each row's share of its patient's follow-up."""
    length = time - np.maximum(entry, 0)
    total = np.bincount(last_row, length)[last_row]
    return np.divide(length, total, out=np.ones(len(total)), where=total > 0)


def warn_if_split(
    time: np.ndarray,
    status: np.ndarray,
    entry: np.ndarray | None,
    center: np.ndarray | None = None,
    X: Matrix | None = None,
    identifiers: Iterable[Column] = (),
) -> None:
    """Warn if some rows seem to be stretches of one patient's follow-up.

    Each would count as one patient who was censored and another who entered late. With rounded
    times, real entries also coincide with real exits, so each sign is tested against chance.

    Args:
        time, status, entry, center: (n,) as `read_outcomes` gives them.
        X: (n, d) or (n,) values, some of which a patient's rows would share.
        identifiers: Columns that may say whose rows these are.
    """
    if entry is None:
        _warn_of_repeats(time, status, islice(identifiers, _MOST_COLUMNS))
        return
    late, censored = np.flatnonzero(entry > 0), np.flatnonzero(status == 0)
    # One code for each combination of time and center: rows can only continue within a center.
    moments = factorize(np.concatenate([entry, time]))[0]
    if center is not None:
        moments = factorize(moments * (center.max() + 1) + np.tile(center, 2))[0]
    starts, ends = np.split(moments, 2)
    if not (pairs := _pairs(starts[late], ends[censored])):
        return
    name = next((column.name for column in identifiers if _chains(column, time, entry)), None)
    if (
        name is not None
        or _times_agree(starts[late], ends[censored], ends[status != 0])
        or (X is not None and _values_agree(X, center, late, censored, starts, ends))
    ):
        warn(
            f"{pairs:,} of the rows start just when a censored row ends, and look like the same "
            "patients' follow-up, split in pieces. Each row is taken as a patient of its own, "
            "which makes the standard errors and any censoring weights wrong. Say whose rows "
            f"they are with id={'' if name is None else repr(name)}. If each row is a different "
            "patient, give each an id of its own."
        )


def _warn_of_repeats(time: np.ndarray, status: np.ndarray, identifiers: Iterable[Column]) -> None:
    """Without entry times, look for an identifier whose rows are all censored but the last."""
    for column in identifiers:
        rows = _known_rows(column)
        codes = factorize(column.values[rows])[0]
        sizes = np.bincount(codes)
        if sizes.max(initial=0) < 2 or np.bincount(codes, status[rows] != 0).max() > 1:
            continue
        earlier, later = _successive(codes, rows, time)
        if status[earlier].any() or (time[earlier] == time[later]).any():
            continue
        # In a family or a matched set, an event would as often come before another's censoring.
        if (status[rows] != 0) @ np.log(sizes[codes]) > math.log(1e4):
            warn(
                f"{len(earlier):,} of the rows are censored before another with the same "
                f"{column.name!r} ends, and look like the same patients' follow-up, split in "
                "pieces. Each row is taken as a patient followed from time 0, which makes the "
                f"estimates wrong. Pass id={column.name!r}, and each row's start as entry=. If "
                "each row is a different patient, give each an id of its own."
            )
            return


def _pairs(starts: np.ndarray, ends: np.ndarray) -> int:
    """How many starts can be paired, one to one, with an end that has the same code."""
    size = max(starts.max(initial=0), ends.max(initial=0)) + 1
    return int(np.minimum(*(np.bincount(codes, minlength=size) for codes in (starts, ends))).sum())


def _chains(column: Column, time: np.ndarray, entry: np.ndarray) -> bool:
    """Whether rows with the same value mostly follow on from each other."""
    rows = _known_rows(column)
    earlier, later = _successive(column.values[rows], rows, time)
    follows = (entry[later] == time[earlier]) & (entry[later] > 0)
    return bool(len(follows) and follows.mean() > 0.5)


def _known_rows(column: Column) -> np.ndarray:
    mask = column.missing()
    return np.arange(len(column.values)) if mask is None else np.flatnonzero(~mask)


def _successive(
    values: np.ndarray, rows: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of `rows` that share one of their `values` and end one after the other."""
    order = np.lexsort((time[rows], values))
    repeats = values[order[1:]] == values[order[:-1]]
    return rows[order[:-1][repeats]], rows[order[1:][repeats]]


def _times_agree(starts: np.ndarray, ends: np.ndarray, events: np.ndarray) -> bool:
    """Whether entries coincide with censored exits far more often than events do."""
    pairs, met = _pairs(starts, ends), np.count_nonzero(np.isin(ends, starts))
    chance = (np.count_nonzero(np.isin(events, ends)) + 1) / (len(events) + 2)
    # If all patients were split at one time, about as many rows start there as end there.
    share, shared = pairs / len(starts), np.count_nonzero(np.isin(starts, ends))
    if pairs < 0.8 * max(met, shared) or share < min(2 * chance, 0.99):
        return False
    # Chernoff's bound on the binomial tail.
    surprise = pairs * math.log(share / chance)
    if share < 1:
        surprise += (len(starts) - pairs) * math.log((1 - share) / (1 - chance))
    return surprise > math.log(1e4)


def _values_agree(
    X: Matrix,
    center: np.ndarray | None,
    late: np.ndarray,
    censored: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
) -> bool:
    """Whether a row that ends and one that then starts share values of X more than by chance."""
    late = late[np.isin(starts[late], ends[censored])]
    censored = censored[np.isin(ends[censored], starts[late])]
    moments = np.concatenate([starts[late], ends[censored]])
    order = np.argsort(moments, kind="stable")
    # Keep about `_MOST_ROWS` rows, without parting those that meet at one time.
    order = order[moments[order] <= moments[order[:_MOST_ROWS][-1]]]
    rows, moments = np.concatenate([late, censored])[order], factorize(moments[order])[0]
    entering, random = order < len(late), np.random.default_rng(0)

    def matches(values: np.ndarray) -> int:
        codes = factorize(moments * len(rows) + values)[0]
        return _pairs(codes[entering], codes[~entering])

    def shuffled(groups: np.ndarray) -> np.ndarray:
        within = np.empty(len(rows), np.intp)
        within[np.argsort(groups)] = np.argsort(groups + random.random(len(rows)))
        return within

    by_moment = [shuffled(moments) for _ in range(_SHUFFLES)]
    by_center = shuffled(np.zeros(len(rows)) if center is None else center[rows])
    together = np.zeros(len(rows), np.intp)
    pairs = matches(together)
    for column in (X if X.ndim == 2 else X[:, None])[rows, :_MOST_COLUMNS].T:
        own = factorize(column)[0]
        together = factorize(together * len(rows) + own)[0]
        for values in (own, together):
            found = matches(values)
            chance = [matches(values[within]) for within in by_moment]
            if found > np.mean(chance) + 6 * np.std(chance) + 3:
                return True
            # Where only two rows meet, shuffling them changes nothing, so shuffle the whole center.
            # That also breaks any link between value and time, and so needs a wider margin.
            if found - 2 * matches(values[by_center]) > max(pairs / 2, 2 + math.sqrt(pairs)):
                return True
    return False
