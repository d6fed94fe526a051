"""The small objects that `jaxpsh.fit` takes as arguments."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import jax

from jaxpsh.arguments import PerRowColumns
from jaxpsh.errors import InputError, unknown


def check_choice(kind: str, value: object, choices: tuple[object, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise unknown(kind, value, choices)


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def has_missing(labels: Iterable[object]) -> bool:
    """Whether any label is None, NaN or one of pandas' own missing values."""
    return not {"None", "nan", "<NA>", "NaT"}.isdisjoint(
        str(x) for x in labels if not isinstance(x, str)
    )


def censoring_roles(censoring: object) -> dict[str, Any]:
    """The per-row values in a `censoring` argument, under the names by which they are read."""
    if not isinstance(censoring, KaplanMeier | Cox | None):
        raise InputError(
            f"censoring must be jaxpsh.KaplanMeier(by=...) or jaxpsh.Cox(...), not {censoring!r}."
        )
    return {f"censoring_{part}": getattr(censoring, part, None) for part in ("by", "covariates")}


def _check_fraction(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a fit is computed. Nothing here changes what is asked.

    Attributes:
        solver: "lqa" (LQA Newton), "cd" (coordinate descent), or "auto": LQA, except for more
            than 128 penalized columns on a CPU.
        strategy: "vmap", which solves several λ together, "sequential", or "auto": vmapped on an
            accelerator, and on a CPU for a convex penalty on more than a few thousand rows.
        dtype: "float64" or "float32".
        tolerance: The distance from stationarity at which a λ has converged, in score / n on the
            standardized scale. By default 1e-8, or 3e-6 in float32.
        max_iterations: The most passes over the data at one λ.
        progress: Whether to show a bar. By default a long fit does, on a terminal or in a notebook.
        devices: Spread the rows over this many of the host's devices, over "all" of them, or
            over a list of them.
        distributed: Fit the stratified model to the rows of all processes of `jax.distributed`.
            Each makes the same call with its own centers, and computes on its first device.
    """

    solver: Literal["auto", "lqa", "cd"] = "auto"
    strategy: Literal["auto", "sequential", "vmap"] = "auto"
    dtype: Literal["float64", "float32"] = "float64"
    tolerance: float | None = None
    max_iterations: int = 100
    progress: bool | None = None
    devices: int | Literal["all"] | Sequence[Any] | None = None
    distributed: bool = False

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, ("auto", "lqa", "cd"))
        check_choice("strategy", self.strategy, ("auto", "sequential", "vmap"))
        check_choice("dtype", self.dtype, ("float64", "float32"))
        _check_fraction("tolerance", self.tolerance)
        check_count("max_iterations", self.max_iterations, 1)
        if isinstance(self.devices, list | tuple):
            object.__setattr__(self, "devices", tuple(self.devices))
            if not self.devices or not all(isinstance(x, jax.Device) for x in self.devices):
                raise InputError(f"devices must come from jax.devices(), not {self.devices!r}.")
        elif self.devices not in (None, "all"):
            check_count("devices, unless it is 'all' or a list,", self.devices, 1)
        if self.distributed and self.devices is not None:
            raise InputError("With distributed=True, drop devices= and run a process per device.")


def tolerance(options: Options) -> float:
    """The tolerance that is given, or the default for the dtype."""
    return options.tolerance or {"float64": 1e-8, "float32": 3e-6}[options.dtype]


@dataclass(frozen=True)
class Grid:
    """Values of λ, evenly spaced in logarithm, down from the smallest that selects nothing.

    The path ends early if it would select more columns than half the number of events. For a
    large sparse X it also ends once the model has about twice the columns that BIC would choose.

    Attributes:
        size: How many values.
        ratio: The last over the first. By default 0.001, or 0.05 with more columns than half the
            events; ten times less for the adaptive LASSO, and a thousand times less for ridge.
    """

    size: int = 50
    ratio: float | None = None

    def __post_init__(self) -> None:
        check_count("Grid's size", self.size, 1)
        _check_fraction("Grid's ratio", self.ratio)


@dataclass(frozen=True, eq=False)
class KaplanMeier:
    """Estimate censoring by Kaplan-Meier, separately for each value of `by`.

    Attributes:
        by: A column name, a list of them, or a label for each row.
    """

    by: PerRowColumns | None = None


@dataclass(frozen=True, eq=False)
class Cox:
    """Estimate censoring by a Cox model, whose own uncertainty enters the standard errors.

    Attributes:
        covariates: A column name, a list of them, or an array with a row for each row.
    """

    covariates: PerRowColumns

    def __post_init__(self) -> None:
        if self.covariates is None:
            raise InputError("Cox needs covariates. Name some, or use jaxpsh.KaplanMeier().")
