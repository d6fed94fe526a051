"""Decision curves: the net benefit of acting on a model's risks (Vickers and Elkin, 2006)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.arguments import Censored, Frame, StatusValue
from jaxpsh.errors import InputError, listing, warn
from jaxpsh.inputs.tables import as_typed, read_numbers
from jaxpsh.metrics.horizon import Horizon
from jaxpsh.metrics.reading import name_models, read_observed
from jaxpsh.nonparametric.aalen_johansen import incidence
from jaxpsh.nonparametric.outcomes import name_cause
from jaxpsh.nonparametric.survival import survival
from jaxpsh.plots import assessment as figures

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_UNKNOWN = 0.05  # the share of all patients whose outcome may be unknown without a warning


@dataclass(frozen=True, eq=False, repr=False)
class DecisionCurve:
    """What `metrics.decision_curve` returns.

    Attributes:
        table: By model, then threshold: `net_benefit`. The last two models are "all" and "none".
    """

    table: pd.DataFrame
    cause: StatusValue
    horizon: float

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each net benefit against the threshold, as far as any model treats someone."""
        return figures.decision_curves(self._by_threshold(), self._outcome(), ax)

    def __repr__(self) -> str:
        table = self._by_threshold()
        if len(table) > 12:
            shown = table.index.isin([0.05, *(np.arange(1, 10) / 10)])
            table = table[shown] if shown.sum() > 3 else table.iloc[:: -(-len(table) // 12)]
        cells = table.reset_index().to_string(index=False, float_format="{:.4f}".format)
        return f"Net benefit for {self._outcome()}\n{cells}"

    def _by_threshold(self) -> pd.DataFrame:
        wide = self.table["net_benefit"].unstack("model")
        return wide[list(self.table.index.unique("model"))].rename_axis(columns=None)

    def _outcome(self) -> str:
        return f"{name_cause(self.cause)} by time {self.horizon:g}"


def decision_curve(
    predictions: Mapping[str, ArrayLike],
    horizon: ArrayLike,
    time: ArrayLike,
    status: ArrayLike,
    center: ArrayLike | Frame | None = None,
    *,
    thresholds: ArrayLike | None = None,
    cause: StatusValue = 1,
    censored: Censored = 0,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    id: ArrayLike | None = None,
) -> DecisionCurve:
    """The net benefit of treating the patients whose predicted risk is above a threshold.

    At the threshold q it is s (F − (1 − F) q / (1 − q)), where s is the share of patients above q
    and F their Aalen-Johansen incidence. With `center` or `entry`, s and F come from the weights of
    `brier` instead.

    Args:
        predictions: For each model's name, its (rows,) or (rows, 1) incidence at `horizon`.
        center: Censoring is estimated within each of these groups.
        thresholds: From 0 to below 1. By default 0.01, 0.02, ..., 0.99.

    Raises:
        InputError: A risk is outside [0, 1], or the horizon is past the follow-up.
    """
    import pandas as pd

    named, cutoffs = name_models(predictions, "horizon"), _read_thresholds(thresholds)
    if taken := [name for name in predictions if name in ("all", "none")]:
        raise InputError(f"{listing(taken)} names a strategy without a model. Rename the model.")
    observed = read_observed(named, time, status, center, cause, censored, weights, entry, id)
    at, odds = Horizon(observed.patients, observed.horizon(horizon)), cutoffs / (1 - cutoffs)
    benefits = []
    for name, risk in zip(predictions, observed.at_horizon(named), strict=True):
        treated, cases, unknown = _treated(at, as_typed(risk, cutoffs), cutoffs)
        benefits.append(cases - (treated - cases) * odds)
        if len(doubtful := cutoffs[unknown > _MOST_UNKNOWN]):
            warn(
                f"None of the patients whom {name!r} puts above {doubtful[0]:g} is followed to "
                f"time {at.time:g}. Their incidence is held at its last value, so the net benefit "
                "is likely too low from there on. Choose an earlier horizon."
            )
    benefits += [at.incidence - (1 - at.incidence) * odds, 0 * odds]
    keys = [(name, cutoff) for name in (*predictions, "all", "none") for cutoff in cutoffs]
    index = pd.MultiIndex.from_tuples(keys, names=["model", "threshold"])
    table = pd.DataFrame({"net_benefit": np.concatenate(benefits)}, index)
    return DecisionCurve(table, observed.cause, float(as_typed(np.array([at.time]))[0]))


def _read_thresholds(thresholds: ArrayLike | None) -> np.ndarray:
    if thresholds is None:
        return np.arange(1, 100) / 100
    # Rounded, so that 0.15 finds the threshold that numpy.arange gives as 0.15000000000000002.
    values = np.unique(np.round(as_typed(read_numbers(thresholds, "thresholds").ravel()), 14))
    if not len(values) or values[0] < 0 or values[-1] >= 1:
        raise InputError(
            f"thresholds must be risks from 0 to below 1, such as [0.1, 0.2]; got "
            f"[{listing(values)}]."
        )
    return values


def _treated(at: Horizon, risk: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """(3, cutoffs) the shares of all patients who are above each cutoff, and are cases too.

    The third is the share who are above it and still free of events when their follow-up runs out.
    """
    rows, order = at.rows, np.argsort(-risk)
    sizes, which = np.unique(np.searchsorted(-risk[order], -cutoffs), return_inverse=True)
    shares = np.zeros((len(sizes), 3))
    for k in np.flatnonzero(sizes):
        above = order[: sizes[k]]
        if rows.is_delayed or rows.center.any():
            shares[k, :2] = at.share[above].sum(), at.share[above] @ at.case[above]
            continue
        group = rows.take(above)
        curve, end = survival(group), np.array([at.time])
        step = curve.steps.at(end).item()
        unknown = curve.after[step] if curve.obstacle(end) else 0
        cases = incidence(group, curve, group.status == 1)[step]
        shares[k] = at.population[above].sum() * np.array([1, cases, unknown])
    return shares[which].T
