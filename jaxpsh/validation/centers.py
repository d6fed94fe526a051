"""Leave out each center in turn, predict it as a new one, and pool the centers' measures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpsh.errors import InputError, warn
from jaxpsh.estimation.plan import Plan
from jaxpsh.inputs import Cohort
from jaxpsh.meta_analysis import Pooled, pool
from jaxpsh.metrics.horizon import Scale, from_scale, to_scale
from jaxpsh.validation.measuring import RANKING, Forecast, Judge, Scores
from jaxpsh.validation.scheme import Division, Scheme

# With fewer events than this, the errors of these measures can be far too small, and the pooled
# estimate would follow the center that knows least.
LEAST_EVENTS, _NEED_EVENTS = 5, ("c_index", "auc", "slope")

# On these a measure is nearly normal, and its limits stay in its range.
_SCALES: dict[str, Scale] = {
    "c_index": "logit",
    "auc": "logit",
    "brier": "logit",
    "oe": "log",
    "slope": "identity",
}


class CenterGroups(Scheme):
    """Each split leaves out one center, or a group if there are more centers than splits.

    Attributes:
        codes: (K,) the centers that have rows.
        center: (n,) each row's position in `codes`.
        split: (K,) the split that leaves out each center.
    """

    name, unit = "centers", "center"
    measures = tuple(_SCALES)

    def __init__(self, cohort: Cohort, plan: Plan, count: int, seed: int) -> None:
        if cohort.center is None:
            raise InputError(
                "scheme='centers' leaves out one center at a time, so it needs center=. Without "
                "centers, use scheme='bootstrap'."
            )
        self.codes, self.center = np.unique(cohort.center, return_inverse=True)
        self._labels, centers = [cohort.schema.centers[k] for k in self.codes], len(self.codes)
        if centers < 2:
            raise InputError(
                f"scheme='centers' needs several centers, and all rows are in one center, "
                f"{self._labels[0]!r}. Use scheme='bootstrap'."
            )
        if count < 2:
            raise InputError("splits=1 would leave out every center at once. Pass 2 or more.")
        if centers == 2:
            warn("With two centers, the range for a new center is NaN. It needs three or more.")
        super().__init__(cohort, plan, min(count, centers), seed)
        self.split = np.arange(centers)
        if count < centers:
            # The largest centers go to different groups, then the next largest, and so on.
            sizes = np.bincount(self.center[cohort.patients()])
            rounds = np.argsort(np.argsort(-sizes, kind="stable")) // count
            order = np.lexsort([np.random.default_rng(seed).random(centers), rounds])
            self.split[order] = np.arange(centers) % count

    @property
    def labels(self) -> Sequence[Any]:
        return self._labels

    def units_of(self, split: int) -> Sequence[int]:
        return np.flatnonzero(self.split == split).tolist()

    def held_out(self, split: int) -> np.ndarray:
        return self.patients * (self.split[self.center] == split)

    def score(self, judge: Judge, forecast: Forecast, division: Division) -> list[Scores]:
        test = division.test
        members = [np.flatnonzero(test.center == k) for k in np.unique(np.asarray(test.center))]
        return [_of_center(judge.of(test.take(rows)), forecast.take(rows)) for rows in members]

    def summarize(self, measure: str, values: np.ndarray, beside: np.ndarray) -> dict[str, float]:
        scale, usable = _SCALES[measure], np.flatnonzero(~np.isnan(beside))
        scaled, se = np.reshape([to_scale(values[k], beside[k], scale) for k in usable], (-1, 2)).T
        pooled = pool(scaled, se**2) if len(se) > 1 else Pooled(*[np.nan] * 6)
        columns = "estimate", "lower", "upper", "new_lower", "new_upper"
        row = {column: from_scale(getattr(pooled, column), scale) for column in columns}
        return row | {"centers": len(se)}

    def describe(self) -> str:
        if self.count == len(self.codes):
            return f"Each of {self.count:,} centers left out in turn"
        return f"{len(self.codes):,} centers, left out in {self.count:,} groups"


def _of_center(judge: Judge, forecast: Forecast) -> Scores:
    """One center's measures. Those that have a standard error are the ones that can be pooled."""
    values, se, reasons = judge.score(forecast, with_errors=True)
    patients = judge.cohort.patients()
    events = judge.cohort.time[patients[judge.cohort.status[patients] == 1]]
    for (t, m), value in np.ndenumerate(values):
        measure = judge.measures[m]
        if np.isnan(value):
            continue
        end = np.inf if measure in RANKING else judge.horizons[t]
        count, by = np.count_nonzero(events <= end), f" by {end:g}" * bool(end < np.inf)
        if measure in _NEED_EVENTS and count < LEAST_EVENTS:
            values[t, m] = se[t, m] = np.nan
            reason = f"Too few events{by}: it has {count}, and {LEAST_EVENTS} are needed."
            reasons.append((measure, f"{reason} Merge small centers."))
        elif not 1e-8 < to_scale(float(value), float(se[t, m]), _SCALES[measure])[1] < np.inf:
            se[t, m] = np.nan
            reason = f"Its {measure}{by} is {value:.3g}, with {count} events, and has no interval."
            reasons.append((measure, reason))
    return Scores(values, se, reasons)


def limits(measure: str, value: float, se: float) -> list[float]:
    """One center's 95% limits, found on the scale on which centers are pooled."""
    scaled, se = to_scale(value, se, _SCALES[measure])
    return [from_scale(scaled + z * se, _SCALES[measure]) for z in (-1.959964, 1.959964)]
