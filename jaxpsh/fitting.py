"""`fit`: read → standardize → risk sets → path → select → variance → Fit."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import cast

from numpy.typing import ArrayLike

from jaxpsh.arguments import (
    Censored,
    CriterionName,
    Data,
    GroupLabels,
    Hazard,
    ModelName,
    OnMissing,
    PenaltyName,
    PenaltyScale,
    PenaltyWeights,
    PerRow,
    PerRowColumns,
    StatusValue,
    TimeFunctions,
    Variance,
)
from jaxpsh.criteria import Criterion
from jaxpsh.errors import collecting, unknown
from jaxpsh.estimation.plan import Plan
from jaxpsh.imputation import selection as imputed
from jaxpsh.imputation.chains import draw_tables
from jaxpsh.inference import notices
from jaxpsh.inference.precompiling import compiling_ahead
from jaxpsh.inputs import Cohort, Schema
from jaxpsh.inputs.imputations import TABLES, Imputations, warn_if_incompatible
from jaxpsh.models import MODELS
from jaxpsh.options import Cox, Grid, KaplanMeier, Options
from jaxpsh.penalties import Penalty
from jaxpsh.request import (
    FitArguments,
    asks_to_impute,
    read_incomplete,
    read_request,
    read_table,
    read_template,
)
from jaxpsh.results.assembly import make_record
from jaxpsh.results.fit import Fit
from jaxpsh.results.pooling.records import each_table, of_path, pool
from jaxpsh.results.record import FitRecord, Pooling
from jaxpsh.runtime.padding import Shape
from jaxpsh.runtime.settings import own_settings
from jaxpsh.selection import select


def fit(
    X: Data | Imputations,
    time: PerRow,
    status: PerRow,
    center: PerRowColumns | None = None,
    *,
    formula: str | None = None,
    model: ModelName | None = None,
    cause: StatusValue = 1,
    censored: Censored = 0,
    penalty: PenaltyName | Penalty | None = "mcp",
    lambdas: ArrayLike | Grid | None = None,
    groups: GroupLabels | None = None,
    penalty_weights: PenaltyWeights | None = None,
    penalty_scale: PenaltyScale = "rows",
    standardize: bool = True,
    criterion: CriterionName | Criterion = "bic",
    weights: PerRow | None = None,
    counts: PerRow | None = None,
    entry: PerRow | None = None,
    id: PerRow | None = None,
    offset: PerRow | None = None,
    censoring: KaplanMeier | Cox | None = None,
    time_effects: TimeFunctions | None = None,
    variance: Variance = "sandwich",
    missing: OnMissing = "raise",
    options: Options = Options(),  # noqa: B008  (immutable)
) -> Fit:
    """Fit a Fine-Gray model along a path of penalties, and choose one point of it.

    With a data frame, each argument that has a value per row may be a column's name.

    Args:
        X: Covariates as an (n, d) array, a SciPy sparse matrix, or a pandas or Polars frame. Or
            `Imputations`, which get one path, one selection and errors by Rubin's rules.
        time: Follow-up, as numbers or durations.
        status: How each row's follow-up ended.
        center: Each row's center. Several columns give a center for each combination.
        formula: The covariates, such as "age + disease". By default, every column that the call
            does not name.
        model: "pooled" (the default without a center), "stratified" (the default with one),
            "highly_stratified", "marginal" or "frailty".
        cause: The status of interest.
        censored: The status that means censoring, a list of them, or None if no row is censored.
            Every other status competes.
        penalty: None, "lasso", "alasso", "scad", "mcp", "ridge", "elastic_net", or an object
            from `jaxpsh.penalties`.
        lambdas: The penalty's strengths λ: one value, several, or a `Grid` (the default).
        groups: A label for each column of the design. Columns with the same label are selected
            together. By default, the columns of one term are.
        penalty_weights: What multiplies λ, per coefficient or as {term: factor}. A weight of 0
            keeps a term in the model.
        penalty_scale: Multiply the penalty by the number of "rows" or of "centers".
        standardize: Scale the columns before penalizing them, so that neither units nor reference
            levels change the fit. Results are always on the data's own scale.
        criterion: What chooses λ: "bic", "aic", "ebic", a `BIC`, an `AIC` or a `CV`.
        weights: Sampling or inverse-probability weights. Only their ratios matter.
        counts: How many identical patients each row stands for.
        entry: The time at which each row came under observation; 0 for the start.
        id: Each row's patient, where a patient has a row for each stretch of follow-up, from
            `entry` to `time`. Covariates may then change between those rows.
        offset: A known term in the log hazard, which is neither estimated nor penalized.
        censoring: A `KaplanMeier` by groups, or a `Cox` model. By default, Kaplan-Meier.
        time_effects: {column or term: "linear", "log", "log1p" or a function of an array of
            times, or a list of these}. Each adds coefficients for the column times that function.
        variance: "sandwich", as in R's `crr`; "corrected" for few centers and rare columns, which
            is close to refitting without each patient, or each center where centers are the units;
            or "model" for the inverse information, as in R's `coxph`, which suits few events.
        missing: "raise"; "drop" to leave out incomplete rows and report them; or "impute" to fit
            the tables that `impute` draws by default.
        options: An `Options`, for the solver, the precision and the devices.

    Returns:
        The fit at the chosen λ, with the whole path.

    Raises:
        InputError: If the data or an argument cannot be used.
    """
    arguments = FitArguments(
        formula=formula,
        model=model,
        cause=cause,
        censored=censored,
        penalty=penalty,
        lambdas=lambdas,
        groups=groups,
        penalty_weights=penalty_weights,
        penalty_scale=penalty_scale,
        standardize=standardize,
        criterion=criterion,
        weights=weights,
        counts=counts,
        entry=entry,
        id=id,
        offset=offset,
        censoring=censoring,
        time_effects=time_effects,
        variance=variance,
        missing=missing,
        options=options,
    )
    with own_settings():
        data = TrainingData(X, time, status, center, arguments)
        return Fit(data.fit(*data.read(arguments)))


def fit_cohort(
    cohort: Cohort, plan: Plan, shape: Shape | None = None, only_to_predict: bool = False
) -> FitRecord:
    """The method, on checked rows. A subset that is padded to its parent's `shape` is quicker."""
    model = MODELS[plan.model]
    problem = model.prepare(cohort, plan, shape)
    notices.about_data(problem)
    with compiling_ahead(problem, model.compiled_ahead(not only_to_predict)):
        problem, path = model.follow_path(problem)
    selection = select(problem, path)
    notices.about_path(path, selection.chosen)
    point = model.point(problem, path, selection.chosen)
    return make_record(point, path, selection, only_to_predict)


def fit_imputed(cohorts: Sequence[Cohort], plan: Plan, only_to_predict: bool = False) -> FitRecord:
    """The method, on the same patients in several imputed tables."""
    imputed.check_plan(plan)
    model, m = MODELS[plan.model], len(cohorts)
    if plan.penalty is None:
        return pool(each_table(lambda k: fit_cohort(cohorts[k], plan, None, only_to_predict), m))
    stack, path = imputed.follow_path(imputed.stacked(cohorts, plan), m)
    tables = [model.prepare(cohort, plan, None, stack.scaling.left_out) for cohort in cohorts]
    notices.about_data(tables[0])
    selection = imputed.select(stack, path, tables)
    notices.about_path(path, selection.chosen)
    return of_path(stack, path, selection, tables, only_to_predict)


class TrainingData:
    """The data of a call: one table, or several imputations, which missing="impute" draws here."""

    def __init__(
        self,
        X: Data | Imputations,
        time: PerRow,
        status: PerRow,
        center: PerRowColumns | None,
        given: FitArguments,
        hazard: Hazard = "subdistribution",
    ) -> None:
        self.X, self.roles, self.given = X, (time, status, center), given
        self.drawn_for: Schema | None = None
        self.digest: str | None = None
        if asks_to_impute(given) and not isinstance(X, Imputations):
            incomplete, plan = read_incomplete(X, *self.roles, given)
            if incomplete.variables:
                imputed.check_plan(plan)
            self.X = draw_tables(incomplete, replace(plan, hazard=hazard), TABLES, seed=0)
            self.drawn_for, self.digest = incomplete.cohort.schema, incomplete.digest

    def read(self, given: FitArguments) -> tuple[Cohort, Plan]:
        """The rows under these arguments. Of imputations, those of one table stand for all."""
        if not isinstance(self.X, Imputations):
            return read_request(self.X, *self.roles, given)
        with collecting() if self.drawn_for else nullcontext():  # whose warnings have been given
            return read_template(self.X, *self.roles, given)

    def fit(self, cohort: Cohort, plan: Plan) -> FitRecord:
        """The fit to what `read` gave."""
        if not isinstance(tables := self.X, Imputations):
            return fit_cohort(cohort, plan)
        m, filled = len(tables), tables.filled_among(cohort.schema)
        pooling = Pooling(m, (), tuple(filled.items()), self.drawn_for, self.digest)
        if not filled:
            return replace(fit_cohort(cohort, plan), pooling=pooling)
        if tables.origin is not None:
            warn_if_incompatible(tables.origin, cohort.schema, plan.hazard)
        cohorts = each_table(lambda k: read_table(cohort, tables[k], *self.roles, self.given), m)
        record = fit_imputed(cohorts, plan)
        return replace(record, pooling=replace(pooling, tables=record.tables))


def with_defaults(given: FitArguments) -> FitArguments:
    """All the keywords of `fit`, for a function that was passed some of them."""
    defaults = fit.__kwdefaults__ or {}
    if strange := [name for name in given if name not in defaults]:
        raise unknown("argument", strange[0], defaults)
    return cast(FitArguments, defaults | dict(given))
