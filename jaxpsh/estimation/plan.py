"""What to fit: the model, penalty, groups, grid and criterion, checked and in one form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh import penalties
from jaxpsh.arguments import (
    GroupLabels,
    Hazard,
    ModelName,
    PenaltyName,
    PenaltyScale,
    PenaltyWeights,
    TimeFunctions,
    Variance,
)
from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.criteria import BIC, Criterion
from jaxpsh.errors import InputError, listing
from jaxpsh.estimation.scaling import Interactions
from jaxpsh.estimation.time_effects import read_time_effects
from jaxpsh.inputs import Cohort, Schema, check_memory, positions
from jaxpsh.inputs.formulas import interactions
from jaxpsh.options import Grid, Options, check_choice, has_missing
from jaxpsh.penalties import Penalty, check_arguments
from jaxpsh.records import TimeEffects

_PENALTIES: dict[str, Callable[[], Penalty]] = {
    "lasso": penalties.Lasso,
    "alasso": penalties.AdaptiveLasso,
    "scad": penalties.SCAD,
    "mcp": penalties.MCP,
    "ridge": penalties.Ridge,
    "elastic_net": penalties.ElasticNet,
}


@dataclass(frozen=True)
class Plan:
    """Arrays are (d,), with an entry for each design column and then for each time effect."""

    model: str
    names: tuple[str, ...]
    groups: np.ndarray
    group_names: tuple[str, ...]
    standardize: bool
    time_effects: TimeEffects | None
    options: Options
    penalty: Penalty | None
    penalty_weights: np.ndarray
    per_center: bool
    lambdas: np.ndarray | Grid
    criterion: Criterion
    interactions: Interactions = ()
    hazard: Hazard = "subdistribution"
    variance: Variance = "sandwich"

    @property
    def unpenalized(self) -> np.ndarray:
        """The coefficients that nothing holds back at some λ of the path."""
        reaches_zero = not isinstance(self.lambdas, Grid) and self.lambdas[-1] == 0
        return (self.penalty_weights == 0) | reaches_zero

    def without_penalty(self, model: str, names: tuple[str, ...]) -> Self:
        """The plan of an auxiliary, unpenalized fit to other columns, computed in the same way."""
        return replace(
            self,
            model=model,
            names=names,
            groups=np.arange(len(names)),
            group_names=names,
            standardize=True,
            time_effects=None,
            penalty=None,
            penalty_weights=np.zeros(len(names)),
            per_center=False,
            lambdas=np.zeros(1),
            interactions=(),
        )


def likelihood_plan(
    model: str, names: tuple[str, ...], time_effects: TimeEffects | None, hazard: Hazard
) -> Plan:
    """The plan of a likelihood that is evaluated, and never solved.

    Every column counts as penalized, so that none is checked for a finite estimate.
    """
    return Plan(
        model=model,
        names=names,
        groups=np.arange(len(names)),
        group_names=names,
        standardize=False,
        time_effects=time_effects,
        options=Options(progress=False),
        penalty=None,
        penalty_weights=np.ones(len(names)),
        per_center=False,
        lambdas=Grid(),
        criterion=BIC(),
        hazard=hazard,
    )


def make_plan(
    cohort: Cohort,
    *,
    model: ModelName | None,
    penalty: PenaltyName | Penalty | None,
    lambdas: ArrayLike | Grid | None,
    groups: GroupLabels | None,
    penalty_weights: PenaltyWeights | None,
    penalty_scale: PenaltyScale,
    standardize: bool,
    criterion: Criterion,
    time_effects: TimeFunctions | None,
    variance: Variance,
    options: Options,
) -> Plan:
    """Check the arguments of `jaxpsh.fit` that are not rows."""
    if model is None:
        model = "pooled" if cohort.center is None else "stratified"
    check_choice("model", model, tuple(CENTER_ROLES))
    check_choice("penalty_scale", penalty_scale, ("rows", "centers"))
    check_choice("variance", variance, ("sandwich", "corrected", "model"))
    if penalty_scale == "centers" and cohort.center is None:
        raise InputError("penalty_scale='centers' needs a center. Pass center=.")
    if not isinstance(options, Options):
        raise InputError(f"options must be a jaxpsh.Options, not {options!r}.")
    if not isinstance(standardize, bool | np.bool_):
        raise InputError(f"standardize must be True or False, not {standardize!r}.")
    if penalty is None and (lambdas is not None or penalty_weights is not None):
        given = "lambdas" if lambdas is not None else "penalty_weights"
        raise InputError(f"{given} has no meaning with penalty=None. Drop it, or name a penalty.")

    effects, effect_names, effect_terms = read_time_effects(cohort, time_effects)
    names = cohort.schema.names + effect_names
    labels = _group_labels(cohort.schema, groups) + effect_terms
    codes: dict[str, int] = {}
    member = np.array([codes.setdefault(label, len(codes)) for label in labels], int)
    weights = _penalty_weights(penalty_weights, names, cohort.schema, labels, member)
    penalty = _penalty(penalty)
    penalty = penalty if names else None  # an offset alone leaves nothing to penalize
    return Plan(
        model=model,
        names=names,
        groups=member,
        group_names=tuple(codes),
        # Without a penalty the scale cannot change the answer, and the solver likes it standard.
        standardize=bool(standardize) or penalty is None,
        time_effects=effects,
        options=options,
        penalty=penalty,
        penalty_weights=weights * (penalty is not None),
        per_center=penalty_scale == "centers",
        lambdas=np.zeros(1) if penalty is None else _lambdas(lambdas, len(names)),
        criterion=criterion,
        variance=variance,
        interactions=interactions(cohort.schema.encoding) if standardize and penalty else (),
    )


def _penalty(penalty: Any) -> Penalty | None:
    if isinstance(penalty, str):
        check_choice("penalty", penalty, (*_PENALTIES, None))
        return _PENALTIES[penalty]()
    if penalty is not None and not isinstance(penalty, Penalty):
        raise InputError(
            f"penalty must be None, one of {listing(_PENALTIES)}, or an instance of a "
            f"jaxpsh.penalties.Penalty such as MCP(gamma=3), not {penalty!r}."
        )
    if penalty is not None:
        check_arguments(penalty)
    return penalty


def _non_negative(values: Any, name: str) -> np.ndarray:
    try:
        array = np.array(values, np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {values!r}.") from None
    if array.ndim != 1 or not array.size:
        raise InputError(f"{name} must be a flat list of numbers; its shape is {array.shape}.")
    if (bad := ~(np.isfinite(array) & (array >= 0))).any():
        raise InputError(f"{name} must be finite and not negative; it has {listing(array[bad])}.")
    return array


def _lambdas(given: Any, columns: int) -> np.ndarray | Grid:
    automatic = given is None or isinstance(given, Grid)
    lambdas = (given or Grid()) if automatic else -np.sort(-_non_negative(given, "lambdas"))
    # A path's coefficients and shrinkage are each copied a few times on the way to a Fit.
    size, way_out = int(lambdas.size), "Use fewer values of lambda; 50 to 200 are usual."
    check_memory(64 * size * (columns + 16), f"A path of {size:,} values of lambda", way_out)
    return lambdas


def _by_name(values: Any) -> bool:
    """Whether `values` is a mapping, or a pandas Series with an index of its own."""
    if hasattr(values, "iloc"):
        return list(values.index) != list(range(len(values)))
    return isinstance(values, Mapping)


def _group_labels(schema: Schema, groups: Any) -> tuple[str, ...]:
    if groups is None:
        return schema.terms
    if _by_name(groups):
        groups = [groups.get(name) for name in schema.names]
    if np.shape(groups) != (len(schema.names),) or has_missing(groups):
        raise InputError(
            f"groups needs one label, not missing, for each of the {len(schema.names)} design "
            f"columns, by name or in their order: {listing(schema.names)}."
        )
    return tuple(str(label) for label in groups)


def _penalty_weights(
    given: Any,
    names: tuple[str, ...],
    schema: Schema,
    labels: tuple[str, ...],
    member: np.ndarray,
) -> np.ndarray:
    weights = np.ones(len(names))
    if _by_name(given):
        for key, value in given.items():
            columns = positions(
                key, "term in penalty_weights", labels, schema.terms, names, schema=schema
            )
            weights[columns] = _non_negative([value], f"penalty_weights[{key!r}]")
    elif given is not None:
        weights = _non_negative(given, "penalty_weights")
        if len(weights) != len(names):
            raise InputError(
                f"penalty_weights has {len(weights)} values for {len(names)} coefficients "
                f"({listing(names)}). Give one for each, or a dict by term."
            )
    shared = np.zeros(len(names))
    shared[member] = weights
    if (mixed := shared[member] != weights).any():
        raise InputError(
            f"penalty_weights differ within the group {labels[np.argmax(mixed)]!r}, whose columns "
            "are selected together. Give them one weight, or separate them with groups=."
        )
    return weights
