"""`cause_specific`: read the data once for each formula, and fit each cause's hazard."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Unpack, cast

import numpy as np

from jaxpsh.arguments import Data, PerRow, PerRowColumns, StatusValue
from jaxpsh.causes.fits import CauseSpecificFits
from jaxpsh.criteria import CV, read_criterion
from jaxpsh.errors import InputError, Notice, collecting, listing, unknown, warn
from jaxpsh.fitting import TrainingData, with_defaults
from jaxpsh.inputs import EVERY_CAUSE, Cohort, Schema, columns_using
from jaxpsh.inputs.imputations import Imputations
from jaxpsh.inputs.tables import Label, as_label, text
from jaxpsh.options import Options
from jaxpsh.request import BesidesFormula, FitArguments, plan_for
from jaxpsh.results.record import FitRecord
from jaxpsh.runtime.processes import gather
from jaxpsh.runtime.settings import own_settings


def cause_specific(
    X: Data | Imputations,
    time: PerRow,
    status: PerRow,
    center: PerRowColumns | None = None,
    *,
    formula: str | Mapping[StatusValue, str] | None = None,
    **arguments: Unpack[BesidesFormula],
) -> CauseSpecificFits:
    """Fit Cox's model of the cause-specific hazard for every cause, each with its own selection.

    Args:
        X, time, status, center: As in `fit`.
        formula: One for all causes, or one for each, as {"relapse": "age + fab", "death": "age"}.
        **arguments: Any others of `fit` but `cause` and `censoring`. Every status that is not
            `censored` (by default 0) is a cause.

    Returns:
        A `Fit` for each cause, as `fits["relapse"]`. Together they `predict_cif`.

    Raises:
        InputError: If the data or an argument cannot be used.
    """
    if "cause" in arguments:
        cause = arguments["cause"]
        raise InputError(
            "cause_specific fits every cause, since the incidence of one depends on the hazards of "
            f"all. Drop cause=, and take fits[{cause!r}] from the result."
        )
    if arguments.get("censoring") is not None:
        raise InputError(
            "A cause-specific hazard needs no model of censoring, since no row stays at risk after "
            "its follow-up ends. Drop censoring=. If censoring depends on a column, make that "
            "column a covariate."
        )
    given = with_defaults(cast(FitArguments, arguments) | FitArguments(cause=EVERY_CAUSE))
    # These name terms, which only some formulas may have. Each cause's plan checks them.
    later = FitArguments(groups=None, penalty_weights=None, time_effects=None)

    def read(formula: str | None) -> Cohort:
        if not isinstance(formula, str | None):
            raise InputError(
                "formula must be text, or a dict with the text for each cause such as "
                f"{{'relapse': 'age + fab', 'death': 'age'}}, not {formula!r:.60}."
            )
        return data.read(given | later | {"formula": formula})[0]

    records, notices = [], {}
    with own_settings():
        # Any missing values are imputed once, for a model with the terms of every cause.
        whole = FitArguments(formula=_joined(formula), time_effects=given["time_effects"])
        data = TrainingData(X, time, status, center, given | later | whole, "cause_specific")
        cohorts = _read_each(read, formula)
        _check_same_causes(list(cohorts), given["options"])
        schemas = [cohort.schema for cohort in cohorts.values()]
        for cause, cohort in cohorts.items():
            with collecting() as notices[cause], _naming(cause):
                own = _less_absent_terms(given, cohort.schema, schemas)
                records.append(_fit_cause(data, _for_cause(cohort, cause), own))
    _warn_once(notices)
    return CauseSpecificFits(tuple(records))


def _joined(formula: Any) -> Any:
    """One formula with the terms of all the causes'."""
    if not isinstance(formula, Mapping):
        return formula
    return " + ".join(f"({str(own or '.').strip().removeprefix('~')})" for own in formula.values())


def _read_each(read: Callable[[Any], Cohort], formula: Any) -> dict[Label, Cohort]:
    """The rows under each cause's formula."""
    if not isinstance(formula, Mapping) or not formula:
        cohort = read(formula)
        return dict.fromkeys(cohort.schema.causes, cohort)
    cohorts, notices = [], {}
    for key, own in formula.items():
        with collecting() as notices[key], _naming(key):
            cohorts.append(read(own))
    first = cohorts[0].schema
    if any((c.schema.causes, c.schema.centers) != (first.causes, first.centers) for c in cohorts):
        raise InputError(
            "Without their incomplete rows, the formulas are left with different causes or "
            "centers. Drop those rows from the data first, or impute their values."
        )
    found = text.positions([as_label(key) for key in formula], first.causes)
    if -1 in found:
        raise unknown("cause in formula", list(formula)[found.index(-1)], first.causes)
    if lacking := [cause for k, cause in enumerate(first.causes) if k not in found]:
        raise InputError(
            f"formula has no entry for cause {listing(lacking)}. Give one for every cause, since "
            "the incidence of each depends on the hazards of all."
        )
    _warn_once(notices)
    if any(not np.array_equal(cohort.index, cohorts[0].index) for cohort in cohorts):
        warn(
            "Each cause is fitted to the rows that are complete for its own formula, and those "
            "differ. For the same rows, drop the incomplete ones from the data first."
        )
    return {cause: cohorts[found.index(k)] for k, cause in enumerate(first.causes)}


def _less_absent_terms(given: FitArguments, own: Schema, every: Iterable[Schema]) -> FitArguments:
    """The arguments, less what they say of terms that only the other causes' formulas have."""

    def has(schema: Schema, key: object) -> bool:
        return str(key) in (*schema.names, *schema.terms) or bool(columns_using(schema, key))

    def kept(value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        return {k: v for k, v in value.items() if has(own, k) or not any(has(s, k) for s in every)}

    return given | FitArguments(
        penalty_weights=kept(given["penalty_weights"]), time_effects=kept(given["time_effects"])
    )


def _fit_cause(data: TrainingData, cohort: Cohort, given: FitArguments) -> FitRecord:
    """One cause's fit. A cause that is too rare for cross-validation does not stop the others."""
    schema, events = cohort.schema, dict(cohort.schema.outcomes)
    try:
        return data.fit(cohort, replace(plan_for(cohort, given), hazard="cause_specific"))
    except InputError:
        # What fails for the commonest cause too is a fault in the arguments.
        is_rarer = events[schema.cause] < max(events[cause] for cause in schema.causes)
        if not (is_rarer and isinstance(read_criterion(given["criterion"]), CV)):
            raise
    record = _fit_cause(data, cohort, given | FitArguments(criterion="bic"))
    warn(
        f"The events ({events[schema.cause]:,}) are too few, or in too few folds, for "
        "cross-validation, so BIC chose lambda. Merge this cause with another to avoid that."
    )
    return record


def _for_cause(cohort: Cohort, cause: Label) -> Cohort:
    """The same rows, with another cause of interest."""
    position = [label for label, _ in cohort.schema.outcomes].index(cause)
    status = np.where(cohort.outcome == position, 1, 2 * (cohort.status != 0))
    return replace(cohort, schema=replace(cohort.schema, cause=cause), status=status)


def _check_same_causes(causes: list[Label], options: Options) -> None:
    if options.distributed and np.ptp(gather(options, zlib.crc32(repr(causes).encode()))):
        raise InputError(
            f"The processes disagree on the causes; this one has {listing(causes)}. Give each "
            "some events of every cause, or merge the rare causes."
        )


@contextmanager
def _naming(cause: Label) -> Iterator[None]:
    """Say which cause an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"For cause {cause!r}: {error}") from None


def _warn_once(notices: Mapping[Label, list[Notice]]) -> None:
    """Give each warning once, and name its causes unless it holds for all."""
    for notice in dict.fromkeys(notice for each in notices.values() for notice in each):
        causes = [cause for cause, each in notices.items() if notice in each]
        which = f"For cause {listing(causes)}: " if len(causes) < len(notices) else ""
        warn(which + notice.message, notice.category)
