"""`impute`: complete a table several times, in a way that suits the model to be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from jaxpsh.arguments import Data, Hazard, PerRow, PerRowColumns
from jaxpsh.errors import InputError
from jaxpsh.fitting import with_defaults
from jaxpsh.imputation.chains import draw_tables
from jaxpsh.inputs import EVERY_CAUSE
from jaxpsh.inputs.imputations import TABLES, Imputations
from jaxpsh.inputs.tables import as_table
from jaxpsh.options import check_choice, check_count
from jaxpsh.request import FitArguments, read_incomplete
from jaxpsh.runtime.settings import own_settings


def impute(
    data: Data,
    time: PerRow,
    status: PerRow,
    center: PerRowColumns | None = None,
    *,
    m: int = TABLES,
    auxiliary: str | Sequence[str] = (),
    seed: int = 0,
    hazard: Hazard = "subdistribution",
    sweeps: int | None = None,
    **arguments: Unpack[FitArguments],
) -> Imputations:
    """Draw the missing covariates m times, compatibly with the model that will be fitted.

    Values are taken to be missing at random. Each imputed value is one that was observed in its
    column, so ranges and dtypes are kept. Columns that the model does not read stay as they are.

    Args:
        data, time, status, center: As in `fit`. A missing time, status or center is refused.
        m: How many completed tables to draw.
        auxiliary: Columns that the formula lacks, but that help to predict the missing values or
            which ones are missing. They are completed too.
        seed: Fixes the draws.
        hazard: "subdistribution" for `fit`, or "cause_specific" for `cause_specific`.
        sweeps: How often each value is drawn in each chain. By default 10, and up to 60 if the
            chains need that to settle.
        **arguments: Any others of `fit`. The formula, the model and the cause matter most. Those
            about the penalty are checked and not used, since no model is selected here.

    Returns:
        The completed tables, which `fit` takes in place of the data.

    Raises:
        InputError: If the data or an argument cannot be used.
    """
    check_count("m", m, 2)
    check_count("seed", seed, 0)
    check_count("sweeps", 1 if sweeps is None else sweeps, 1)
    check_choice("hazard", hazard, ("subdistribution", "cause_specific"))
    if arguments.get("missing", "impute") != "impute":
        raise InputError("impute() fills the missing values in. Drop missing=.")
    if hazard == "cause_specific":
        if "cause" in arguments:
            raise InputError("hazard='cause_specific' uses the hazards of all causes. Drop cause=.")
        arguments["cause"] = EVERY_CAUSE
    given = with_defaults(_with_auxiliary(data, arguments, auxiliary))
    with own_settings():
        incomplete, plan = read_incomplete(data, time, status, center, given)
        return draw_tables(incomplete, replace(plan, hazard=hazard), m, seed, sweeps)


def _with_auxiliary(data: Data, given: FitArguments, names: str | Sequence[str]) -> FitArguments:
    """Auxiliary columns join the outcome's model too, or their own effects would bias the rest."""
    if not (names := [names] if isinstance(names, str) else list(names)):
        return given
    if (table := as_table(data)) is None:
        raise InputError("auxiliary= names columns, but the data are an array. Pass a data frame.")
    formula = given.get("formula") or "."
    for name in names:
        formula += f" + `{table.resolve(name)}`"
    return given | FitArguments(formula=formula, groups=None, penalty_weights=None)
