"""A fit as text and as HTML. The library's own words are ASCII, so any console can print them."""

import html
import textwrap

import numpy as np

from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import listing
from jaxpsh.inference.notices import few_events_remedy
from jaxpsh.inference.support import LEAST_EVENTS
from jaxpsh.inputs import FEW_CENTERS
from jaxpsh.results.record import FitRecord, cause_name
from jaxpsh.results.tables.summaries import degrees_of_freedom, estimates
from jaxpsh.results.tables.terms import Part, design_blocks

WIDTH = 88
HEADINGS = ["", "coef", "se", "hazard ratio", "95% interval", "p"]
MOST_ROWS = 50


def as_text(fit: FitRecord) -> str:
    """The printed result."""
    lines = [_title(fit), *_wrapped(_facts(fit))]
    if rows := _rows(fit):
        rows = [HEADINGS, *([short(row[0]), *row[1:]] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines.append("")
        for name, *cells in rows:
            padded = map(str.rjust, cells, widths[1:])
            lines.append("  ".join([name.ljust(widths[0]), *padded]).rstrip())
    if notes := _notes(fit):
        lines += ["", *_wrapped(notes)]
    return "\n".join(lines)


def as_html(fit: FitRecord) -> str:
    """The same for a notebook."""

    def paragraph(lines: list[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>" if lines else ""

    def row(cells: list[str], tag: str) -> str:
        name, *rest = map(html.escape, cells)
        others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
        return f'<tr><th style="text-align: left">{name}</th>{others}</tr>'

    body = "".join(row(cells, "td") for cells in _rows(fit))
    table = body and f"<table><thead>{row(HEADINGS, 'th')}</thead><tbody>{body}</tbody></table>"
    title = f"<p><strong>{html.escape(_title(fit))}</strong></p>"
    return f"<div>{title}{paragraph(_facts(fit))}{table}{paragraph(_notes(fit))}</div>"


def _title(fit: FitRecord) -> str:
    penalty = f"penalty {fit.penalty}" if fit.penalty else "no penalty"
    kind = "Fine-Gray regression"
    if fit.cause_specific:
        kind = f"Cause-specific hazard of {printable(cause_name(fit))}"
    return f"{kind}: {fit.model.replace('_', ' ')} model, {penalty}"


def _facts(fit: FitRecord) -> list[str]:
    schema = fit.schema
    size = _count(
        sum(rows for _, rows in schema.outcomes), "patient" if "id" in schema.roles else "row"
    )
    if schema.centers:
        size += f" in {_count(len(schema.centers), 'center')}"
    if schema.dropped:
        where = _few([f"{name}: {count:,}" for name, count in schema.missing])
        size += f"; {_count(schema.dropped, 'row')} dropped for missing values ({where})"
    facts = [size, _outcomes(fit)]
    if fit.whole is not None:
        whole = map(_count, fit.whole, ("row", "center", "event"))
        facts = [f"All processes: {', '.join(whole)}", f"This process: {size}", facts[1]]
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
        rows += [
            [name, "", "", "reference", "", ""] for name in references if references[name] == j
        ]
        coef, se, ratio, lower, upper, _, p = (column[j] for column in table.values())
        ratio, lower, upper = ratio_figures(coef, se, ratio, lower, upper)
        interval = "-" if np.isnan(p) else f"{lower} to {upper}"
        if any(part.is_curve for part in parts[j]):
            ratio = interval = "-"
        test = "-" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
        name = fit.names[j] + " !" * (fit.names[j] in (fit.few_events or ()))
        rows.append([name, _number(coef), _number(se), ratio, interval, test])
    return rows


def _notes(fit: FitRecord) -> list[str]:
    parts = _parts(fit)
    curves = [part for j in np.flatnonzero(fit.coef) for part in parts[j] if part.is_curve]
    if not curves:
        return footnotes(fit)
    example = short(repr(curves[0].variables[0]))
    return [f"A curve's columns have no hazard ratios: see effect({example}).", *footnotes(fit)]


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


def ratio_figures(coef: float, se: float, *ratios: float) -> list[str]:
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


def _wrapped(lines: list[str]) -> list[str]:
    return [textwrap.fill(printable(line), WIDTH, subsequent_indent="  ") for line in lines]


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
