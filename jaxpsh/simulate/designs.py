"""The simulation designs of the paper's section 3 and Appendix D, and Fine and Gray's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from jaxpsh.errors import InputError, unknown
from jaxpsh.simulate.outcomes import (
    censor,
    censoring_bound,
    shared_frailty,
    three_shapes,
    unit_exponential,
)
from jaxpsh.simulate.sample import Sample, between, generator, whole

_EFFECTS = (0.8, 0.0, 0.0, 1.0, 0.0, 0.0, 0.6, 0.0)
_CORRELATION = 0.5


def independent(
    rows: int = 400,
    columns: int = 8,
    effects: Sequence[float] | None = None,
    *,
    correlation: float = _CORRELATION,
    censoring_rate: float = 0.3,
    censoring_effects: Mapping[str, float] | None = None,
    seed: int = 0,
) -> Sample:
    """Simulate independent rows from Fine and Gray's design. `center` is None.

    With η = X·coef, cause 1 has incidence 1 − {1 − 0.6 (1 − exp(−t))}^exp(η). The other rows fail
    from cause 2 at rate exp(−η). Columns are standard normal, and named z1, z2 and so on.

    Args:
        rows: The number of rows.
        columns: The number of columns.
        effects: The first coefficients; the rest are 0. By default the paper's
            (0.8, 0, 0, 1, 0, 0, 0.6, 0), or as many of them as there are columns.
        correlation: Columns i and j have this correlation to the power |i − j|.
        censoring_rate: The expected share of censored rows. Censoring is uniform on (0, b), with
            a bound b that gives this rate and is the same for every seed and size.
        censoring_effects: Log hazard ratios of censoring by column, such as
            `{"z1": 0.5, "z4": 0.5}`. With κ a row's sum of these times its columns, it is still
            uncensored at t with chance (1 − t / b)^exp(κ), which is a Cox model. The paper's
            Appendix D names the columns but no form, so this form is the library's.
        seed: Fixes the sample.
    """
    rows, columns, rng = whole("rows", rows), whole("columns", columns), generator(seed)
    correlation = between("correlation", correlation, -0.99, 0.99)
    coef = _padded(_EFFECTS[:columns] if effects is None else effects, columns)
    gamma = _censoring_coef(censoring_effects, columns)
    bound = censoring_bound(censoring_rate, coef, gamma, correlation, unit_exponential)
    X = _normal(rng, rows, columns, correlation)
    time, status = censor(rng, unit_exponential(rng, X @ coef, None), bound, X @ gamma)
    return Sample(X, time, status, None, coef, _names(columns))


def three_centers(
    rows: int = 200,
    *,
    censoring_rate: float | None = None,
    censoring_effects: Mapping[str, float] | None = None,
    seed: int = 0,
) -> Sample:
    """Simulate the paper's section 3.1: three centers whose baselines differ in shape.

    Columns and `coef` are the defaults of `independent`. Cause 1 has incidence
    1 − {1 − 0.6 F(t)}^exp(η), and the other rows fail from cause 2 at rate r exp(−η):

    | Center | F(t) | r |
    |---|---|---|
    | 0 | Φ((log t − 1) / 0.25) | 5 |
    | 1 | 1 − exp(−0.018 (exp(t) − 1)) | 10 |
    | 2 | 1 − exp(−t⁵) | 2 |

    Args:
        rows: The number of rows, each in a center drawn at random.
        censoring_rate: As in `independent`. By default the bound is the paper's 9, which censors
            14% and leaves 44% events, although the paper reports 28% and 40%.
        censoring_effects: As in `independent`.
        seed: Fixes the sample.
    """
    rows, rng = whole("rows", rows), generator(seed)
    coef = np.array(_EFFECTS)
    gamma = _censoring_coef(censoring_effects, len(coef))
    bound = 9.0
    if censoring_rate is not None:
        bound = censoring_bound(censoring_rate, coef, gamma, _CORRELATION, three_shapes)
    center = rng.integers(3, size=rows)
    X = _normal(rng, rows, len(coef), _CORRELATION)
    time, status = censor(rng, three_shapes(rng, X @ coef, center), bound, X @ gamma)
    return Sample(X, time, status, center, coef, _names(len(coef)))


def positive_stable(
    centers: int = 100,
    size: int | Sequence[int] = (2, 3, 4, 5),
    *,
    alpha: float = 0.7,
    marginal: bool = False,
    within_correlation: float = 0.0,
    censoring_rate: float | None = None,
    censoring_effects: Mapping[str, float] | None = None,
    seed: int = 0,
) -> Sample:
    """Simulate the paper's sections 3.2 and 3.3: each center's rows share two frailties.

    Columns and `coef` are the defaults of `independent`. Given its center's v₁ and v₂, a row has
    incidence 1 − exp{−(1 − exp(−t)) v₁ exp(η)} of cause 1, and otherwise fails from cause 2 at rate
    v₂ exp(−η). The frailties are independent, with E exp(−s v) = exp(−s^alpha), so over all centers
    the incidence is 1 − exp{−(1 − exp(−t))^alpha exp(alpha η)}.

    Args:
        centers: The number of centers.
        size: The rows in each center, or several sizes from which each center draws one.
        alpha: From 0.1 to 1. The smaller it is, the more alike a center's outcomes are; at 1
            they are independent.
        marginal: If false, η = X·coef and `coef` is the truth for the stratified models. If true,
            η = X·coef / alpha and `coef` is the truth for the marginal model.
        within_correlation: The correlation of a column between two rows of one center. Above 0,
            standard errors that ignore the centers are too small.
        censoring_rate: As in `independent`. By default the paper's 27%, or 29% if `marginal`.
        censoring_effects: As in `independent`.
        seed: Fixes the sample.
    """
    centers, rng = whole("centers", centers), generator(seed)
    sizes = [whole("size", value) for value in np.ravel(size).tolist()]
    if not sizes:
        raise InputError("size is empty. Pass a number of rows, or several to draw from.")
    alpha = between("alpha", alpha, 0.1, 1)
    shared = between("within_correlation", within_correlation, 0, 1)
    if censoring_rate is None:
        censoring_rate = 0.29 if marginal else 0.27
    coef = np.array(_EFFECTS)
    conditional = coef / alpha if marginal else coef
    gamma = _censoring_coef(censoring_effects, len(coef))
    bound = censoring_bound(censoring_rate, conditional, gamma, _CORRELATION, shared_frailty, alpha)
    center = np.repeat(np.arange(centers), rng.choice(sizes, centers))
    X = np.sqrt(1 - shared) * _normal(rng, len(center), len(coef), _CORRELATION)
    X += np.sqrt(shared) * _normal(rng, centers, len(coef), _CORRELATION)[center]
    outcome = shared_frailty(rng, X @ conditional, center, alpha)
    time, status = censor(rng, outcome, bound, X @ gamma)
    return Sample(X, time, status, center, coef, _names(len(coef)))


def _normal(rng: np.random.Generator, rows: int, columns: int, correlation: float) -> np.ndarray:
    """Standard normal columns, by a recursion that needs no columns × columns matrix."""
    Z = rng.standard_normal((columns, rows))
    for j in range(1, columns):
        Z[j] = correlation * Z[j - 1] + np.sqrt(1 - correlation**2) * Z[j]
    return np.ascontiguousarray(Z.T)


def _padded(effects: Sequence[float], columns: int) -> np.ndarray:
    values = [between("Each of effects", value, -10, 10) for value in np.ravel(effects).tolist()]
    if len(values) > columns:
        raise InputError(f"effects has {len(values)} values but columns={columns}. Raise columns.")
    return np.pad(np.array(values, float), (0, columns - len(values)))


def _names(columns: int) -> tuple[str, ...]:
    return tuple(f"z{j + 1}" for j in range(columns))


def _censoring_coef(effects: Mapping[str, float] | None, columns: int) -> np.ndarray:
    if effects is not None and not isinstance(effects, Mapping):
        raise InputError("censoring_effects must map columns to numbers, as in {'z1': 0.5}.")
    names, gamma = _names(columns), np.zeros(columns)
    for name, value in (effects or {}).items():
        if name not in names:
            raise unknown("column in censoring_effects", name, names)
        gamma[names.index(name)] = between(f"censoring_effects[{name!r}]", value, -10, 10)
    return gamma
