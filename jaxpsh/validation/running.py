"""`validate`: fit on four fifths of the data, measure on the rest, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.arguments import Data, PerRow, PerRowColumns
from jaxpsh.errors import InputError, Notice, collecting, warn
from jaxpsh.estimation.plan import Plan
from jaxpsh.fitting import fit_cohort, with_defaults
from jaxpsh.inference import notices
from jaxpsh.inputs import Cohort, read_times, snap_times
from jaxpsh.models import MODELS
from jaxpsh.options import check_count
from jaxpsh.request import FitArguments, plan_for, read_request
from jaxpsh.results.record import FitRecord
from jaxpsh.runtime.padding import Shape, power_of_two
from jaxpsh.runtime.settings import own_settings
from jaxpsh.runtime.threads import each
from jaxpsh.validation import held_out
from jaxpsh.validation.result import MEASURES, Note, Validation
from jaxpsh.validation.splits import Splits

_LEAST_REFIT = 2048  # padded rows; a smaller shape would save less than it takes to compile


def validate(
    X: Data,
    time: PerRow,
    status: PerRow,
    center: PerRowColumns | None = None,
    *,
    horizon: ArrayLike | None = None,
    splits: int = 100,
    seed: int = 0,
    **arguments: Unpack[FitArguments],
) -> Validation:
    """Fit on a random four fifths of the data, measure on the other fifth, and repeat.

    The highly stratified and marginal models hold out whole centers, and the others a fifth of
    each center. The rows of one `id` stay together. Standardization, censoring weights, adaptive
    weights, the grid and the choice of λ are redone on each split's training rows. A formula's
    levels and knots are set once, from the covariates of all rows; they involve no outcome.

    Args:
        X, time, status, center: As in `fit`.
        horizon: The AUC is taken at this time, and the prediction error is averaged from 0 to it.
            Both are left out without one.
        splits: How many. A longer run begins with the splits of a shorter one.
        seed: With the centers and any `counts` or `id`, it fixes the splits.
        **arguments: Any others of `fit`.

    Returns:
        Each split's C-index, D-index, prediction error, AUC and coefficients, with summaries.

    Raises:
        InputError: If the data or an argument cannot be used, or no split can be measured.
    """
    check_count("splits", splits, 1)
    check_count("seed", seed, 0)
    arguments = with_defaults(arguments)
    if getattr(arguments["options"], "distributed", False):
        raise InputError("validate needs all rows in one process. Drop distributed=True.")
    cohort, plan = read_request(X, time, status, center, arguments)
    end = None if horizon is None else _read_horizon(horizon, cohort, plan)
    drawn = Splits.of(cohort, plan.model, seed)
    arguments["options"] = replace(plan.options, progress=False)
    with own_settings():
        # Only the padded size is taken from all rows. Even the columns to leave out are found
        # again in each split, since risk sets decide some of them.
        whole = MODELS[plan.model].prepare(cohort, plan)
        with collecting() as known:
            notices.about_data(whole)
        notices.about_data(whole)
        shape, rows = whole.shape, power_of_two(drawn.most_rows(splits) + 1, _LEAST_REFIT)
        # The whole shape is the one known to divide among several devices.
        smaller = rows < shape.rows and plan.options.devices is None
        refit_shape = Shape.roomy(rows) if smaller else shape
        task, together = _Task(arguments, end, shape, refit_shape), whole.suits_threads
        del whole

        def of_split(split: int) -> _Result:
            return task.run(*drawn.divide(cohort, split))

        results = each(of_split, splits, "splits", plan.options.progress, together)
    notes = _report(results, {notice.message for notice in known})
    measures, nothing = MEASURES[: 2 if end is None else None], np.full(len(plan.names), np.nan)
    return Validation(
        model=plan.model,
        penalty=None if plan.penalty is None else repr(plan.penalty),
        names=plan.names,
        horizon=end,
        coef=np.array([nothing if result.coef is None else result.coef for result in results]),
        lambdas=np.array([result.lambda_ for result in results]),
        _values=np.array([[r.values.get(name, np.nan) for name in measures] for r in results]),
        _groups=plan.groups,
        _group_names=plan.group_names,
        _notes=notes,
        _splits=drawn,
    )


def _read_horizon(given: Any, cohort: Cohort, plan: Plan) -> float:
    if plan.model == "highly_stratified":
        raise InputError(
            "The highly stratified model has no baseline hazard, so it has no prediction error. "
            "Drop horizon= to get the C-index and the D-index."
        )
    if cohort.schema.offset_varies:
        raise InputError(
            "The offset changes during a patient's follow-up, so no incidence can be predicted "
            "at its start. Drop horizon= to get the C-index and the D-index."
        )
    if np.size(given) != 1:
        raise InputError(f"horizon must be one time, not {given!r}.")
    try:
        times, last = read_times(cohort.schema, given), cohort.time.max()
    except InputError as error:
        raise InputError(f"In horizon: {error}") from None
    horizon = float(snap_times(times, np.unique(cohort.time))[0])
    if not 0 < horizon <= last:
        raise InputError(
            f"horizon must be above 0 and within the follow-up, which ends at {last:g}; got "
            f"{horizon:g}."
        )
    if cohort.censoring_covariates is not None:
        warn(
            "The prediction error and the AUC weight rows by one Kaplan-Meier curve, not by the "
            "Cox model of censoring, so they are biased if censoring depends strongly on the "
            "covariates. censoring=jaxpsh.KaplanMeier(by=...) applies to them too."
        )
    return horizon


@dataclass
class _Result:
    """One split. `values` and `failures` are by measure; the latter may have "fit" instead."""

    coef: np.ndarray | None = None
    lambda_: float = np.nan
    values: dict[str, float] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    caught: list[Notice] = field(default_factory=list)


@dataclass(frozen=True)
class _Task:
    """What all splits share. The two shapes are what keeps them on the same compiled programs."""

    arguments: FitArguments
    horizon: float | None
    shape: Shape
    refit_shape: Shape

    def run(self, training: Cohort, test: Cohort) -> _Result:
        with collecting() as caught:
            result = self._measure(training, test)
        result.caught = list(dict.fromkeys(caught))
        return result

    def _measure(self, training: Cohort, test: Cohort) -> _Result:
        try:
            plan, fit = self._train(training)
            risk = held_out.risk(fit, training, test)
        except InputError as error:
            return _Result(failures={"fit": str(error)})
        measures: dict[str, Callable[[], float]] = {
            "c_index": partial(held_out.c_index, risk, test, plan),
            "d_index": partial(held_out.d_index, risk, test, plan, self.refit_shape),
        }
        if self.horizon is not None:
            forecast = held_out.Forecast(fit, training, test, self.horizon)
            measures |= {"prediction_error": forecast.prediction_error, "auc": forecast.auc}
        result = _Result(fit.coef.copy(), fit.lambda_)
        for name, measure in measures.items():
            try:
                result.values[name] = measure()
            except InputError as error:
                result.failures[name] = str(error)
        return result

    def _train(self, training: Cohort) -> tuple[Plan, FitRecord]:
        if not np.any(training.status == 1):
            raise InputError("No training row has the event of interest.")
        # Planned again, because a time effect such as t − median(t) reads the event times.
        plan = plan_for(training, self.arguments)
        with collecting() as caught:
            fit = fit_cohort(training, plan, self.shape, only_to_predict=True)
        if not fit.converged:
            raise InputError("The solver did not converge. Raise Options(max_iterations=...).")
        for notice in caught:
            warn(notice.message, notice.category)
        return plan, fit


def _report(results: list[_Result], known: set[str]) -> tuple[Note, ...]:
    """Warn once for each kind of trouble, apart from the `known` messages, and list all of it."""
    if not any(result.values for result in results):
        reason = next(iter(results[0].failures.values()))
        raise InputError(f"No split could be measured. In the first: {reason}")
    notes: list[Note] = []
    kinds: dict[str | type[Warning], dict[int, str]] = {}
    for split, result in enumerate(results):
        found: list[tuple[str | type[Warning], str]] = [*result.caught, *result.failures.items()]
        for kind, message in (pair for pair in found if pair[1] not in known):
            notes.append(Note(split, kind if isinstance(kind, str) else "warning", message))
            kinds.setdefault(kind, {}).setdefault(split, message)
    for kind, messages in kinds.items():
        split, message = next(iter(messages.items()))
        some = f"{len(messages):,} of {len(results):,} splits"
        example = f"; see .notes. In split {split}: {message}"
        if isinstance(kind, str):
            warn(f"{some} have no {kind}, and are left out of the summary{example}")
        else:
            warn(f"{some} gave warnings{example}", kind)
    return tuple(notes)
