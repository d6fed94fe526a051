"""The result of `jaxpsh.cause_specific`, and the cumulative incidence that its hazards give.

With h_c(t) a row's jump in the hazard of cause c and h their sum, survival from all causes is
S(t) = Π (1 − h), and cause c's incidence is Σ S(t−) h_c(t). Without covariates that is the
Aalen-Johansen estimate. A row at high risk can have h > 1. It then fails there for certain, and
the causes share what was left of S in proportion to their jumps.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.arguments import Data, OnMissing, PerRow, PerRowColumns, StatusValue
from jaxpsh.errors import InputError, unknown
from jaxpsh.inputs import read_times
from jaxpsh.inputs.cohorts.new_rows import find_table
from jaxpsh.inputs.tables import as_label, is_scalar, text
from jaxpsh.metrics.assessment import Assessment
from jaxpsh.numerics import blocks, normal_nodes
from jaxpsh.results import assessing, prediction
from jaxpsh.results.fit import Fit
from jaxpsh.results.prediction import NEW_CENTER, Encoded, NewRows
from jaxpsh.results.record import FitRecord
from jaxpsh.results.storage import files
from jaxpsh.results.tables import printing
from jaxpsh.results.training import RowArguments, Rows

_MOST_LOG_JUMP = 600  # so that sums of jumps stay finite


class _UnknownCauseError(InputError, KeyError):
    """A KeyError too, which `in` and `get` expect of a mapping."""

    __str__ = InputError.__str__


@dataclass(frozen=True, eq=False, repr=False)
class CauseSpecificFits(Mapping[StatusValue, Fit]):
    """A `Fit` for each cause, as a read-only mapping: `fits["relapse"]`, `fits.items()`."""

    _records: tuple[FitRecord, ...]

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def predict_cif(
        self,
        X: Data,
        times: ArrayLike,
        center: PerRowColumns | None = None,
        *,
        cause: StatusValue = 1,
        new_center: bool = False,
        offset: PerRow | None = None,
    ) -> np.ndarray:
        """The cumulative incidence of `cause`, as (rows, times), from the hazards of all causes.

        The causes' incidences never sum to more than 1. The other arguments are those of
        `Fit.predict_cif`, and X needs the columns that were selected for any cause.
        """
        rows = NewRows(X, center, new_center, offset)
        return _predict_cif(self._records, self._position(cause), times, rows)

    def assess(
        self,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        *,
        horizon: ArrayLike,
        cause: StatusValue = 1,
        new_center: bool = False,
        level: float = 0.95,
        df: int | None = None,
        missing: OnMissing | None = None,
        **row_arguments: Unpack[RowArguments],
    ) -> Assessment:
        """`Fit.assess` for the incidence of `cause`, as `predict_cif` gives it."""
        fits = [self._records[self._position(cause)], *self._records]
        predict = partial(self.predict_cif, cause=cause)
        rows = Rows(X, time, status, center, row_arguments)
        return assessing.assess(fits, predict, rows, horizon, new_center, level, df, missing)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fits of all causes to one file for `jaxpsh.load`."""
        files.save(files.Causes(self._records), path)

    def _position(self, cause: StatusValue) -> int:
        position = text.positions([as_label(cause)], list(self))[0] if is_scalar(cause) else -1
        if position < 0:
            raise _UnknownCauseError(str(unknown("cause", cause, self)))
        return position

    def __getitem__(self, cause: StatusValue) -> Fit:
        return Fit(self._records[self._position(cause)])

    def __iter__(self) -> Iterator[StatusValue]:
        return (record.schema.cause for record in self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return "\n\n\n".join(map(repr, self.values()))

    def _repr_html_(self) -> str:
        return "<hr>".join(printing.sheet(record).as_html() for record in self._records)


def _predict_cif(fits: Sequence[FitRecord], cause: int, times: Any, given: NewRows) -> np.ndarray:
    """The (n, T) incidence of `fits[cause]`'s cause."""
    for fit in fits:
        prediction.require_predictable(fit)
    first, named = fits[0], find_table(fits[0].schema, given.X) is not None
    if not named and any(fit.schema.names != first.schema.names for fit in fits):
        raise InputError("The causes have different formulas, so X must be a frame, not an array.")
    times, rows = read_times(first.schema, times), [prediction.read_rows(f, given) for f in fits]
    centers = rows[0].center
    result = prediction.empty_prediction(len(centers), len(times))
    risks = list(map(prediction.log_risk, fits, rows))
    for stratum, members in prediction.by_stratum(first, centers):
        own = [prediction.event_times(fit, stratum) for fit in fits]
        grid = np.unique(np.concatenate(own))
        reached = prediction.jumps_reached(grid, times)
        grid = grid[: reached.max(initial=0)]
        places = [np.searchsorted(grid, each[np.isin(each, grid)]) for each in own]
        for block in blocks(len(members), max(len(grid), len(fits) * len(times))):
            chosen = members[block]
            jumps = [
                _jumps(fit, each.take(chosen), risk[chosen], stratum, len(place))
                for fit, each, risk, place in zip(fits, rows, risks, places, strict=True)
            ]
            result[chosen] = _incidences(jumps, places, len(grid), reached)[cause]
    prediction.warn_past_follow_up(first, times, centers)
    return result


def _jumps(fit: FitRecord, rows: Encoded, risk: np.ndarray, stratum: int, count: int) -> np.ndarray:
    """(n, count) the first jumps of one cause's hazard, for rows whose log risks are `risk`."""
    logs = prediction.log_jumps(fit, rows.columns, stratum, count) + risk[:, None]
    jumps = np.exp(np.minimum(logs, _MOST_LOG_JUMP, out=logs), out=logs)
    if fit.frailty is not None and fit.frailty.variance and np.any(rows.center == NEW_CENTER):
        return _over_frailty(jumps, fit.frailty.variance)
    return jumps


def _over_frailty(jumps: np.ndarray, variance: float) -> np.ndarray:
    """The jumps in an unknown center: their mean over its frailty, among those still at risk.

    The causes' frailties are taken as independent, so each cause can be averaged alone. Where two
    causes share an event time, that neglects the product of their jumps in the weights.
    """
    failing, at_risk = np.zeros_like(jumps), np.zeros_like(jumps)
    for effect, weight in zip(*normal_nodes(variance), strict=True):
        hazard = np.minimum(jumps * np.exp(effect), 1)
        survivors = weight * _survival_before(hazard)
        failing += survivors * hazard
        at_risk += survivors
    return np.divide(failing, at_risk, out=np.ones_like(jumps), where=at_risk > 0)


def _incidences(
    jumps: list[np.ndarray], places: list[np.ndarray], size: int, reached: np.ndarray
) -> np.ndarray:
    """(causes, n, T) from each cause's jumps, at its `places` among `size` event times."""
    total = np.zeros((len(jumps[0]), size))
    for own, place in zip(jumps, places, strict=True):
        total[:, place] += own
    at_risk = _survival_before(np.minimum(total, 1)) / np.maximum(total, 1)
    result = np.empty((len(jumps), len(total), len(reached)))
    for k, (own, place) in enumerate(zip(jumps, places, strict=True)):
        sums = np.zeros((len(own), len(place) + 1))
        np.cumsum(own * at_risk[:, place], axis=1, out=sums[:, 1:])
        result[k] = sums[:, np.searchsorted(place, reached)]
    # Once S is 0, rounding alone could take the sum past 1.
    return result / np.maximum(result.sum(axis=0) * (1 + 2 * len(jumps) * np.finfo(float).eps), 1)


def _survival_before(hazard: np.ndarray) -> np.ndarray:
    survival = np.ones_like(hazard)
    np.cumprod(1 - hazard[:, :-1], axis=1, out=survival[:, 1:])
    return survival
