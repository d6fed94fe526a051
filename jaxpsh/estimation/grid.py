"""The automatic grid of λ."""

import numpy as np

from jaxpsh.core.penalty import GroupPenalty
from jaxpsh.errors import InputError
from jaxpsh.estimation import programs
from jaxpsh.estimation.cost import group_norms
from jaxpsh.options import Grid
from jaxpsh.penalties import AdaptiveLasso, Penalty, entry_slope

ENDLESS = 1e12  # a λ at which only the unpenalized columns are in the model
_RIDGE_HEADROOM = 1e3  # ridge never reaches zero, so its grid starts this far above the LASSO's


def make_grid(
    grid: Grid, penalty: Penalty, cost: GroupPenalty, score: np.ndarray, crowded: bool
) -> np.ndarray:
    """The values of λ, given the `score` over n at `ENDLESS`. A `crowded` grid is shorter."""
    if (top := _lambda_max(cost, score)) == 0:
        return np.ones(1)  # nothing is penalized, or nothing can enter: every λ gives one fit
    ratio = 0.05 if crowded else 1e-3
    if isinstance(penalty, AdaptiveLasso):
        ratio /= 10
    if entry_slope(penalty) == 0:
        ratio /= _RIDGE_HEADROOM
    return top * np.geomspace(1, grid.ratio or ratio, grid.size)


def _lambda_max(cost: GroupPenalty, score: np.ndarray) -> float:
    """The smallest λ at which no penalized group leaves zero."""
    factor = cost.groups.factor.astype(float)
    pull = np.where(factor > 0, group_norms(cost.groups, score), 0) / float(cost.scale)
    if not pull.any():
        return 0.0
    if (slope := entry_slope(cost.penalty)) is not None:
        return float(np.max(pull[factor > 0] / factor[factor > 0])) / (slope or 1 / _RIDGE_HEADROOM)

    def holds(lam: float) -> bool:
        return bool(np.all(programs.entry_slope(cost.penalty, lam * factor) >= pull))

    low, high = 1 / ENDLESS, ENDLESS
    at_zero = programs.entry_slope(cost.penalty, np.ones_like(factor))
    if not (1e-9 < at_zero[0] < 1e6 and holds(high)) or holds(low):
        raise InputError(
            f"No grid can be found for {cost.penalty!r}: its slope at zero must be positive, "
            "finite and rising in λ. Pass lambdas=."
        )
    for _ in range(48):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return float(high)
