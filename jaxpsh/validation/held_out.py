"""The measures of a fit on held-out rows that are already read and encoded."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import InputError
from jaxpsh.estimation import estimability
from jaxpsh.estimation.plan import Plan
from jaxpsh.inputs import Cohort
from jaxpsh.metrics import accuracy, discrimination
from jaxpsh.metrics.horizon import Horizon
from jaxpsh.metrics.reading import read_observed
from jaxpsh.models import MODELS
from jaxpsh.results import prediction
from jaxpsh.results.record import FitRecord
from jaxpsh.runtime.padding import Shape

_STEPS = 101  # times at which the incidence is predicted


def risk(fit: FitRecord, training: Cohort, test: Cohort) -> np.ndarray:
    """(n,) each held-out row's log hazard ratio, with its center's frailty if there is one."""
    rows, coef = _encoded(training, test), fit.coef
    if (effects := fit.time_effects) is not None:
        # A ranking needs one number for a row, so each effect is averaged over the training events.
        events = training.status == 1
        mean = np.average(effects.at(training.time[events]), 0, _weights(training)[events])
        coef = effects.combined(coef, mean[None])[0]
    eta = prediction.combine(rows.columns, coef) + rows.offset
    if fit.frailty is None:
        return eta
    return eta + np.where(rows.center == prediction.NEW_CENTER, 0, fit.frailty.effect[rows.center])


def c_index(eta: np.ndarray, test: Cohort, plan: Plan) -> float:
    """Within centers where each has its own baseline, and otherwise over all pairs."""
    center = test.center if CENTER_ROLES[plan.model].stratified else None
    return discrimination.c_index(eta, center=center, **_outcomes(test))


def d_index(eta: np.ndarray, test: Cohort, plan: Plan, shape: Shape) -> float:
    """As `metrics.d_index`, but padded to `shape` and without a standard error."""
    _require_event(test)
    patients = len(test.patients())
    scores = discrimination.rankits(eta, _weights(test) * test.share_of_patient, patients)
    stratified = CENTER_ROLES[plan.model].stratified
    strata = np.asarray(test.center) if stratified else np.zeros(len(eta), int)
    if discrimination.constant_within(strata, scores):
        return 0.0
    plan = plan.without_penalty(plan.model if stratified else "pooled", ("risk",))
    model, column = MODELS[plan.model], np.zeros(1, int)
    cohort = replace(test, X=scores[:, None], offset=None)
    problem, path = model.follow_path(model.prepare(cohort, plan, shape))
    coef = path.coef[0]
    failed = problem.scaling.left_out or not path.converged[0]
    if failed or len(estimability.diverging(problem, coef, column)):
        raise InputError(discrimination.NO_FINITE_D)
    return float(problem.scaling.to_user(coef)[0])


@dataclass
class Forecast:
    """The held-out patients' incidence up to a horizon, and its two measures."""

    fit: FitRecord
    training: Cohort
    test: Cohort
    horizon: float
    _incidence: np.ndarray | None = None

    def prediction_error(self) -> float:
        """The Brier score, averaged from 0 to the horizon."""
        return self._measure(accuracy.prediction_error, slice(None))

    def auc(self) -> float:
        """Over all pairs in every model, since each center's baseline is part of the prediction."""
        if not np.any((self.test.status == 1) & (self.test.time <= self.horizon)):
            raise InputError(f"No held-out row has the event of interest by {self.horizon:g}.")
        return self._measure(_auc, slice(-1, None))

    @property
    def _times(self) -> np.ndarray:
        return np.linspace(0, self.horizon, _STEPS)

    def _measure(self, measure: Callable[..., float], steps: slice) -> float:
        """Censoring is estimated in the user's groups, if any, but not in each center.

        A fifth of a small center is seldom followed to the horizon.
        """
        prediction.require_incidence(self.fit)
        test = _by_patient(self.test)
        outcomes, groups = _outcomes(test), test.censoring_group
        if self._incidence is None:
            rows = _encoded(self.training, test)
            prediction.warn_past_follow_up(self.fit, self._times, rows.center)
            self._incidence = prediction.incidence(self.fit, rows, self._times)
        try:
            return measure(self._incidence[:, steps], self._times[steps], center=groups, **outcomes)
        except InputError as error:
            if groups is None:
                raise
            raise InputError(
                "The held-out rows of a censoring group are not observed from 0 to "
                f"{self.horizon:g}. Merge groups, or choose an earlier horizon."
            ) from error


def _encoded(training: Cohort, test: Cohort) -> prediction.Encoded:
    center = np.zeros(len(test.time), int)
    if test.center is not None:
        known = np.isin(test.center, np.asarray(training.center))
        center = np.where(known, test.center.astype(int), prediction.NEW_CENTER)
    return prediction.Encoded(test.X, center, 0.0 * center if test.offset is None else test.offset)


def _by_patient(test: Cohort) -> Cohort:
    """One row for each patient: the last, followed from the first one's entry."""
    if test.patient is None:
        return test
    return replace(test, entry=test.first_entry).take(np.flatnonzero(test.is_last))


def _weights(test: Cohort) -> np.ndarray:
    weights = np.ones(len(test.time)) if test.weights is None else test.weights / test.weights.max()
    return weights if test.counts is None else weights * test.counts


def _require_event(test: Cohort) -> None:
    if not np.any(test.status == 1):
        raise InputError("No held-out row has the event of interest.")


def _outcomes(test: Cohort) -> dict[str, Any]:
    _require_event(test)
    return {
        "time": test.time,
        "status": test.status,
        "censored": 0 if np.any(test.status == 0) else None,
        "weights": _weights(test),
        "entry": test.entry,
        "id": test.patient,
    }


def _auc(cif: np.ndarray, times: np.ndarray, **outcomes: Any) -> float:
    observed = read_observed({}, cause=1, **outcomes)
    area = Horizon(observed.patients, observed.horizon(times)).auc(
        *observed.at_horizon({"cif": cif})
    )
    if area.reason:
        raise InputError(f"There is no AUC: {area.reason}. Choose another horizon.")
    return area.estimate
