"""The arguments of `fit`, read into checked rows and a plan."""

from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh import inputs
from jaxpsh.arguments import (
    Censored,
    CriterionName,
    Data,
    GroupLabels,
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
from jaxpsh.criteria import Criterion, read_criterion
from jaxpsh.errors import InputError
from jaxpsh.estimation.distributed import read_together
from jaxpsh.estimation.plan import Plan, make_plan
from jaxpsh.inputs import Cohort, check_aligned
from jaxpsh.inputs.imputations import Imputations, check_observed
from jaxpsh.inputs.incomplete import Incomplete, find_variables, with_placeholders
from jaxpsh.options import Cox, Grid, KaplanMeier, Options, censoring_roles
from jaxpsh.penalties import Penalty


class BesidesFormula(TypedDict, total=False):
    """The keywords of `fit` but `formula`, of which `cause_specific` takes several."""

    model: ModelName | None
    cause: StatusValue
    censored: Censored
    penalty: PenaltyName | Penalty | None
    lambdas: ArrayLike | Grid | None
    groups: GroupLabels | None
    penalty_weights: PenaltyWeights | None
    penalty_scale: PenaltyScale
    standardize: bool
    criterion: CriterionName | Criterion
    weights: PerRow | None
    counts: PerRow | None
    entry: PerRow | None
    id: PerRow | None
    offset: PerRow | None
    censoring: KaplanMeier | Cox | None
    time_effects: TimeFunctions | None
    variance: Variance
    missing: OnMissing
    options: Options


class FitArguments(BesidesFormula, total=False):
    """The keywords of `fit`, which `validate` takes too."""

    formula: str | None


def read_request(
    X: Data, time: PerRow, status: PerRow, center: PerRowColumns | None, given: FitArguments
) -> tuple[Cohort, Plan]:
    """Check the data and all the arguments, of which none may be left out."""

    def read() -> tuple[Cohort, Plan]:
        check_aligned({"X": X, "time": time, "folds": getattr(given["criterion"], "folds", None)})
        cohort = inputs.read(
            X,
            time,
            status,
            center,
            formula=given["formula"],
            cause=given["cause"],
            censored=given["censored"],
            weights=given["weights"],
            counts=given["counts"],
            entry=given["entry"],
            id=given["id"],
            offset=given["offset"],
            missing=given["missing"],
            **censoring_roles(given["censoring"]),
        )
        plan = plan_for(cohort, given)
        inputs.check_centers(cohort, plan.model, plan.variance)
        return cohort, plan

    return read_together(read) if getattr(given["options"], "distributed", False) else read()


def asks_to_impute(given: FitArguments) -> bool:
    return isinstance(given["missing"], str) and given["missing"] == "impute"


def read_incomplete(
    X: Data, time: PerRow, status: PerRow, center: PerRowColumns | None, given: FitArguments
) -> tuple[Incomplete, Plan]:
    """As `read_request`, with placeholders for the missing covariates."""
    if isinstance(X, Imputations):
        raise InputError("These tables are already imputed. Pass the original table.")
    others = given["weights"], given["counts"], given["entry"], given["id"], given["offset"]
    roles = time, status, center, *others, *censoring_roles(given["censoring"]).values()
    table = with_placeholders(X, roles)
    cohort, plan = read_request(table.filled, time, status, center, given | {"missing": "raise"})
    return find_variables(cohort, table), plan


def read_template(
    imputed: Imputations,
    time: PerRow,
    status: PerRow,
    center: PerRowColumns | None,
    given: FitArguments,
) -> tuple[Cohort, Plan]:
    """As `read_request`, for the one table whose levels and knots all the imputations share."""
    table = imputed[0] if imputed.origin is None else imputed.origin.template
    given = given | {"missing": "raise"} if asks_to_impute(given) else given
    try:
        cohort, plan = read_request(table, time, status, center, given)
    except InputError as error:
        fault, advice, _ = str(error).partition("Pass missing='impute'")
        way_out = "The tables were not completed there. Impute again, with this model's formula."
        raise InputError(fault + way_out * bool(advice)) from None
    check_observed(imputed, cohort.schema.roles)
    return cohort, plan


def read_table(
    like: Cohort,
    X: Data,
    time: PerRow,
    status: PerRow,
    center: PerRowColumns | None,
    given: FitArguments,
) -> Cohort:
    """The patients of `like`, with the covariates of another of their imputed tables."""
    names = "weights", "counts", "entry", "id", "offset"
    others: dict[str, Any] = {name: dict(given)[name] for name in names}
    others |= censoring_roles(given["censoring"])
    own = inputs.reread(like.schema, X, time, status, center, **others)
    if not np.array_equal(own.index, like.index):
        raise InputError(
            "The imputed tables are left with different rows once their incomplete ones are "
            "dropped. Remove the same rows from all of them."
        )
    changing = "X", "offset", "censoring_covariates", "inner"
    return replace(like, **{name: getattr(own, name) for name in changing})


def plan_for(cohort: Cohort, given: FitArguments) -> Plan:
    """The plan for these rows, or for a subset of them."""
    return make_plan(
        cohort,
        model=given["model"],
        penalty=given["penalty"],
        lambdas=given["lambdas"],
        groups=given["groups"],
        penalty_weights=given["penalty_weights"],
        penalty_scale=given["penalty_scale"],
        standardize=given["standardize"],
        criterion=read_criterion(given["criterion"]),
        time_effects=given["time_effects"],
        variance=given["variance"],
        options=given["options"],
    )
