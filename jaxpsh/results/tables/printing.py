"""What a printed fit says. Our own words are ASCII, so that any console can print them."""

import numpy as np

from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import listing
from jaxpsh.inference.notices import UNDERSTATED_REMEDY, few_events_remedy
from jaxpsh.inference.support import LEAST_EVENTS
from jaxpsh.inputs import FEW_CENTERS
from jaxpsh.records import Recalibration
from jaxpsh.results.record import FitRecord, cause_name
from jaxpsh.results.tables.sheets import Sheet, short
from jaxpsh.results.tables.summaries import degrees_of_freedom, estimates
from jaxpsh.results.tables.terms import Part, design_blocks

HEADINGS = ["", "coef", "se", "hazard ratio", "95% interval", "p"]
MOST_ROWS = 50


def sheet(fit: FitRecord) -> Sheet:
    """The printed result."""
    headings = HEADINGS + ["fmi"] * bool(fit.tables)
    return Sheet(_title(fit), _facts(fit), headings, _rows(fit), _notes(fit))


def _title(fit: FitRecord) -> str:
    penalty = f"penalty {fit.penalty}" if fit.penalty else "no penalty"
    kind = "Fine-Gray regression"
    if fit.cause_specific:
        kind = f"Cause-specific hazard of {cause_name(fit)}"
    return f"{kind}: {fit.model.replace('_', ' ')} model, {penalty}"


def about_rows(fit: FitRecord) -> list[str]:
    """How many rows, centers and events there were."""
    schema = fit.schema
    size = _count(
        sum(rows for _, rows in schema.outcomes), "patient" if "id" in schema.roles else "row"
    )
    if schema.centers:
        size += f" in {_count(len(schema.centers), 'center')}"
    if schema.dropped:
        where = _few([f"{name}: {count:,}" for name, count in schema.missing])
        size += f"; {_count(schema.dropped, 'row')} dropped for missing values ({where})"
    if fit.pooling is not None and fit.tables:
        where = _few([f"{name}: {count:,}" for name, count in fit.pooling.imputed])
        size += f"; {fit.pooling.m:,} imputations of the missing values ({where})"
    facts = [size, _outcomes(fit)]
    if fit.whole is not None:
        whole = map(_count, fit.whole, ("row", "center", "event"))
        facts = [f"All processes: {', '.join(whole)}", f"This process: {size}", facts[1]]
    return facts


def _recalibrated(fit: FitRecord, done: Recalibration) -> list[str]:
    centers = f" in {_count(len(fit.schema.centers), 'center')}" * bool(fit.schema.centers)
    slope = f", times a slope of {done.slope:.3f} (se {done.slope_se:.3f})" if done.slope else ""
    return [
        f"Recalibrated to {_count(done.patients, 'patient')}{centers}, with "
        f"{_count(done.events, 'event')} ({cause_name(fit)})",
        f"The baseline is theirs. The coefficients are the original fit's{slope}",
    ]


def _facts(fit: FitRecord) -> list[str]:
    if fit.recalibration is not None:
        return _recalibrated(fit, fit.recalibration)
    facts = about_rows(fit)
    if fit.penalty:
        tried = len(fit.path.lambdas)
        how = f", chosen by {fit.criterion} from {tried:,} values" if tried > 1 else ""
        if fit.best is not None:
            how = f", set by at() ({fit.criterion} prefers {fit.path.lambdas[fit.best]:.4g})"
        facts.append(
            f"lambda = {fit.lambda_:.4g}{how}; "
            f"{len(fit.selected):,} of {_count(len(fit.names), 'column')} selected"
        )
    if fit.frailty is not None:
        facts.append(f"Frailty variance {fit.frailty.variance:.4g}")
    state = "converged" if fit.converged else "NOT CONVERGED: do not rely on these estimates"
    failed = int(np.count_nonzero(~fit.path.converged))
    if fit.converged and failed:
        state += f", but {_count(failed, 'other value')} of lambda did not"
    return [*facts, f"Log-likelihood {fit.log_likelihood:,.2f}; {state}"]


def _outcomes(fit: FitRecord) -> str:
    schema = fit.schema
    rows = dict(schema.outcomes)
    events = rows.pop(schema.cause, 0)
    censored = sum(rows.pop(label, 0) for label in schema.censored_labels)

    def tally(label: object, count: int) -> str:
        return f"{count:,} ({label})" if isinstance(label, str) else f"{count:,} (status {label})"

    competing = _few([tally(*outcome) for outcome in rows.items()]) or "none"
    return f"Events: {tally(schema.cause, events)}; competing: {competing}; censored: {censored:,}"


def _rows(fit: FitRecord) -> list[list[str]]:
    table, rows, shown = estimates(fit), [], np.flatnonzero(fit.coef)[:MOST_ROWS].tolist()
    parts = _parts(fit)
    references = _references(parts, shown)
    for j in shown:
        coef, se, ratio, lower, upper, _, p, *fmi = (column[j] for column in table.values())
        extra = ["-" if np.isnan(share) else f"{share:.2f}" for share in fmi if fit.tables]
        blank = ["", "", "reference", "", ""] + [""] * len(extra)
        rows += [[name, *blank] for name in references if references[name] == j]
        ratio, lower, upper = _ratio_figures(coef, se, ratio, lower, upper)
        interval = "-" if np.isnan(p) else f"{lower} to {upper}"
        if any(part.is_curve for part in parts[j]):
            ratio = interval = "-"
        name = fit.names[j] + " !" * (fit.names[j] in (fit.few_events or ()))
        rows.append([name, _number(coef), _number(se), ratio, interval, p_text(p), *extra])
    return rows


def _notes(fit: FitRecord) -> list[str]:
    parts = _parts(fit)
    curves = [part for j in np.flatnonzero(fit.coef) for part in parts[j] if part.is_curve]
    if not curves:
        return _footnotes(fit)
    example = short(repr(curves[0].variables[0]))
    return [f"A curve's columns have no hazard ratios: see effect({example}).", *_footnotes(fit)]


def _parts(fit: FitRecord) -> list[tuple[Part, ...]]:
    """What the column of each coefficient is made of."""
    parts = [block.parts for block in design_blocks(fit.schema) for _ in block.columns]
    timed = () if fit.time_effects is None else fit.time_effects.columns
    return parts + [parts[j] for j in timed]


def _references(parts: list[tuple[Part, ...]], shown: list[int]) -> dict[str, int]:
    """Each reference level, named as a column would be, and the first row compared with it."""
    first: dict[str, int] = {}
    for j in shown:
        for part in parts[j]:
            if part.reference is not None:
                first.setdefault(f"{part.name}[{part.reference}]", j)
    return first


def p_text(p: float, none: str = "-") -> str:
    """A p-value for a table's cell."""
    return none if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def p_statement(p: float) -> str:
    """A p-value for a sentence."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def _ratio_figures(coef: float, se: float, *ratios: float) -> list[str]:
    """Hazard ratios, with more digits for an effect per day, which would read "1.000 to 1.000"."""
    digits = int(np.clip(1 - np.floor(np.log10(np.fmax(abs(coef), se))), 3, 9))
    return [_number(value, digits) for value in ratios]


def _number(value: float, digits: int = 3) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.{digits}f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:.2e}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _few(items: list[str], most: int = 6) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def _footnotes(fit: FitRecord) -> list[str]:
    """What the table does not show, and what is in doubt."""
    notes, selected = [], fit.selected
    if len(selected) > MOST_ROWS:
        notes.append(f"{len(selected) - MOST_ROWS:,} more columns are in summary().")
    left_out = () if fit.selected_by else fit.left_out  # a refit leaves out all the unselected
    accounted = {*selected, *left_out}
    if not selected:
        notes.append("No column was selected.")
    elif rest := [name for name in fit.names if name not in accounted]:
        notes.append(f"Not selected: {listing(map(short, rest))}.")
    if (row := fit.rival) is not None:
        gap = fit.path.criterion[row] - fit.path.criterion[fit.chosen]
        notes.append(
            f"Near tie: {fit.criterion} is only {abs(gap):.2f} higher for the model that "
            f"{rival_changes(fit)}. See it with at(fit.path.lambdas[{row}], data)."
        )
    if left_out:
        notes.append(f"Left out as constant or collinear: {listing(map(short, left_out))}.")
    if fit.infinite:
        notes.append(
            f"No finite estimate: {listing(map(short, fit.infinite))}. "
            "The value shown is only where the solver stopped."
        )
    return notes + (_about_intervals(fit) if selected else [])


def _about_intervals(fit: FitRecord) -> list[str]:
    notes, centers = [], len(fit.schema.centers)
    if fit.few_events:
        notes.append(
            f"! Fewer than {LEAST_EVENTS} events inform this column, so its interval and p-value "
            f"may be far too small. {few_events_remedy(fit.model, fit.variance)}"
        )
    if fit.understated:
        notes.append(
            "With so few events the standard error is likely too small for "
            f"{listing(map(short, fit.understated))}. {UNDERSTATED_REMEDY}"
        )
    if fit.model_based:
        notes.append("Standard errors come from the inverse information.")
    if fit.tables:
        notes.append("Errors follow Rubin's rules; fmi is the fraction of missing information.")
    if fit.corrected:
        df = degrees_of_freedom(fit)
        student = (
            f", and intervals use t with {df:,} degrees of freedom" if df and not fit.tables else ""
        )
        notes.append(f"Standard errors are corrected for small samples{student}.")
    if CENTER_ROLES[fit.model].clustered and centers < FEW_CENTERS[fit.variance]:
        remedy = "model='stratified'" if fit.corrected else "variance='corrected'"
        notes.append(f"With {centers} centers the intervals are too narrow. Use {remedy}.")
    if fit.penalty:
        notes.append(
            "Intervals and p-values ignore the selection, and the bias of shrinkage. Use debias()."
        )
    if fit.selected_by:
        notes.append(
            f"Refitted on the terms that {fit.selected_by} selected. Intervals and p-values still "
            "ignore the selection. Use debias() on the penalized fit."
        )
    return notes


def rival_changes(fit: FitRecord) -> str:
    """How the terms of the model that nearly tied differ: "adds 'age' and drops 'stage'"."""
    change = (fit.path.coef[fit.rival] != 0).astype(int) - (fit.coef != 0)
    terms = {"adds": fit.recipe.groups[change > 0], "drops": fit.recipe.groups[change < 0]}
    return " and ".join(
        f"{verb} {listing(short(fit.recipe.group_names[k]) for k in np.unique(groups))}"
        for verb, groups in terms.items()
        if len(groups)
    )
