"""One table of a model's discrimination, calibration and overall accuracy at a horizon."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh import rubin
from jaxpsh.arguments import Censored, Frame, StatusValue
from jaxpsh.errors import InputError, warn
from jaxpsh.inputs.tables import as_typed
from jaxpsh.metrics.horizon import Horizon, Measure, Scale, cloglog, from_scale, to_scale
from jaxpsh.metrics.reading import Observed, read_observed
from jaxpsh.metrics.smooth_curve import DISTANCES, EVENTS_PER_DF, MOST_DF, smooth_curve
from jaxpsh.nonparametric.outcomes import name_cause
from jaxpsh.numerics import normal_quantile
from jaxpsh.plots import assessment as figures

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MEASURES = {
    "auc": "AUC",
    "brier": "Brier score",
    "ipa": "Scaled Brier score (IPA)",
    "oe": "Observed / expected",
    "intercept": "Calibration intercept",
    "slope": "Calibration slope",
}
_LABELS = _MEASURES | dict(zip(DISTANCES, ["ICI", "E50", "E90", "Emax"], strict=True))
_RANGES = {"brier": (0, 1), "ipa": (-np.inf, 1)} | dict.fromkeys(DISTANCES, (0, 1))
_SCALES: dict[str, Scale] = {"auc": "logit", "oe": "log"}


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """What `metrics.assess` and `Fit.assess` return.

    Attributes:
        table: By measure, its `estimate`, `se`, `lower` and `upper`. The measures are `auc`,
            `brier`, `ipa`, `oe`, `intercept`, `slope`, `ici`, `e50`, `e90` and `emax`.
        curve: The smooth calibration curve: `predicted`, `observed`, `lower` and `upper`.
        notes: For each measure that has a NaN, the reason.
        observed, expected: The Aalen-Johansen incidence, and the mean prediction.
        events: How many patients had the event of interest by the horizon.
        df: The degrees of freedom of the curve; 0 if it could not be fitted.
    """

    table: pd.DataFrame
    curve: pd.DataFrame
    notes: Mapping[str, str]
    cause: StatusValue
    horizon: float
    level: float
    observed: float
    expected: float
    patients: int
    events: int
    df: int
    _histogram: tuple[np.ndarray, np.ndarray]

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draw the calibration curve with its pointwise band, above a histogram of the risks.

        Args:
            label: The model's name in a key, for several curves on one `ax`.
        """
        if not self.df:
            raise InputError(f"There is no calibration curve: {self.notes['ici']}.")
        outcome = f"{name_cause(self.cause)} by time {self.horizon:g}"
        return figures.calibration_curve(self.curve, *self._histogram, outcome, label, ax)

    def __repr__(self) -> str:
        lines = [
            f"Predicted incidence of {name_cause(self.cause)} by time {self.horizon:g}",
            f"{self.patients:,} patients, {self.events:,} events; observed {self.observed:.4f}, "
            f"expected {self.expected:.4f}",
            "",
            f"{'':24}  estimate  {100 * self.level:g}% interval",
        ]
        for name, (estimate, _, lower, upper) in self.table.iterrows():
            value = "-" if np.isnan(estimate) else f"{estimate:.3f}"
            interval = "" if np.isnan(lower) else f"  {lower:6.3f} to {upper:.3f}"
            lines.append(f"{_LABELS[name]:24}  {value:>8}{interval}")
        if self.df:
            lines += ["", f"ICI to Emax: distance from a smooth curve with {self.df} df."]
        for note in _sentences(self.notes):
            lines += textwrap.wrap(note, 80)
        return "\n".join(lines)


def assess(
    cif: ArrayLike,
    horizon: ArrayLike,
    time: ArrayLike,
    status: ArrayLike,
    center: ArrayLike | Frame | None = None,
    *,
    cause: StatusValue = 1,
    censored: Censored = 0,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    id: ArrayLike | None = None,
    level: float = 0.95,
    df: int | None = None,
) -> Assessment:
    """Discrimination, calibration and overall accuracy at one time, with intervals.

    The measures are those of van Geloven and others (BMJ 2022). The intervals take patients as
    independent and the predictions as fixed, so use rows that the model was not fitted on. A
    measure that these rows cannot give is NaN, with a warning and its reason in `notes`.

    Args:
        cif: (rows,) or (rows, 1) predicted incidence at `horizon`, from any model.
        center: Censoring is estimated within each of these groups, as in `brier`. The smooth curve
            estimates it from all rows.
        level: Of the intervals.
        df: The degrees of freedom of the smooth calibration curve. By default, one for every 15
            events, and at most 6. Fewer are used if so many have no finite estimate.

    Raises:
        InputError: A risk is outside [0, 1], or the horizon is past the follow-up.
    """
    outcomes = time, status, center, cause, censored, weights, entry, id
    observed = read_observed({"cif": cif}, *outcomes)
    at = Horizon(observed.patients, observed.horizon(horizon))
    return assess_at(at, observed, cif, level, df)


def assess_at(
    at: Horizon, observed: Observed, cif: ArrayLike, level: float, df: int | None
) -> Assessment:
    """`assess` for outcomes that are already read."""
    import pandas as pd

    if df is not None and (isinstance(df, bool) or not isinstance(df, Integral) or not 0 < df < 21):
        raise InputError(f"df must be a whole number from 1 to 20, or None; got {df!r}.")
    quantile, (predicted,) = normal_quantile(level), observed.at_horizon({"cif": cif})
    events, table, notes = int(at.rows.counts @ at.case), {}, {}
    for name in _MEASURES:
        measure: Measure = getattr(at, name)(predicted)
        value, se = measure.scaled
        ends = [measure.unscale(value + side * quantile * se) for side in (-1, 1)]
        ends = list(np.clip(ends, *_RANGES.get(name, (-np.inf, np.inf))))
        table[name] = [measure.estimate, np.nan if np.isnan(se) else measure.se, *ends]
        if np.isnan(se):
            edge = f"an estimate of {measure.estimate:g} from these rows has no interval"
            notes[name] = measure.reason or at.one_sided or edge

    df = df or min(max(events // EVENTS_PER_DF, 1), MOST_DF)
    if isinstance(curve := smooth_curve(at, predicted, df, level), str):
        notes |= dict.fromkeys(DISTANCES, curve)
        df, points, distances = 0, np.empty((0, 4)), np.full((4, 4), np.nan)
    else:
        df, points, distances = curve
    table |= dict(zip(DISTANCES, distances.tolist(), strict=True))
    if notes:
        warn(f"For {name_cause(observed.cause)}: {' '.join(_sentences(notes))}")
    _warn_if_thin(at)
    frame = pd.DataFrame.from_dict(table, "index", columns=["estimate", "se", "lower", "upper"])
    return Assessment(
        table=frame.rename_axis("measure"),
        curve=pd.DataFrame(points, columns=["predicted", "observed", "lower", "upper"]),
        notes=notes,
        cause=observed.cause,
        horizon=float(as_typed(np.array([at.time]))[0]),
        level=level,
        observed=at.incidence,
        expected=float(at.population @ predicted),
        patients=at.rows.size,
        events=events,
        df=df,
        _histogram=np.histogram(predicted, 50, (0, predicted.max() or 1), weights=at.population),
    )


def pool_assessments(found: Sequence[Assessment]) -> Assessment:
    """One assessment from those of imputed tables, by Rubin's rules on each measure's own scale."""
    from scipy.special import stdtrit

    if (m := len(found)) == 1:
        return found[0]
    first, table = found[0], found[0].table.copy()
    for name in table.index:
        estimates, errors, *ends = np.array([each.table.loc[name] for each in found]).T
        scale = _SCALES.get(name, "identity")
        values, errors = np.array(
            [to_scale(*pair, scale) for pair in zip(estimates, errors, strict=True)]
        ).T
        value, variance, share = rubin.pool(values, errors**2)
        df = rubin.degrees_of_freedom(share, m, max(first.patients - 1, 1))
        reach = stdtrit(df, (1 - first.level) / 2) * np.sqrt(variance) * np.array([1, -1])
        bounds = [from_scale(end, scale) for end in value + reach]
        if name in DISTANCES:  # whose intervals are skewed, and are widened as they stand
            bounds = value + (np.mean(ends, axis=1) - value) / np.sqrt(1 - share)
        estimate = estimates.mean() if np.isnan(value) else from_scale(float(value), scale)
        se = np.sqrt(variance) / to_scale(estimate, 1, scale)[1]
        table.loc[name] = [estimate, se, *np.clip(bounds, *_RANGES.get(name, (-np.inf, np.inf)))]
    edges = max((each._histogram[1] for each in found), key=max)  # noqa: SLF001  (its own module)
    below = [np.interp(edges, x, np.r_[0, y.cumsum()]) for y, x in (f._histogram for f in found)]  # noqa: SLF001
    return replace(
        first,
        table=table,
        curve=_pooled_curve([each.curve for each in found], normal_quantile(first.level)),
        notes={name: reason for each in found for name, reason in each.notes.items()},
        expected=float(np.mean([each.expected for each in found])),
        df=min(each.df for each in found),
        _histogram=(np.diff(np.mean(below, axis=0)), edges),
    )


def _pooled_curve(curves: list[pd.DataFrame], quantile: float) -> pd.DataFrame:
    """The mean curve over the risks that all tables have, its band widened by their spread."""
    if not all(map(len, curves)):
        return curves[0][:0]
    ends = np.array([curve["predicted"].iloc[[0, -1]] for curve in curves])
    x = np.linspace(ends[:, 0].max(), ends[:, 1].min(), len(curves[0]))
    observed, lower, upper = (
        cloglog(
            np.array([np.interp(x, c["predicted"], c[name]) for c in curves]).clip(1e-12, 1 - 1e-12)
        )
        for name in ("observed", "lower", "upper")
    )
    middle, spread = observed.mean(axis=0), rubin.between_pairs(observed, observed)
    reach = np.sqrt(np.mean((upper - lower) ** 2, axis=0) / 4 + quantile**2 * spread)
    values = -np.expm1(-np.exp(middle + np.outer([0, -1, 1], reach)))
    return type(curves[0])(np.c_[x, values.T], columns=curves[0].columns)


def _sentences(notes: Mapping[str, str]) -> list[str]:
    """One for each reason, with the measures that it concerns."""
    return [
        f"NaN in {', '.join(name for name in notes if notes[name] == reason)}: {reason}."
        for reason in dict.fromkeys(notes.values())
    ]


def _warn_if_thin(at: Horizon) -> None:
    """A study that ends at the horizon for all but a few puts everyone's weight on those few."""
    rows = at.rows
    past = int(rows.counts @ (rows.time > at.time))
    ending = int(rows.counts @ ((rows.time == at.time) & (rows.status == 0)))
    if past and ending > 10 * past:
        warn(
            f"{ending:,} patients are censored exactly at the horizon, and the {past:,} followed "
            "past it must stand for them, which makes the AUC and the Brier score unsteady. "
            f"Censor everyone at {at.time:g}, or choose a horizon just before it."
        )
