"""One split's fit, and its predictions. Nothing else of a `Fit` is computed."""

from dataclasses import dataclass, replace

import numpy as np

from jaxpsh.batch import FitBatch
from jaxpsh.errors import InputError, collecting, warn
from jaxpsh.estimation.plan import Plan
from jaxpsh.fitting import fit_imputed
from jaxpsh.imputation.chains import impute_rows
from jaxpsh.inference import notices
from jaxpsh.inference.baseline import pooled_breslow
from jaxpsh.inputs import Cohort
from jaxpsh.inputs.imputations import TABLES
from jaxpsh.inputs.incomplete import Incomplete
from jaxpsh.models import MODELS
from jaxpsh.request import FitArguments, plan_for
from jaxpsh.results import prediction
from jaxpsh.results.assembly import make_record
from jaxpsh.results.record import FitRecord
from jaxpsh.selection import select
from jaxpsh.validation.measuring import Forecast
from jaxpsh.validation.scheme import Division


@dataclass(frozen=True)
class Trainer:
    """What all splits' fits share.

    Attributes:
        times: (horizons, steps) at which the incidence is predicted.
        incomplete: What to impute in each split. The test rows are filled in from the training
            rows' covariates alone, as a new patient's would be: their outcomes are never read.
    """

    batch: FitBatch
    arguments: FitArguments
    times: np.ndarray
    incomplete: Incomplete | None

    def train(self, division: Division) -> tuple[FitRecord, Forecast]:
        """The whole method on the training rows, and its forecast for the test rows."""
        training, test = division.training, division.test
        if not np.any(training.status == 1):
            raise InputError("No training row has the event of interest.")
        plan = self._plan(division)
        rows = _encoded(plan, training, test)
        with collecting() as caught:  # a fit that is given up needs none of its warnings
            for_new_centers = bool(self.times.size) and prediction.NEW_CENTER in rows.center
            if self.incomplete is None:
                fit = self._fit(training, plan, for_new_centers)
            else:
                tables, designs = impute_rows(self.incomplete, training, test, plan, TABLES, seed=0)
                fit = fit_imputed(tables, plan, only_to_predict=not for_new_centers)
                rows = rows._replace(columns=np.mean(designs, axis=0))
        if not fit.converged:
            raise InputError("The solver did not converge. Raise Options(max_iterations=...).")
        for notice in caught:
            warn(notice.message, notice.category)
        return fit, self._forecast(fit, training, rows)

    def _plan(self, division: Division) -> Plan:
        plan = self.batch.plan
        if plan.time_effects is not None:
            # A function such as t − median(t) reads the event times, which are outcomes.
            plan = replace(plan_for(division.training, self.arguments), options=plan.options)
        return plan if division.criterion is None else replace(plan, criterion=division.criterion)

    def _fit(self, training: Cohort, plan: Plan, for_new_centers: bool) -> FitRecord:
        problem, path = self.batch.follow_path(training, plan=plan)
        notices.about_data(problem)
        selection = select(problem, path)
        notices.about_path(path, selection.chosen)
        point = MODELS[plan.model].point(problem, path, selection.chosen)
        fit = make_record(point, path, selection, only_to_predict=True)
        if for_new_centers:
            return replace(fit, pooled_baseline=pooled_breslow(point.problem, point.coef))
        return fit

    def _forecast(self, fit: FitRecord, training: Cohort, rows: prediction.Encoded) -> Forecast:
        risk = _risk(fit, training, rows)
        if not self.times.size:
            return Forecast(risk)
        try:
            prediction.require_incidence(fit)
            prediction.warn_past_follow_up(fit, self.times.ravel(), rows.center)
            incidence = prediction.incidence(fit, rows, self.times.ravel())
        except InputError as error:
            return Forecast(risk, None, str(error))
        return Forecast(risk, incidence.reshape(len(risk), *self.times.shape))


def _encoded(plan: Plan, training: Cohort, test: Cohort) -> prediction.Encoded:
    center = np.zeros(len(test.time), int)
    if test.center is not None and plan.model in ("stratified", "frailty"):
        known = np.bincount(np.asarray(training.center), minlength=len(test.schema.centers)) > 0
        center = np.where(known[test.center], test.center.astype(int), prediction.NEW_CENTER)
    return prediction.Encoded(test.X, center, 0.0 * center if test.offset is None else test.offset)


def _risk(fit: FitRecord, training: Cohort, rows: prediction.Encoded) -> np.ndarray:
    """(n,) each row's log hazard ratio, with its center's frailty if the fit has one."""
    risk = prediction.log_risk(fit, rows)
    if (effects := fit.time_effects) is None:
        return risk
    # A ranking needs one number for a row, so each effect is averaged over the training events.
    events = training.take(np.flatnonzero(training.status == 1))
    weights = np.ones(len(events.time)) if events.counts is None else events.counts
    weights = weights if events.weights is None else weights * events.weights / events.weights.max()
    mean = np.average(effects.at(events.time), 0, weights)
    return prediction.combine(rows.columns, effects.combined(fit.coef, mean[None])[0]) + rows.offset
