"""`validate`: read once, then fit and measure each split, and report their troubles together."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.arguments import Data, PerRow, PerRowColumns
from jaxpsh.batch import FitBatch
from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import InputError, Notice, collecting, listing, warn
from jaxpsh.estimation.plan import Plan
from jaxpsh.fitting import with_defaults
from jaxpsh.imputation.selection import check_plan
from jaxpsh.inference import notices
from jaxpsh.inputs import Cohort, read_times, snap_times
from jaxpsh.inputs.imputations import Imputations
from jaxpsh.inputs.incomplete import Incomplete
from jaxpsh.models import MODELS
from jaxpsh.nonparametric.outcomes import name_cause
from jaxpsh.options import check_choice, check_count
from jaxpsh.request import FitArguments, asks_to_impute, read_incomplete, read_request
from jaxpsh.runtime.settings import own_settings
from jaxpsh.validation.bootstrap import Resamples
from jaxpsh.validation.centers import CenterGroups
from jaxpsh.validation.measuring import RANKING, STEPS, Judge, Scores
from jaxpsh.validation.result import Note, Validation
from jaxpsh.validation.scheme import Division, Scheme
from jaxpsh.validation.splits import Splits
from jaxpsh.validation.training import Trainer

_SCHEMES: dict[str, type[Scheme]] = {kind.name: kind for kind in (Splits, Resamples, CenterGroups)}


def validate(
    X: Data,
    time: PerRow,
    status: PerRow,
    center: PerRowColumns | None = None,
    *,
    scheme: Literal["splits", "bootstrap", "centers"] = "splits",
    horizon: ArrayLike | None = None,
    splits: int = 100,
    seed: int = 0,
    **arguments: Unpack[FitArguments],
) -> Validation:
    """Estimate how well a model predicts for patients, or centers, that it was not fitted to.

    Standardization, censoring weights, adaptive weights, imputation, the grid and the choice of λ
    are redone on each split's training rows. A formula's levels and knots are set once, from the
    covariates of all rows; they involve no outcome. The rows of one `id` stay together.

    Args:
        X, time, status, center: As in `fit`.
        scheme: "splits" fits a random four fifths of the data, and measures on the rest.
            "bootstrap" corrects the measures of the fit to all rows for their optimism.
            "centers" leaves out each center in turn, and predicts it as a new one.
        horizon: The time at which the predicted incidence is judged, or a list of several.
            Without one, only the order of the risks is judged.
        splits: How many splits or resamples; a longer run begins with those of a shorter one.
            Under "centers", more centers than this are left out in so many groups.
        seed: With the centers and any `counts` or `id`, it fixes the splits.
        **arguments: Any others of `fit`, such as `formula`, `model`, `penalty` and `cause`.

    Returns:
        The measures and their summary, the held-out predictions, and each split's coefficients.

    Raises:
        InputError: If the data or an argument cannot be used, or no split can be measured.
    """
    check_choice("scheme", scheme, tuple(_SCHEMES))
    check_count("splits", splits, 1)
    check_count("seed", seed, 0)
    arguments = with_defaults(arguments)
    if getattr(arguments["options"], "distributed", False):
        raise InputError("validate needs all rows in one process. Drop distributed=True.")
    cohort, plan, incomplete = _read(X, time, status, center, arguments)
    horizons = np.zeros(0) if horizon is None else _read_horizons(horizon, cohort, plan)
    drawn = _SCHEMES[scheme](cohort, plan, splits, seed)
    measures = tuple(name for name in drawn.measures if len(horizons) or name in RANKING)
    times = horizons[:, None]
    if "prediction_error" in measures:
        times = np.linspace(0, horizons, STEPS).T

    with own_settings():
        with collecting() as known:
            batch = _batch(cohort, plan, drawn)
            trainer = Trainer(batch, arguments, times, incomplete)
            # A fifth of the centers may have any number of rows.
            room = len(cohort.time) if CENTER_ROLES[plan.model].clustered else 0
            judge = Judge(cohort, batch.plan, measures, horizons, room)
            apparent = _apparent(trainer, judge) if scheme == "bootstrap" else None
        for notice in dict.fromkeys(known):
            warn(notice.message, notice.category)
        results = batch.map(
            lambda split: _run(split, drawn, trainer, judge), drawn.count, f"{drawn.unit}s"
        )

    scores = dict(sorted(pair for result in results for pair in result.scores.items()))
    return Validation(
        scheme=scheme,
        model=plan.model,
        penalty=None if plan.penalty is None else repr(plan.penalty),
        names=plan.names,
        horizon=None if horizon is None else _one_or_several(horizons),
        coef=np.array([result.coef for result in results]),
        lambdas=np.array([result.lambda_ for result in results]),
        _cause=name_cause(cohort.schema.cause),
        _scheme=drawn,
        _measures=measures,
        _values=np.array([unit.values for unit in scores.values()]),
        _beside=np.array([unit.beside for unit in scores.values()]),
        _apparent=apparent,
        _predicted=tuple(result.predicted for result in results),
        _groups=plan.groups,
        _group_names=plan.group_names,
        _notes=_report(results, drawn, set(known)),
    )


def _read(
    X: Data, time: PerRow, status: PerRow, center: PerRowColumns | None, given: FitArguments
) -> tuple[Cohort, Plan, Incomplete | None]:
    """The rows and the plan, and what each split has to impute if anything."""
    if isinstance(X, Imputations):
        raise InputError(
            "validate does not take imputed tables: their values were drawn from every patient's "
            "outcome, so the held-out outcomes would reach the training rows. Pass the original "
            "table with missing='impute', which imputes again in each split."
        )
    if not asks_to_impute(given):
        return *read_request(X, time, status, center, given), None
    incomplete, plan = read_incomplete(X, time, status, center, given)
    if not incomplete.variables:
        return incomplete.cohort, plan, None
    check_plan(plan)
    return incomplete.cohort, plan, incomplete


def _read_horizons(given: Any, cohort: Cohort, plan: Plan) -> np.ndarray:
    if plan.model == "highly_stratified":
        raise InputError(
            "The highly stratified model has no baseline hazard, so it predicts no incidence. "
            "Drop horizon= to judge the order of its risks."
        )
    if cohort.schema.offset_varies:
        raise InputError(
            "The offset changes during a patient's follow-up, so no incidence can be predicted "
            "at its start. Drop horizon= to judge the order of the risks."
        )
    try:
        times, last = read_times(cohort.schema, given), cohort.time.max()
    except InputError as error:
        raise InputError(f"In horizon: {error}") from None
    horizons = snap_times(times, np.unique(cohort.time))
    if not 0 < len(np.unique(horizons)) == len(horizons):
        raise InputError(f"horizon must be one time or several different ones, not {given!r}.")
    if len(outside := horizons[(horizons <= 0) | (horizons > last)]):
        raise InputError(
            f"horizon must be above 0 and within the follow-up, which ends at {last:g}; got "
            f"{listing(outside)}."
        )
    if cohort.censoring_covariates is not None:
        warn(
            "The measures at a horizon weight rows by one Kaplan-Meier curve, not by the "
            "Cox model of censoring, so they are biased if censoring depends strongly on the "
            "covariates. censoring=jaxpsh.KaplanMeier(by=...) applies to them too."
        )
    return horizons


def _one_or_several(horizons: np.ndarray) -> float | tuple[float, ...]:
    return horizons.item() if len(horizons) == 1 else tuple(horizons.tolist())


def _batch(cohort: Cohort, plan: Plan, scheme: Scheme) -> FitBatch:
    """Warn of what is wrong with all the rows, and take only the padded size from them.

    Even the columns to leave out are found again in each split, since risk sets decide some.
    """
    whole = MODELS[plan.model].prepare(cohort, plan)
    notices.about_data(whole)
    return FitBatch(whole, scheme.shape(whole))


def _apparent(trainer: Trainer, judge: Judge) -> np.ndarray:
    """(T, measures) of the fit to all rows, on those same rows."""
    scores = judge.score(trainer.train(Division(judge.cohort, judge.cohort))[1])
    for measure, reason in scores.reasons:
        warn(f"The fit to all rows has no {measure}, so there is none to correct. {reason}")
    return scores.values


class _Result(NamedTuple):
    """One split.

    Attributes:
        coef, lambda_: NaN if it has no fit.
        scores: By the position of each of its units.
        predicted: (held-out rows, T) the incidence or, without a horizon, the risk.
    """

    coef: np.ndarray
    lambda_: float
    scores: dict[int, Scores]
    predicted: np.ndarray | None
    caught: list[Notice]


def _run(split: int, scheme: Scheme, trainer: Trainer, judge: Judge) -> _Result:
    units = scheme.units_of(split)
    with collecting() as caught:
        try:
            division = scheme.divide(judge.cohort, split)
            fit, forecast = trainer.train(division)
        except InputError as error:
            failed = dict.fromkeys(units, judge.blank([("fit", str(error))]))
            return _Result(np.full(len(judge.plan.names), np.nan), np.nan, failed, None, caught)
        scores = dict(zip(units, scheme.score(judge, forecast, division), strict=True))
    predicted = None if forecast.refusal else forecast.risk[division.held_out, None]
    if forecast.curves is not None:
        predicted = forecast.curves[division.held_out, :, -1].copy()
    return _Result(fit.coef.copy(), fit.lambda_, scores, predicted, caught)


def _report(results: list[_Result], scheme: Scheme, known: set[Notice]) -> tuple[Note, ...]:
    """List every trouble but the `known` ones, and warn once for each kind."""
    notes: list[Note] = []
    warned: dict[type[Warning], dict[int, str]] = {}
    lacking: dict[str, dict[int, str]] = {}
    for split, result in enumerate(results):
        for notice in (notice for notice in dict.fromkeys(result.caught) if notice not in known):
            notes.append(Note(split, None, "warning", notice.message))
            warned.setdefault(notice.category, {}).setdefault(split, notice.message)
        for unit, scores in result.scores.items():
            for about, reason in dict.fromkeys(scores.reasons):
                notes.append(Note(split, unit, about, reason))
                lacking.setdefault(about, {}).setdefault(unit, reason)
    if all(np.isnan(s.values).all() for result in results for s in result.scores.values()):
        reason = next(note.message for note in notes if note.about != "warning")
        raise InputError(f"No {scheme.unit} could be measured. In the first: {reason}")

    for category, messages in warned.items():
        split, message = next(iter(messages.items()))
        some = f"{len(messages):,} of {len(results):,} splits"
        warn(f"{some} gave warnings; see .notes. In split {split}: {message}", category)
    together: dict[tuple[int, ...], list[str]] = {}  # measures that the same units lack
    for about, messages in lacking.items():
        together.setdefault(tuple(messages), []).append(about)
    for units, measures in together.items():
        warn(
            f"{len(units):,} of {len(scheme.labels):,} {scheme.unit}s have no "
            f"{' or '.join(measures)} for the summary; see .notes. In {scheme.unit} "
            f"{scheme.labels[units[0]]!r}: {lacking[measures[0]][units[0]]}"
        )
    return tuple(notes)
