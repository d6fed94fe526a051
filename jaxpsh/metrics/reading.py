"""The outcomes that predictions are judged against, and the checks on those predictions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpsh.errors import InputError, listing
from jaxpsh.inputs.outcomes import read_arrays, read_time_points, snap_times, warn_if_split
from jaxpsh.inputs.tables import (
    Label,
    check_aligned,
    check_length,
    complete,
    read_column,
    read_numbers,
    where,
)
from jaxpsh.nonparametric.outcomes import Outcomes, outcomes_of


class Observed:
    """A test set.

    Attributes:
        rows: The rows of positive weight, of which a patient may have several.
        patients: One row for each patient.
        in_days: Whether time came as a duration.
    """

    def __init__(self, rows: Outcomes, cause: Label, in_days: bool) -> None:
        self.rows, self.patients, self.cause, self.in_days = rows, rows.by_patient(), cause, in_days

    def times(self, times: Any, name: str = "times") -> tuple[np.ndarray, np.ndarray]:
        """(T,) times as given, and as compared: equal to a patient's if only rounding differs."""
        asked, rows = read_time_points(times, self.in_days, name), self.patients
        return asked, snap_times(asked, np.r_[rows.time, rows.entry[rows.entry > 0]])

    def horizon(self, horizon: Any) -> float:
        """One time."""
        times = self.times(horizon, "horizon")[1]
        if len(times) > 1:
            raise InputError(f"horizon must be one time, not {listing(times)}.")
        return float(times[0])

    def risk(self, risk: Any) -> np.ndarray:
        """A score for each of `rows`."""
        values = complete(read_column(risk, "risk")).numbers()
        check_length("risk", len(values), "time", self.rows.given)
        return values[self.rows.index]

    def cifs(self, predictions: Mapping[str, Any], times: int) -> list[np.ndarray]:
        """Each model's (given, times) incidence. It may be large, so no row is taken out."""
        cifs, rows = [self._cif(cif, times, name) for name, cif in predictions.items()], self.rows
        if rows.patient is None and rows.is_delayed:
            entry, predicted = np.maximum(rows.entry, 0), cifs[0][rows.index, -1]
            warn_if_split(rows.time, rows.status, entry, rows.center, predicted)
        return cifs

    def at_horizon(self, predictions: Mapping[str, Any]) -> list[np.ndarray]:
        """Each model's incidence at one time, for each of `patients`."""
        return [cif[self.patients.index, 0] for cif in self.cifs(predictions, 1)]

    def _cif(self, cif: Any, times: int, name: str) -> np.ndarray:
        values, rows = read_numbers(cif, name), self.rows
        if values.shape == (rows.given,) and times == 1:
            values = values[:, None]
        if values.shape != (rows.given, times):
            raise InputError(
                f"{name} must have shape {(rows.given, times)}, a row for each outcome and a "
                f"column for each time, but has {values.shape}."
            )
        if values.min() < 0 or values.max() > 1:
            raise InputError(
                f"{name} must lie between 0 and 1, but runs from {values.min():g} to "
                f"{values.max():g}. Pass probabilities, such as those of predict_cif."
            )
        if rows.patient is not None:
            last, changed = rows.index[rows.last_row()], np.zeros(len(rows.time), bool)
            for column in values.T:
                changed |= np.abs(column[rows.index] - column[last]) > 1e-9
            if changed.any():
                raise InputError(
                    f"{name} differs between the rows of a patient, in {where(changed)}, the first "
                    f"at position {rows.index[changed.argmax()]:,}. An incidence is predicted "
                    "once, from what is known at the start: give every row the prediction of the "
                    "patient's first. c_index and d_index take a risk that changes."
                )
        return values


def read_observed(
    predictions: Mapping[str, Any],
    time: Any,
    status: Any,
    center: Any,
    cause: Any,
    censored: Any,
    weights: Any,
    entry: Any,
    id: Any,
    needs_event: bool = False,
) -> Observed:
    """Check the outcomes, and that any pandas index of the `predictions` agrees with theirs."""
    given = {"status": status, "center": center, "weights": weights, "entry": entry, "id": id}
    check_aligned({"time": time, **predictions, **given})
    found = read_arrays(cause, censored, needs_event, time=time, **given)
    if not len(found.time) or (found.weights is not None and not found.weights.any()):
        raise InputError("There are no rows, or every row has weight 0. Give at least one.")
    rows = outcomes_of(found, found.center, found.centers)
    if needs_event and not np.any(rows.status == 1):
        raise InputError("Every event of interest has weight 0. Give some a positive weight.")
    return Observed(rows, found.labels.cause, found.in_days)


def name_models(predictions: Any, example: str) -> dict[str, Any]:
    """Several models' predictions, under the names by which an error refers to them."""
    if not isinstance(predictions, Mapping) or not predictions:
        raise InputError(
            "predictions must be a dict from each model's name to its predicted incidence, such "
            f"as {{'lasso': fit.predict_cif(test, {example})}}."
        )
    return {f"predictions[{name!r}]": cif for name, cif in predictions.items()}
