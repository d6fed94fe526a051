"""Calibration: predicted against observed incidence, in groups of similar predicted risk."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.arguments import Censored, StatusValue
from jaxpsh.errors import InputError
from jaxpsh.metrics.reading import read_observed
from jaxpsh.nonparametric.aalen_johansen import incidence, jackknife_variance
from jaxpsh.nonparametric.outcomes import Outcomes
from jaxpsh.nonparametric.survival import survival
from jaxpsh.numerics import normal_quantile
from jaxpsh.plots import axes

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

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
        horizon), `predicted`, `observed`, and the latter's `se`, `lower` and `upper`.

    Raises:
        InputError: Censoring or delayed entry leaves a group's incidence unknown.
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
    # The nudge keeps a row that lies on a boundary from being placed by rounding.
    labels = np.minimum(np.floor(middle * bins + 1e-9), bins - 1)[tie]
    table = []
    for number, group in enumerate(rows.split(labels), 1):
        curve = survival(group)
        if obstacle := curve.obstacle(np.array([end])):
            raise InputError(
                f"The incidence is unknown in risk group {number}, where {obstacle[1]}. Choose "
                "another horizon, or fewer bins."
            )
        event, step = group.status == 1, curve.steps.at(np.array([end])).item()
        observed = incidence(group, curve, event)[step]
        se = np.sqrt(jackknife_variance(group, curve, event)[step])
        events = np.count_nonzero(event & (group.time <= end))
        predicted = np.average(cif[group.index], weights=group.weights)
        interval = _interval(observed, se, quantile, group, end)
        table.append([len(group.time), events, predicted, observed, se, *interval])
    return pd.DataFrame(table, pd.RangeIndex(1, len(table) + 1, name="group"), COLUMNS)


def _interval(
    observed: float, se: float, quantile: float, rows: Outcomes, end: float
) -> tuple[float, float]:
    """Wilson's interval, at the number of uncensored rows that would give the same error.

    Unlike a transformed normal interval, it keeps a width in a group with no events.
    """
    if 1e-12 < observed < 1 - 1e-12 and se > 0:
        size = observed * (1 - observed) / se**2
    else:
        known = rows.weights[(rows.entry <= end) & ((rows.status > 0) | (rows.time > end))]
        size = known.sum() ** 2 / np.sum(known**2)
    pull = quantile**2 / size
    reach = np.sqrt(pull * observed * (1 - observed) + pull**2 / 4)
    lower, upper = (observed + pull / 2 + np.array([-reach, reach])) / (1 + pull)
    return float(np.clip(lower, 0, observed)), float(np.clip(upper, observed, 1))


def plot_calibration(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot a table from `calibration`. Well calibrated predictions lie on the diagonal."""
    if not {"predicted", "observed", "lower", "upper"} <= set(getattr(table, "columns", ())):
        raise InputError("table must be a frame returned by jaxpsh.metrics.calibration().")
    ax = axes(ax, 4.8, 4.8)
    top = min(1.0, 1.05 * max(table["predicted"].max(), table["upper"].max()))
    if ax.has_data():  # so that a second model can be drawn over the first
        top = max(top, ax.get_xlim()[1])
    ax.axline((0, 0), (top, top), color="0.45", linewidth=0.8, linestyle="--")
    (points,) = ax.plot(table["predicted"], table["observed"], "o", clip_on=False)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=points.get_color())
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.set(xlabel="Predicted incidence", ylabel="Observed incidence (Aalen-Johansen)")
    return ax
