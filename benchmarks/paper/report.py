"""The results as tables: in Markdown for the terminal and the manual, and as one data file."""

import csv
import io
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from benchmarks.paper import measures
from benchmarks.paper.designs import BY_NAME, METHODS, TABLES
from benchmarks.paper.measures import cell, coverage, misses, printed

_DIGITS = {"C": 2, "IC": 2, "Pcorr": 0, "MMSE": 3}
_PENALTIES = METHODS[1:-1]
_FIGURE = re.compile(r"(\S+)(?: ± (\S+))?(?: \((\S+)\))?")  # value ± error (printed)


class Table(NamedTuple):
    """It prints as Markdown, with a note below."""

    header: list
    rows: list
    note: str = ""

    def __str__(self):
        lines = [self.header, ["---"] * len(self.header), *self.rows] if self.rows else []
        text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        return f"{text}\n\n{self.note}".strip()


def sections(designs, results):
    """A table for each section, from the designs' records. One with no design is left out."""
    paper = [design for design in designs if design.table in TABLES]
    # Scenario (d) of Appendix D repeats earlier rows, and must not count twice.
    names = [design.name for design in designs]
    distinct = [design for i, design in enumerate(designs) if names.index(design.name) == i]
    counted = [design for design in distinct if design.table in TABLES]
    parts = {
        f"table {table}": _comparison([d for d in paper if d.table == table], results)
        for table in TABLES
    }
    parts |= {
        "departures": _departures([d for d in designs if d.table == "departures"], results),
        "designs": _designs(distinct, results),
        "coverage": _coverage(distinct, results),
        "correlated": _correlated([d for d in designs if "correlated" in d.setting], results),
        "failures": _failures(distinct, results),
        "misses": _misses(counted, results),
        "summary": _summary(counted, results),
    }
    return {name: table for name, table in parts.items() if str(table)}


def fill(page, parts):
    """Put a section between each `<!-- its name -->` of the page and the next `<!-- end -->`."""
    slot = r"(<!-- (?!end)([\w ]+) -->\n).*?(?=<!-- end -->)"
    return re.sub(slot, lambda x: f"{x[1]}\n{parts[x[2]]}\n\n", page, flags=re.DOTALL)


def as_csv(parts):
    """A line for each figure of each section, but for those that the page shows."""
    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["section", "design", "fit", "measure", "value", "error", "printed"])
    for section, table in parts.items():
        design = ""
        for row in table.rows if section not in ("summary", "misses") else ():
            cells = dict(zip(table.header, map(str, row), strict=True))
            cells.pop("Table", None)
            design = cells.pop(next(iter(cells))) or design  # a repeated label is left blank
            fit = cells.pop("Fit", "")
            for measure, text in cells.items():
                if figure := _FIGURE.fullmatch(text.replace("*", "")):
                    writer.writerow([section, design, fit, measure, *figure.groups()])
    return file.getvalue()


def _shown(estimate, digits):
    if estimate.error == 0:
        return f"{estimate.value:.{digits}f}"
    # One digit more where the error would otherwise read as none.
    finer = digits + (estimate.error < 0.5 * 10**-digits)
    return f"{estimate.value:.{finer}f} ± {estimate.error:.{finer}f}"


def _pair(ours, theirs, measure):
    text = _shown(getattr(ours, measure), _DIGITS[measure])
    if measure in misses(ours, theirs):
        text = f"**{text}**"
    return f"{text} ({getattr(theirs, measure):.{_DIGITS[measure]}f})"


def _label(design):
    return design.name.replace("_", " ")


def _cells(designs, results):
    for design in designs:
        for method in METHODS:
            theirs = printed()[design.table, design.name, method]
            yield design, method, cell(results[design.name], method), theirs


def _comparison(designs, results):
    rows = [
        [_label(design) * (method == METHODS[0]), method]
        + [_pair(ours, theirs, measure) for measure in _DIGITS]
        for design, method, ours, theirs in _cells(designs, results)
    ]
    return Table(["Design", "Fit", "C", "IC", "Pcorr, %", "MMSE"], rows)


def _summary(designs, results):
    rows = []
    for label, frailty, methods in (
        ("All but frailty", False, METHODS),
        ("… the four penalties alone", False, _PENALTIES),
        ("Frailty", True, METHODS),
    ):
        chosen = [design for design in designs if (design.model == "frailty") == frailty]
        found = [misses(a, b) for _, m, a, b in _cells(chosen, results) if m in methods]
        if not found:
            continue
        met = found.count([])
        by_measure = [sum(measure in missed for missed in found) for measure in ("Pcorr", "MMSE")]
        seconds = 100 * sum(np.mean([r["seconds"] for r in results[d.name]]) for d in chosen)
        cost = f"{seconds:.0f}" if methods == METHODS else ""
        replicates = min(len(results[design.name]) for design in chosen)
        share = f"{met} of {len(found)} ({met / len(found):.1%})"
        rows.append([label, replicates, share, *by_measure, cost])
    header = ["Cells", "Replicates", "On target", "Miss on Pcorr", "Miss on MMSE"]
    return Table([*header, "CPU seconds per 100 replicates"], rows)


def _misses(designs, results):
    rows = []
    for design, method, ours, theirs in _cells(designs, results):
        records = results[design.name]
        for measure in misses(ours, theirs):
            value, error = getattr(ours, measure)
            # The paper's 100 replicates are taken to scatter as ours do.
            error *= np.sqrt(1 + len(records) / 100)
            gap = abs(value - getattr(theirs, measure)) / error if error else np.inf
            on_path = measures.gather(records, method, "on_path").mean()
            row = [design.table, _label(design), method, measure, _pair(ours, theirs, measure)]
            rows.append([*row, f"{gap:.1f}", f"{on_path:.0%}" * (method in _PENALTIES)])
    header = ["Table", "Design", "Fit", "Measure", "Ours (printed)", "Gap in errors"]
    note = "No cell misses." if designs and not rows else ""
    return Table([*header, "True model on the path"], rows, note)


def _designs(designs, results):
    rows = []
    for design in designs:
        if design.arguments:
            continue  # the same data as another row
        records = results[design.name]
        rates = [f"{100 * np.mean([r[k] for r in records]):.0f}" for k in ("censored", "events")]
        covered = [f"{coverage(records, method).value:.1f}" for method in _PENALTIES]
        oracle = _shown(coverage(records, "Oracle"), 1)
        rows.append([design.table, _label(design), *rates, oracle, *covered])
    return Table(["Table", "Design", "Censored", "Events", "Oracle", *_PENALTIES], rows)


def _coverage_group(design):
    """Designs whose coverage is averaged together, or None for those that are left out."""
    if design.table in ("D", "departures") or "correlated" in design.setting:
        return None
    model = design.model.replace("_", " ")
    if design.model in ("highly_stratified", "marginal"):
        return f"{model}, " + ("50 centers" if design.table == "4" else "100 or 200 centers")
    if design.model == "frailty":
        kinds = {"1": "baselines of three shapes", "2": "positive stable frailty"}
        return f"frailty, {kinds.get(design.table, 'log-normal frailty')}"
    return model


def _coverage(designs, results):
    rows = []
    for group in sorted(set(map(_coverage_group, designs)) - {None}):
        members = [results[d.name] for d in designs if _coverage_group(d) == group]
        each = [coverage(records, "Oracle").value for records in members]
        together = [record for records in members for record in records]
        oracle = _shown(coverage(together, "Oracle"), 1)
        spread = [f"{end(each):.1f}" * (len(each) > 1) for end in (min, max)]
        selected = [f"{coverage(together, method).value:.1f}" for method in _PENALTIES]
        rows.append([group, len(members), oracle, *spread, *selected])
    return Table(
        ["Model", "Designs", "Oracle", "Oracle, lowest", "Oracle, highest", *_PENALTIES], rows
    )


def _correlated(designs, results):
    rows = [
        [
            design.model,
            _shown(coverage(results[design.name], "Oracle"), 1),
            f"{measures.width(results[design.name], 'Oracle'):.2f}",
        ]
        for design in designs
    ]
    return Table(["Model", "Oracle coverage, %", "Standard error / actual spread"], rows)


def _departures(designs, results):
    rows = []
    for design in designs:
        base = BY_NAME[f"{design.model} {design.setting}"]
        for method in METHODS if not design.arguments else _PENALTIES:
            theirs = printed()[base.table, base.name, method]
            pair = [cell(results[d.name], method) for d in (base, design)]
            row = [_label(design), method]
            for measure in ("Pcorr", "MMSE"):
                row += [_shown(getattr(ours, measure), _DIGITS[measure]) for ours in pair]
                row.append(f"{getattr(theirs, measure):.{_DIGITS[measure]}f}")
            rows.append(row)
    kinds = ("default", "variant", "printed")
    return Table(["Variant", "Fit", *(f"{m}, {k}" for m in ("Pcorr", "MMSE") for k in kinds)], rows)


def _failures(designs, results):
    rows, total, fits, messages = [], Counter(), 0, Counter()
    for design in designs:
        for method in METHODS:
            counts = Counter()
            for record in results[design.name]:
                fit = record["fits"][method]
                counts.update({kind: int(met) for kind, met in measures.troubles(fit).items()})
                messages.update([fit["error"]] * (fit["error"] is not None))
            fits += len(results[design.name])
            total.update(counts)
            if counts.total():
                rows.append([_label(design), method, *counts.values()])
    rows.append([f"All {fits:,} fits", "", *total.values()])
    raised = "\n\n".join(f"Raised {count} times: `{text}`" for text, count in messages.items())
    return Table(["Design", "Fit", *total], rows, raised)
