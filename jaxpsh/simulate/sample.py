"""What every generator returns, and the checks of their arguments."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxpsh.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Simulated rows, and the truth behind them.

    Attributes:
        X: The design, (rows, columns).
        time: Follow-up, (rows,).
        status: 0 censored, 1 the cause of interest, 2 the competing cause, (rows,).
        center: Integers from 0, (rows,), or None where the design has no centers.
        coef: The true log subdistribution hazard ratios of cause 1, (columns,).
        names: One per column.
    """

    X: np.ndarray
    time: np.ndarray
    status: np.ndarray
    center: np.ndarray | None
    coef: np.ndarray
    names: tuple[str, ...]

    def __repr__(self) -> str:
        rows, columns = self.X.shape
        censored, events, competing = np.bincount(self.status, minlength=3) / rows
        centers = "" if self.center is None else f", {len(np.unique(self.center)):,} centers"
        return (
            f"<{type(self).__name__}: {rows:,} rows, {columns:,} columns{centers}; "
            f"{events:.0%} events, {competing:.0%} competing, {censored:.0%} censored>"
        )


def whole(name: str, value: Any, least: int = 1) -> int:
    """The argument `name` as an int, if it is a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def between(name: str, value: Any, low: float, high: float) -> float:
    """The argument `name` as a float, if it lies in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def generator(seed: int) -> np.random.Generator:
    """The random numbers of one sample. None is refused, as it would not be reproducible."""
    return np.random.default_rng(whole("seed", seed, least=0))
