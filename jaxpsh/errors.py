"""The library's error and warnings, and helpers that word them."""

import inspect
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the way out."""


class DataWarning(UserWarning):
    """Something in the data changes what the result means."""


class ConvergenceWarning(UserWarning):
    """The solver stopped short of a stationary point, or an estimate is infinite."""


class Notice(NamedTuple):
    """A warning that was collected and not shown."""

    category: type[Warning]
    message: str


_collected: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


@contextmanager
def collecting() -> Iterator[list[Notice]]:
    """Keep this thread's warnings in a list. `warnings.catch_warnings` would affect all threads."""
    token = _collected.set(notices := list[Notice]())
    try:
        yield notices
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn from the first line outside this package, which is the one the user can change."""
    if (notices := _collected.get()) is not None:
        notices.append(Notice(category, message))
        return
    package, level, frame = os.path.dirname(__file__) + os.sep, 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def refuse_traced(error: BaseException) -> None:
    """Raise a better error if this one, or the one that led to it, is JAX's about a tracer."""
    if "jax.errors" in (type(error).__module__, type(error.__context__).__module__):
        raise InputError(
            "This call reads the values of its arguments, so they cannot be traced by jax.jit, "
            "jax.grad or jax.vmap. Use the functions of jaxpsh.core there, such as core.solve."
        ) from error


def listing(values: Iterable[object], most: int = 10) -> str:
    """Quote values for a message, cutting a long list short."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(kind: str, value: object, choices: Iterable[object], hint: bool = True) -> InputError:
    """The error for a name that is not among `choices`, with a `hint` if one is clearly meant."""
    choices = list(choices)
    meant = _meant(value, choices) if hint else []
    advice = f" Did you mean {meant[0]!r}?" if len(meant) == 1 else ""
    known = f"The choices are {listing(choices)}." if choices else "There is none."
    return InputError(f"Unknown {kind} {value!r}.{advice} {known}")


def _meant(value: object, choices: list[object]) -> list[object]:
    """The choices that are `value` but for case and punctuation, or a slip, or an abbreviation."""
    typed, marks = _letters_and_marks(value)
    spelt = {choice: _letters_and_marks(choice) for choice in choices}
    names = {choice: name for choice, (name, own) in spelt.items() if own == marks}
    return (
        [choice for choice, (name, _) in spelt.items() if typed and name == typed]
        or [choice for choice, name in names.items() if _one_slip(typed, name)]
        or [choice for choice, name in names.items() if _abbreviates(typed, name)]
    )


def _letters_and_marks(value: object) -> tuple[str, list[str]]:
    """A name without case or separators, and the words that tell "Site 1" or "type A" apart."""
    words = re.split(r"[\s_]+|(?<!\d)\.|(?<=\w)-(?!\d)", str(value).casefold())
    return "".join(words), [word for word in words if re.fullmatch(r"\w|[ivx]+|[-\d.]+", word)]


def _one_slip(typed: str, name: str) -> bool:
    """Whether a key was struck twice, two were swapped, or one letter is missing, extra or wrong.

    Short words, and those such as "height" and "weight", are a letter apart without any slip.
    """
    start = _shared_start(typed, name)
    end = _shared_start(typed[start:][::-1], name[start:][::-1])
    extra, lacking = typed[start : len(typed) - end], name[start : len(name) - end]
    if start and not lacking and extra == typed[start - 1]:
        return True
    if not (extra + lacking).isalpha():
        return False
    if len(extra) == 2 and extra == lacking[::-1]:
        return True
    shortest = 5 if extra and lacking else 3
    return start > 0 and max(len(extra), len(lacking)) == 1 and len(name) >= shortest


def _shared_start(a: str, b: str) -> int:
    """How many letters two words begin with in common."""
    differences = (k for k, (x, y) in enumerate(zip(a, b, strict=False)) if x != y)
    return next(differences, min(len(a), len(b)))


def _abbreviates(typed: str, name: str) -> bool:
    return len(typed) > 2 and name.startswith(typed) and name[len(typed) :].isalpha()
