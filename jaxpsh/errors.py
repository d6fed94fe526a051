"""The library's error and warnings, and helpers that word them."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the way out."""


class DataWarning(UserWarning):
    """Something in the data changes what the result means."""


class ConvergenceWarning(UserWarning):
    """The solver stopped short of a stationary point, or an estimate is infinite."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn from the first line outside this package, which is the one the user can change."""
    package, level, frame = os.path.dirname(__file__) + os.sep, 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[object], most: int = 10) -> str:
    """Quote values for a message, cutting a long list short."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(kind: str, value: object, choices: Iterable[object]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one that is."""
    choices = list(choices)
    folded = {str(choice).casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(value).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    return InputError(f"Unknown {kind} {value!r}.{hint} The choices are {listing(choices)}.")
