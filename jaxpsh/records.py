"""The parts of a fit: plain, read-only arrays on the user's scale, with no patient rows."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Record:
    """A frozen dataclass whose arrays are frozen too."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickled and deep-copied arrays come back writable.
        self.__dict__.update(state)
        self.__post_init__()


@dataclass(frozen=True, eq=False)
class Path(Record):
    """The fit at each λ, largest first.

    Attributes:
        lambdas: (L,) the values of λ.
        coef: (L, d) the coefficients, in the order of `Fit.names`.
        log_likelihood: (L,) without the penalty.
        df: (L,) the degrees of freedom that the criterion used.
        criterion: (L,) smaller is better.
        converged: (L,) whether the point is stationary.
        criterion_se: (L,) the standard error of a cross-validated criterion, else None.
    """

    lambdas: np.ndarray
    coef: np.ndarray
    log_likelihood: np.ndarray
    df: np.ndarray
    criterion: np.ndarray
    converged: np.ndarray
    criterion_se: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Baseline(Record):
    """Breslow's jumps for a row of zeros, sorted by stratum and time.

    They are logarithms because a row of zeros can lie far from the data (a calendar year).

    Attributes:
        stratum: (T,) the center's code in the stratified model, else 0.
        time: (T,).
        log_jump: (T,).
        follow_up: (strata,) each stratum's longest follow-up; NaN for a center with no rows.
    """

    stratum: np.ndarray
    time: np.ndarray
    log_jump: np.ndarray
    follow_up: np.ndarray


@dataclass(frozen=True, eq=False)
class BaselineVariance(Record):
    """The sampling error of a baseline's T log jumps ℓ at fixed β, for s selected coefficients.

    Attributes:
        mean: (T, s) each column's mean over the risk set, which is −∂ℓ/∂β.
        cross: (T, s) the covariance of ℓ and β.
        variance: (T,) that of log Λ₀ at each jump, or with time effects that of ℓ itself. It is
            NaN at a jump that `times` do not need.
        pairs: With time effects, each stratum's covariance of the ℓ that have a variance,
            flattened and joined. It is None if they are independent.
        times: Those that were asked for; None for all.
        center_shift: (K, s) in the frailty model, how far each center's effect falls as β rises.
        center_variance: (W, K) what a center's effect adds to each of the W variances not NaN.
        between: (T,) the variance of a new center's log Λ₀ about this one, at each jump. The
            frailty model has θ instead.
    """

    mean: np.ndarray
    cross: np.ndarray
    variance: np.ndarray
    pairs: np.ndarray | None = None
    times: np.ndarray | None = None
    center_shift: np.ndarray | None = None
    center_variance: np.ndarray | None = None
    between: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class TimeEffects(Record):
    """The last q coefficients, each of which multiplies a design column by a function of time.

    The functions are kept as a table, so that saving a fit saves no code.

    Attributes:
        columns: (q,) the design column that each multiplies.
        time: (U,) the distinct event times, rising.
        values: (U, q) each function at those times.
    """

    columns: np.ndarray
    time: np.ndarray
    values: np.ndarray

    def at(self, event_times: np.ndarray) -> np.ndarray:
        """(len(event_times), q) the functions at some of the event times."""
        return self.values[np.searchsorted(self.time, event_times)]

    def combined(self, coef: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(m, d) each design column's log hazard ratio, where the functions have (m, q) values."""
        d = len(coef) - len(self.columns)
        return coef[:d] + (values * coef[d:]) @ (self.columns[:, None] == np.arange(d))


@dataclass(frozen=True, eq=False)
class Frailty(Record):
    """The log-normal frailty at the chosen λ.

    Attributes:
        variance: θ.
        effect: (K,) each center's log frailty, in the order of the schema's centers.
        se: (K,).
        path_variance: (L,) θ at every λ. Files from version 0.1.0 lack it.
    """

    variance: float
    effect: np.ndarray
    se: np.ndarray
    path_variance: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Recalibration(Record):
    """How a fit was carried to other rows.

    Attributes:
        patients, events: In those rows.
        slope, slope_se: What multiplied the coefficients, if that was estimated.
        df: Those of Student's t in the intervals of the fit that it came from, if it used t.
    """

    patients: int
    events: int
    slope: float | None = None
    slope_se: float | None = None
    df: int | None = None


@dataclass(frozen=True, eq=False)
class Recipe(Record):
    """What it takes, given the rows again, to rebuild the problem at any λ of the path.

    Attributes:
        groups: (d,) each coefficient's position in `group_names`.
        group_names: The terms, or the labels given as `groups`.
        standardize: As passed to `fit`.
        shrinkage: (L, d) the diagonal of nA at each λ, on the standardized scale. It stands in
            for the penalty, which may be the user's own code.
        deviation: (d,) each column's standard deviation; 0 for one that was left out.
        hierarchical: True where that scale has main effects projected out of interactions.
        forced: (d,) the coefficients of penalty weight 0, if a penalized fit has any.
        checksums: One for each design column, by which altered rows are noticed.
    """

    groups: np.ndarray
    group_names: tuple[str, ...]
    standardize: bool
    shrinkage: np.ndarray
    deviation: np.ndarray
    hierarchical: bool | None = None
    forced: np.ndarray | None = None
    checksums: np.ndarray | None = None
