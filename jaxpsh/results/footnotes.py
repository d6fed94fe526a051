"""The notes under a printed table: what is not shown, and what is in doubt."""

from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import listing
from jaxpsh.inference.notices import few_events_remedy
from jaxpsh.inference.support import LEAST_EVENTS
from jaxpsh.inputs import FEW_CENTERS
from jaxpsh.results.record import FitRecord
from jaxpsh.results.tables import degrees_of_freedom

MOST_ROWS = 50


def footnotes(fit: FitRecord) -> list[str]:
    notes, selected = [], fit.selected
    if len(selected) > MOST_ROWS:
        notes.append(f"{len(selected) - MOST_ROWS:,} more columns are in summary().")
    left_out = () if fit.selected_by else fit.left_out  # a refit leaves out all the unselected
    accounted = {*selected, *left_out}
    if not selected:
        notes.append("No column was selected.")
    elif rest := [name for name in fit.names if name not in accounted]:
        notes.append(f"Not selected: {listing(map(short, rest))}.")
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
    if fit.corrected:
        df = degrees_of_freedom(fit)
        student = f", and intervals use t with {df:,} degrees of freedom" if df else ""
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


def short(name: str, most: int = 48) -> str:
    """Cut from the middle, since a factor's level is at the end of its name."""
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2 - 3]}...{name[-most // 2 :]}"


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
