"""Calibration: predicted against observed incidence, in groups of similar predicted risk."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.arguments import Censored, StatusValue
from jaxpsh.errors import InputError, warn
from jaxpsh.metrics.reading import read_observed
from jaxpsh.nonparametric.aalen_johansen import incidence, jackknife_variance
from jaxpsh.nonparametric.outcomes import Outcomes, name_cause
from jaxpsh.nonparametric.survival import survival
from jaxpsh.numerics import normal_quantile

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ["rows", "events", "predicted", "observed", "se", "lower", "upper"]


def calibration(
    cif: ArrayLike,
    horizon: ArrayLike,
    time: ArrayLike,
    status: ArrayLike,
    *,
    bins: int = 10,
    level: float = 0.95,
    cause: StatusValue = 1,
    censored: Censored = 0,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    id: ArrayLike | None = None,
) -> pd.DataFrame:
    """Mean predicted against Aalen-Johansen incidence at `horizon`, by risk group.

    Args:
        cif: (rows,) or (rows, 1) predicted incidence at `horizon`.
        bins: How many groups of about equal weight. Equal predictions stay together, so there
            may be fewer.
        level: Of the interval for the observed incidence, which takes rows as independent.

    Returns:
        A frame from the lowest risk to the highest: `rows`, `events` (of interest, by the
        horizon), `predicted`, `observed`, and the latter's `se`, `lower` and `upper`. If a
        group's follow-up ends before the horizon, its incidence is held at its last value, with a
        warning, and `upper` allows for everyone left having the event. If delayed entry leaves a
        group's incidence unknown, it is NaN, with a warning.

    Raises:
        InputError: The horizon is past the follow-up of all the rows.
    """
    import pandas as pd

    if isinstance(bins, bool) or not isinstance(bins, Integral) or bins < 1:
        raise InputError(f"bins must be a whole number of at least 1; got {bins!r}.")
    quantile = normal_quantile(level)
    test = read_observed({"cif": cif}, time, status, None, cause, censored, weights, entry, id)
    rows, end, cif = test.patients, test.horizon(horizon), test.cifs({"cif": cif}, 1)[0][:, 0]
    rows.require_follow_up(end)

    tie = np.unique(cif[rows.index], return_inverse=True)[1]
    mass = np.bincount(tie, rows.weights)
    middle = (np.cumsum(mass) - mass / 2) / mass.sum()
    # Without the 1e-9, rounding would decide the group of a row that lies on a boundary.
    labels = np.minimum(np.floor(middle * bins + 1e-9), bins - 1)[tie]
    table = []
    for number, group in enumerate(rows.split(labels), 1):
        curve = survival(group)
        event, step = group.status == 1, curve.steps.at(np.array([end])).item()
        observed = incidence(group, curve, event)[step]
        se = np.sqrt(jackknife_variance(group, curve, event)[step])
        if not (obstacle := curve.obstacle(np.array([end]))):
            interval = _interval(observed, se, quantile, group, end)
        elif end > (last := group.time.max()) and curve.after[step] > 0:
            lower, upper = _interval(observed, se, quantile, group, last)
            interval = lower, min(upper + curve.after[step], 1.0)
            warn(
                f"In risk group {number}, {obstacle[1]}. Its incidence is held at its last value, "
                "so it is likely too low. Choose an earlier horizon, or fewer bins."
            )
        else:
            observed, se, interval = np.nan, np.nan, (np.nan, np.nan)
            warn(
                f"The incidence is NaN in risk group {number}, where {obstacle[1]}. Use fewer bins."
            )
        events = np.count_nonzero(event & (group.time <= end))
        predicted = np.average(cif[group.index], weights=group.weights)
        table.append([len(group.time), events, predicted, observed, se, *interval])
    frame = pd.DataFrame(table, pd.RangeIndex(1, len(table) + 1, name="group"), COLUMNS)
    frame.attrs["outcome"] = f"{name_cause(test.cause)} by time {end:g}"
    return frame


def _interval(
    observed: float, se: float, quantile: float, rows: Outcomes, end: float
) -> tuple[float, float]:
    """Wilson's interval, at the number of uncensored rows that would give the same error.

    Unlike a transformed normal interval, it keeps a width in a group with no events.
    """
    if 1e-12 < observed < 1 - 1e-12 and se > 0:
        size = observed * (1 - observed) / se**2
    else:
        until = rows.time > end if rows.time.max() > end else rows.time == end
        known = rows.weights[(rows.entry <= end) & ((rows.status > 0) | until)]
        size = known.sum() ** 2 / np.sum(known**2)
    shrinkage = quantile**2 / size
    reach = np.sqrt(shrinkage * observed * (1 - observed) + shrinkage**2 / 4)
    lower, upper = (observed + shrinkage / 2 + np.array([-reach, reach])) / (1 + shrinkage)
    return float(np.clip(lower, 0, observed)), float(np.clip(upper, observed, 1))
