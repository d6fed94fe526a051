"""Several models' AUC and Brier score over time, with errors and paired differences."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import combinations
from math import erfc, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.arguments import Censored, Frame, StatusValue
from jaxpsh.errors import InputError, listing, warn
from jaxpsh.metrics.horizon import Horizon, Measure
from jaxpsh.metrics.reading import name_models, read_observed
from jaxpsh.nonparametric.outcomes import name_cause

if TYPE_CHECKING:
    import pandas as pd

SCORES = ["auc", "auc_se", "brier", "brier_se", "ipa"]
DIFFERENCES = ["auc", "auc_se", "auc_p", "brier", "brier_se", "brier_p"]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `metrics.compare` returns.

    Attributes:
        scores: Indexed by model, then time: `auc`, `auc_se`, `brier`, `brier_se` and `ipa`.
        differences: Indexed by model, reference and time: the model's `auc` and `brier` less the
            reference's, each with its standard error (`auc_se`) and two-sided p-value (`auc_p`).
            Each model is compared with every one before it.
        cause: The event that was predicted.
    """

    scores: pd.DataFrame
    differences: pd.DataFrame
    cause: StatusValue = 1

    def __repr__(self) -> str:
        tables = {
            f"Scores for {name_cause(self.cause)}": self.scores,
            "Differences (model - reference)": self.differences,
        }
        return "\n\n".join(
            f"{title}\n{table.to_string(float_format='{:.4f}'.format, max_rows=40)}"
            for title, table in tables.items()
            if len(table)
        )


def compare(
    predictions: Mapping[str, ArrayLike],
    times: ArrayLike,
    time: ArrayLike,
    status: ArrayLike,
    center: ArrayLike | Frame | None = None,
    *,
    cause: StatusValue = 1,
    censored: Censored = 0,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    id: ArrayLike | None = None,
) -> Comparison:
    """The time-dependent AUC, Brier score and IPA of each model, and the models' differences.

    The AUC at t is the chance that a patient with the event by t has a higher prediction than one
    who is free of it or had a competing event (Blanche and others, 2013). Ties count a half. The
    IPA is 1 − Brier / Brier₀, where Brier₀ is that of giving everyone the observed incidence. Both
    are NaN before the first event. The errors include the estimation of censoring, and take
    patients as independent and the predictions as fixed, so use rows that no model was fitted on.
    Each model and time takes O(n log n).

    Args:
        predictions: For each model's name, its (rows, times) predicted incidence.
        times: The times of those columns.
        center: Censoring is estimated within each of these groups, as in `brier`. The AUC still
            compares all pairs.

    Raises:
        InputError: Censoring or delayed entry leaves the outcomes at one of `times` unknown.
    """
    import pandas as pd

    named = name_models(predictions, "times")
    observed = read_observed(named, time, status, center, cause, censored, weights, entry, id)
    rows, (asked, horizons) = observed.patients, observed.times(times)
    if len(np.unique(asked)) < len(asked):
        raise InputError(f"times must differ from each other, but are {listing(asked)}.")
    cifs, last = observed.cifs(named, len(asked)), Horizon(rows, horizons.max())

    pairs = list(combinations(range(len(cifs)), 2))
    scores = np.empty((len(cifs), len(asked), len(SCORES)))
    differences = np.empty((len(pairs), len(asked), len(DIFFERENCES)))
    for t, horizon in enumerate(horizons):
        at, columns = last.moved(horizon), [cif[rows.index, t] for cif in cifs]
        aucs, briers = [at.auc(c) for c in columns], [at.brier(c) for c in columns]
        for m, (auc, brier) in enumerate(zip(aucs, briers, strict=True)):
            ipa = at.ipa(columns[m]).estimate
            scores[m, t] = auc.estimate, auc.se, brier.estimate, brier.se, ipa
        for k, (first, second) in enumerate(pairs):
            differences[k, t, :3] = _test(aucs[second].less(aucs[first]))
            differences[k, t, 3:] = _test(briers[second].less(briers[first]))
    if np.isnan(scores[:, :, 0]).all():
        warn(f"The AUC and IPA are NaN: {last.one_sided}. Check the unit of times.")

    def table(
        values: np.ndarray, keys: list[Any], levels: list[str], names: list[str]
    ) -> pd.DataFrame:
        index = pd.MultiIndex.from_tuples([(*key, t) for key in keys for t in asked], names=levels)
        return pd.DataFrame(values.reshape(-1, len(names)), index, names)

    models: list[Hashable] = list(predictions)
    return Comparison(
        table(scores, [(model,) for model in models], ["model", "time"], SCORES),
        table(
            differences,
            [(models[second], models[first]) for first, second in pairs],
            ["model", "reference", "time"],
            DIFFERENCES,
        ),
        observed.cause,
    )


def _test(difference: Measure) -> tuple[float, float, float]:
    """A difference, its standard error and its two-sided p-value."""
    gap, se = difference.estimate, difference.se
    return gap, se, float(gap == 0) if se == 0 else erfc(abs(gap) / (se * sqrt(2)))
