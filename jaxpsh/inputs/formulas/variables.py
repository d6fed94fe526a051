"""Decide whether each covariate is a number or a factor, and refuse those that are neither."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, warn
from jaxpsh.inputs.tables import Column, Covariates, Label, date_error, text

MOST_LEVELS = 60
MOST_NUMBERED_LEVELS = 20
MOST_STEPS_OF_A_SCALE = 6
_HEAD = 10  # rows

_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|mrn|uuid)$|^id[\W_]|^(pat|patient|pt|subj|subject|record|case)id$)"
    r"|[a-z]I[dD]$|^Unnamed: \d+$|^$"
)
_PATIENT = re.compile(
    r"(?i)id$|^id|pat|subj|person|particip|recip|case|record|name|^pt|^pn|n[or]$|num"
)
_AS_ID = " If it says which rows are one patient's, pass it as id=."
_DATE = re.compile(r"(?i)(^|[\W_])(date|dob)$|^date[\W_]")


class Multiplicity(NamedTuple):
    """How many patients each row stands for.

    Knots and means are taken over patients, so that they stay the same when equal rows are given
    once with a count, or when a patient's follow-up is split into several rows.

    Attributes:
        counts: (n,) frequencies, if any.
        previous: (n,) the patient's row before this one or -1, where a patient may have several.
    """

    counts: np.ndarray | None = None
    previous: np.ndarray | None = None

    def unsplit(self, x: np.ndarray) -> np.ndarray | None:
        """The rows whose value does not just repeat their patient's last one; None for all."""
        if self.previous is None:
            return None
        return np.flatnonzero((self.previous < 0) | (x != x[self.previous]))

    def of_patients(self, x: np.ndarray) -> np.ndarray:
        """x with each value once for each patient who has it, to take knots and means from."""
        counts = self.counts
        if (rows := self.unsplit(x)) is not None:
            x, counts = x[rows], None if counts is None else counts[rows]
        if counts is None:
            return x
        # Huge counts are scaled down, so that at most about five million values are made.
        thinning = max(counts.sum() / 5e6, 1)
        return np.repeat(x, np.ceil(counts / thinning).astype(np.intp))


class Variables(NamedTuple):
    """Covariates as numbers.

    Attributes:
        values: (n,) float64 for each column; for a factor, positions in its `levels`.
        levels: Each factor's labels that occur in these rows.
        declared: Its labels, including those without rows.
        heads: The first few `values` of each column, for which no sparse column is made dense.
    """

    values: Mapping[str, np.ndarray]
    levels: Mapping[str, list[Label]]
    declared: Mapping[str, Sequence[Label]]
    multiplicity: Multiplicity
    heads: Mapping[str, np.ndarray]


def classify(
    covariates: Covariates, factors: Collection[str], multiplicity: Multiplicity
) -> Variables:
    """Read complete covariates. Text in `factors` is taken as labels, whatever it looks like."""
    covariates.check_finite()
    values = covariates.by_name()
    levels = {}
    for name, column in covariates.others.items():
        if column.is_coded and (
            name in factors or _is_factor(column.take(multiplicity.unsplit(column.values)))
        ):
            codes, levels[name] = column.labels()
            values[name] = codes.astype(np.float64)
        else:
            values[name] = column.numbers()
    heads = dict(zip(covariates.names, covariates.block[:_HEAD, :].T, strict=True))
    heads |= {name: values[name][:_HEAD] for name in covariates.others}
    declared = {name: covariates.others[name].levels for name in levels}
    return Variables(values, levels, declared, multiplicity, heads)


def _is_factor(column: Column) -> bool:
    """Whether text or a category is a factor, and not numbers. Refuse it if it is neither."""
    name, rows = column.name, len(column.values)
    codes, used = column.used()
    words = [str(level) for level in used]
    way_out = f"If it is a factor, write C({quoted(name)}) in formula=."
    if 2 * sum(map(text.is_date, words)) > len(words):
        raise date_error(name)
    numeric = np.array([text.is_number(word) for word in words])
    # Arrow makes text of a measurement with value labels; a scale such as 0, 1, 2+ is a factor.
    if column.kind == "text" or MOST_STEPS_OF_A_SCALE < numeric.sum() < len(words):
        if numeric.all():
            return False
        if numeric.mean() >= 0.5 or numeric[codes].mean() >= 0.5:
            odd = [word for word, good in zip(words, numeric, strict=True) if not good]
            raise InputError(
                f"{name!r} holds numbers, but also the text {listing(odd, 5)}. Replace each with "
                f"a number or a missing value. {way_out}"
            )
        if sum(map(text.is_quantity, words)) > max(6, len(words) / 2):
            raise InputError(
                f"{name!r} holds numbers with units or signs, such as {listing(words[-3:])}. "
                f"Convert them to plain numbers. {way_out}"
            )
    if len(words) > min(MOST_LEVELS, max(10, rows / 2)) or len(words) == rows > 5:
        raise InputError(
            f"{name!r} has {len(words):,} different values in {rows:,} rows, such as "
            f"{listing(used[:3])}, so it looks like an identifier or free text. Drop it, convert "
            f"it to numbers, or list the covariates in formula=. {way_out}{_AS_ID}"
        )
    whole = not any(isinstance(level, float) for level in used)
    if numeric.all() and len(words) > (MOST_NUMBERED_LEVELS if whole else MOST_STEPS_OF_A_SCALE):
        warn(
            f"{name!r} is a category of {len(words)} different numbers, and each gets a "
            "coefficient. If it is a measurement, as Stata and SPSS deliver one that has value "
            f"labels, convert it to numbers. {way_out}"
        )
    return True


def refuse_identifiers(variables: Variables, names: Sequence[str]) -> None:
    """Find row numbers, record numbers and dates among numeric columns that nobody asked for."""
    names = [name for name in names if name not in variables.levels]
    if not names:
        return
    # The first few rows show that nearly every column is neither, so only the rest are read whole.
    heads = np.array([variables.heads[name] for name in names])
    whole = (heads == np.floor(heads)).all(axis=1)
    varied = (np.diff(np.sort(heads), axis=1) > 0).all(axis=1) | (heads.min(axis=1) > 19e6)
    split = variables.multiplicity.previous is not None
    for j in np.flatnonzero(whole):
        name = names[j]
        if not (varied[j] or split or _IDENTIFIER.search(name) or _DATE.search(name)):
            continue
        x = variables.values[name]
        if kind := _looks_like(name, x[variables.multiplicity.unsplit(x)] if split else x):
            raise InputError(
                f"{name!r} looks like {kind}, not a covariate: its values are "
                f"{listing([int(v) for v in heads[j, :3]])} and so on. Drop it, or list the "
                "covariates in formula=, where it is accepted if named."
                + (_AS_ID if kind == "an identifier" else "")
            )


def _looks_like(name: str, x: np.ndarray) -> str | None:
    """Whether a numeric column is "a date" or "an identifier"; None if it is neither."""
    distinct = np.unique(x)
    if len(distinct) <= 2 or (distinct != np.floor(distinct)).any():
        return None
    low, high, n = distinct[0], distinct[-1], len(x)
    month, day = distinct // 100 % 100, distinct % 100
    calendar = ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all()
    if (calendar and 19e6 < low < high < 21e6) or (_DATE.search(name) and low > 10_000):
        return "a date"
    # n measurements on so narrow a range would be all different with probability below e⁻¹⁵.
    crowded = len(distinct) == n >= 10 and high - low < max(n, n * n / 30)
    return "an identifier" if crowded or _IDENTIFIER.search(name) else None


def may_name_patients(name: str) -> bool:
    """Whether a column's name suggests an identifier of patients, as "subject" does."""
    return bool(_IDENTIFIER.search(name) or _PATIENT.search(name))


def quoted(name: str) -> str:
    """A column's name as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"
