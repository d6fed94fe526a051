"""Which rows are censored, which have the cause of interest, and which have another.

Every value that is neither the cause nor censoring is a competing event. That is a trap for values
such as "unknown" or 99, so the end of this file looks for them.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, warn
from jaxpsh.inputs.tables import Column, Label, as_label, is_scalar, read_column, spelling, text

# Stands for censored=None in a schema. Blank text is missing, so no row can have this label.
NOT_CENSORED = ""
# Pass this as the cause where all causes are of interest. Code 1 then goes to the first of them.
EVERY_CAUSE: Any = "\0every cause"
MANY_CAUSES = 20  # a column with more values than this is hardly a status


class Status(NamedTuple):
    """A status column, with its labels as the data spell them.

    Attributes:
        codes: (n,) 0 for censored, 1 for the cause of interest, 2 for any other.
        censored: The labels that mean censored, starting with those that occur.
        outcomes: Each label that occurs, with its number of patients.
        outcome: (n,) positions in `outcomes`.
    """

    codes: np.ndarray
    cause: Label
    censored: tuple[Label, ...]
    outcomes: tuple[tuple[Label, int], ...]
    outcome: np.ndarray


def named_labels(cause: Any, censored: Any) -> list[str]:
    """The status values that the user named. They are labels even if they spell "NA"."""
    return [str(label) for label in (cause, *_censored_labels(censored))]


def read_status(
    column: Column,
    cause: Any,
    censored: Any,
    counts: np.ndarray | None = None,
    accepted: Collection[Label] | None = None,
    to_fit: bool = True,
) -> Status:
    """Sort a status column into censored, the cause of interest and competing causes.

    Args:
        counts: (n,) how many patients each row ends.
        accepted: The labels that a fit has already seen. They get no second warning.
        to_fit: Whether a model is to be fitted. A test set, unlike training data, need not have an
            event of interest, and observed curves may have any number of causes.
    """
    if not is_scalar(cause):
        raise InputError(f"cause= takes one value, not {cause!r}. Merge them in status.")
    cause, wanted = as_label(cause), _censored_labels(censored)
    name = "status" if column.name == "status" else f"status ({column.name!r})"
    if every := cause == EVERY_CAUSE:
        codes, labels, cause = _first_cause(column, name, wanted, to_fit)
    else:
        codes, labels = _status_labels(column, cause, wanted)
    event, *found = text.positions([cause, *wanted], labels)
    if event < 0:
        _report_no_event(name, cause, labels, [*column.levels, *(accepted or ())], to_fit)
    if event in found if event >= 0 else cause in wanted:
        raise InputError(f"cause={cause!r} and censored={censored!r} must be different values.")
    cause = labels[event] if event >= 0 else cause
    present = [j for j in dict.fromkeys(found) if j >= 0]
    absent = [label for label, j in zip(wanted, found, strict=True) if j < 0]
    meaning = np.where(np.arange(len(labels)) == event, 1, 2)
    meaning[present] = 0
    competing = [label for label, code in zip(labels, meaning, strict=True) if code == 2]

    # A censoring value without rows is suspect, unless it is a declared level of a category, or
    # the training data had no such rows either.
    declared = text.positions(absent, column.levels)
    unexpected = [
        label
        for label, j in zip(absent, declared, strict=True)
        if j < 0 and (accepted is None or label in accepted)
    ]
    if unexpected and not present and len(unexpected) == len(absent):
        _report_no_censoring(name, unexpected, labels)
    elif accepted is None:
        _refuse_near_misses(name, unexpected, competing)

    patients = dict(zip(labels, map(int, np.bincount(codes, counts).tolist()), strict=True))
    spelt = (*(labels[j] for j in present), *absent)
    if every:
        causes = [cause, *competing]
        _warn_of_doubtful_causes(name, causes, patients, spelt, causes)
    elif new := [label for label in competing if label not in (accepted or ())]:
        _warn_of_doubtful_causes(name, new, patients, spelt, [cause])
    return Status(meaning[codes], cause, spelt, tuple(patients.items()), codes)


def _first_cause(
    column: Column, name: str, censored: list[Label], to_fit: bool
) -> tuple[np.ndarray, list[Label], Label]:
    """As `_status_labels`, with the first label that is not censoring."""
    # No cause was named, so only the censoring value tells whether the codes should be numbers.
    by_number = to_fit and any(not isinstance(label, str) for label in censored)
    codes, labels = _status_labels(column, 1 if by_number else "1", censored)
    taken = text.positions(censored, labels)
    causes = [label for j, label in enumerate(labels) if j not in taken]
    if not causes:
        raise InputError(
            f"{name} has only {listing(labels)}, which is censored=, so there are no events. "
            "Check status and censored=."
        )
    if to_fit and len(causes) > MANY_CAUSES:
        raise InputError(
            f"{name} has {len(causes):,} causes, such as {listing(causes, 3)}, and at most "
            f"{MANY_CAUSES} get a model each. Check the column, or merge some of them."
        )
    return codes, labels, causes[0]


def _censored_labels(censored: Any) -> list[Label]:
    if censored is None:
        return []
    values = [censored] if is_scalar(censored) else list(censored)
    if isinstance(censored, set | frozenset):
        values.sort(key=str)
    if not all(is_scalar(v) and v is not None and as_label(v) == as_label(v) for v in values):
        raise InputError(
            f"censored= takes a value of status or a list of them, not {censored!r}. "
            "If a missing status means censored, fill it in."
        )
    return [label for label in dict.fromkeys(map(as_label, values)) if label != NOT_CENSORED]


def _report_no_event(
    name: str, cause: Label, labels: list[Label], known: list[Label], to_fit: bool
) -> None:
    """A test set may lack the cause. Unless it is a `known` label, it may also be a mistake."""
    if not to_fit and text.positions([cause], known)[0] >= 0:
        return
    problem = (
        f"{name} has no rows equal to cause={cause!r}, so there are no events; its values are "
        f"{listing(labels)}."
    )
    same_kind = any(isinstance(label, str) == isinstance(cause, str) for label in labels)
    if to_fit or not same_kind or any(spelling.is_alike(cause, label) for label in labels):
        raise InputError(f"{problem} Pass cause= and censored=.")
    warn(f"{problem} If that is not what you meant, pass cause=.")


def _report_no_censoring(name: str, wanted: list[Label], labels: list[Label]) -> None:
    given = wanted[0] if len(wanted) == 1 else wanted
    problem = f"{name} has no rows equal to censored={given!r}; its values are {listing(labels)}."
    advice = "Pass the value that means censored as censored=, or censored=None if no row is."
    if isinstance(labels[0], str) or None in map(text.plain_number, wanted):
        raise InputError(f"{problem} {advice}")
    warn(f"{problem} No row is taken as censored, and every other value competes. {advice}")


def _refuse_near_misses(name: str, absent: Iterable[Label], competing: list[Label]) -> None:
    """A list may hold a value that these rows lack, but not a misspelling of one that they have."""
    for label in absent:
        if near := [other for other in competing if spelling.is_alike(label, other)]:
            raise InputError(
                f"censored= lists {label!r}, but {name} has {near[0]!r}, which would compete. "
                "Spell it as the data do."
            )


def _status_labels(
    column: Column, cause: Label, censored: list[Label]
) -> tuple[np.ndarray, list[Label]]:
    """(n,) codes and their labels. Among numbers, "1.0" is 1 and a stray word is an error."""
    if column.is_coded and text.plain_number(cause) is not None:
        codes, used = column.used()
        named = [v for v in map(str, used) if text.trim(v) in censored and not text.is_number(v)]
        words = [level for level in used if isinstance(level, str) and level not in named]
        numeric = [text.is_number(word) for word in words]
        if any(numeric) and (all(numeric) or not isinstance(cause, str)):
            numbers = dict(zip(words, text.parse_numbers(words, column.name), strict=True))
            column = read_column(
                np.array([numbers.get(v, v) for v in used], object), column.name, censored
            )
            column = column.take(codes)
    codes, labels = column.labels()
    fractions = [label for label in labels if isinstance(label, float)]
    if fractions or column.kind == "duration":
        raise InputError(
            f"{column.name!r} should hold a code for each outcome, but has values such as "
            f"{listing(fractions or labels, 3)}. The order of the arguments is time, then status."
        )
    return codes, labels


# Each matches a whole label: "death of unknown cause" and "graft lost" are events.
_NO_EVENT = re.compile(
    r"(status |outcome |patient )?("
    r"unk|unkn|unknown|uk|nk|dk|na|nan|null|none|nil|blank|missing( data| value)?|no (data|info\w*)"
    r"|not? (known|available|applicable|recorded|reported|stated|specified|assessed|evaluable)"
    r"|not (documented|evaluated|collected|determined)|no record|indeterminate"
    r"|(don ?t|do not) know|unclear|undetermined|unspecified|unavailable|pending|tbd|refused"
    r"|n [adk]|no follow ?up|left (the )?study|opt(ed)? out"
    r"|lost|((lost|loss)( to| of| in)? ?(follow ?up|fu|f u|contact)|ltfu?|lfu)( .*)?"
    r"|(consent )?(withdrawn|withdrew|withdrawal)( of)?( consent| from study)?|drop(ped)? ?out"
    r"|(withdrawn|withdrawal) by \w+( \w+)?|moved( away| abroad)?|emigrated|emigration"
    r"|transferred out|(end of|completed) (study|follow ?up)|study (end|ended|closed|closure)"
    r"|(still )?(alive|living)"
    r"( (and well|in remission|with (no |disease)|without|no |at last|at end).*)?"
    r"|no (events?|relapse|recurrence)|event free|ongoing|(\w+ )?cens(or(ed|ing)?)?( .*)?"
    r")( status| outcome)?|"
)
_MISSING_CODE = re.compile(r"-\d+|9+[6-9]|77+|88+|666+|255")


def _warn_of_doubtful_causes(
    name: str,
    competing: Sequence[Label],
    patients: Mapping[Label, int],
    censored: Sequence[Label],
    causes: Sequence[Label],
) -> None:
    """Warn of `competing` values that look like no event, or like a misspelling of another."""
    if len(patients) > MANY_CAUSES:
        warn(
            f"{name} has {len(patients):,} different values, and all but cause= and censored= "
            "compete. Check that it is the status column; if so, merge the competing causes."
        )
        competing = [label for label in competing if isinstance(label, str)]
    if doubtful := [label for label in competing if _is_no_event(label, list(patients))]:
        warn(
            f"{name} has {listing(doubtful)}, taken as a competing event, after which the cause "
            "of interest cannot happen. If follow-up just ended, list it in censored=, as in "
            f"censored={[*censored, *doubtful[:10]]!r}. If the outcome is not known, make it a "
            "missing value. If it is an event, give it another label or code."
        )
    for meant in (*causes, *censored):
        rare = (label for label in competing if 10 * patients[label] <= patients.get(meant, 0))
        if typos := [label for label in rare if spelling.is_typo(label, meant)]:
            warn(
                f"{name} has {listing(typos)}, taken as a competing cause. If it is a misspelling "
                f"of {meant!r}, correct it."
            )


def _is_no_event(label: Label, labels: Sequence[Label]) -> bool:
    if (code := text.plain_number(label)) is None:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(label)).casefold()  # "LostToFollowUp"
        either = re.split(r"[/,;]| or ", words)  # "unknown/missing"
        return any(map(_says_no_event, (str(label).casefold(), words))) or all(
            map(_says_no_event, either)
        )
    codes = {text.plain_number(other) for other in labels}
    if code == 9:
        return not codes & {6, 7, 8, 10}
    return bool(_MISSING_CODE.fullmatch(f"{code:.0f}"))


def _says_no_event(words: str) -> bool:
    # A value label from Stata or SPSS may start with its code, as in "9. Unknown".
    return bool(_NO_EVENT.fullmatch(" ".join(re.findall(r"[^\W\d_]+", words))))
