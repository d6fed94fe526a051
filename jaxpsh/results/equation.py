"""A fit written out in full: as a paper prints it, and as a function that needs only `math`.

The user's names and levels enter the function's source only as string literals, through `ascii`,
and never as a variable's name or in a comment. So none of them can become code.
"""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing
from jaxpsh.inputs import read_times
from jaxpsh.inputs.formulas import arithmetic, needed_columns, width
from jaxpsh.inputs.formulas.writing import Notation, Summand, as_factor, summands
from jaxpsh.inputs.tables import SEPARATOR, Label
from jaxpsh.results import prediction
from jaxpsh.results.prediction import NEW_CENTER
from jaxpsh.results.record import FitRecord, cause_name
from jaxpsh.results.tables.terms import encoding_of

_DIGITS = 6
_CODE = Notation(lambda name: f"x[{name!a}]", repr, ascii, "math.")
# The steps whose result can jump, and for which a single-precision 1.2 must be 1.2.
_JUMPS = {"<", "<=", ">", ">=", "==", "!=", "//", "%", "floor", "ceil", "trunc", "round"}


@dataclass(frozen=True, repr=False)
class Equation:
    """A model written out. Print it to see it as a paper would give it.

    Attributes:
        text: What is printed. Its numbers are rounded.
        python: The source of `risk(row)`, which takes a dict of one patient's values and returns
            a list of the risks at the times that were asked for. It imports only `math`. If the
            model has centers, `risk(row, new_center=True)` is for one that was not in the data.
    """

    text: str
    python: str

    def __repr__(self) -> str:
        return self.text


class _Model(NamedTuple):
    """risk(t) = 1 − exp(−H0(t) exp(η)).

    Attributes:
        eta: Its summands.
        parts: The parts of the formula that they were made from.
        levels: Those of each factor.
        hazards: (T,) H0 for each center that has its own, and by None for any other.
    """

    eta: list[Summand]
    parts: list[Mapping[str, Any]]
    levels: Mapping[str, Sequence[Label]]
    times: list[float]
    hazards: dict[Label | None, list[float]]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(c for s in self.eta for c in arithmetic.columns_of(s.program)))

    @property
    def by_center(self) -> bool:
        return list(self.hazards) != [None]


def equation(fit: FitRecord, times: Any) -> Equation:
    """See `Fit.equation`."""
    prediction.require_incidence(fit)
    d, times = len(fit.schema.names), read_times(fit.schema, times)
    if varying := [fit.names[d + k] for k in np.flatnonzero(fit.coef[d:])]:
        raise InputError(
            f"A model with time_effects ({listing(varying)}) cannot be written as one equation, "
            "since each patient's baseline then differs. Share it with save(), or fit without them."
        )
    if not len(times):
        raise InputError("times is empty. Give the times at which the equation is to give risks.")
    eta, parts, constant = _linear_predictor(fit)
    centers, logs = _log_baselines(fit, times)
    # Where η = 0 is far from any patient, as with log(year), a constant keeps H0 within range.
    finite = logs[np.isfinite(logs)] + constant
    if len(finite) and abs(excess := round(finite.max())) > 7:
        eta, constant = [*eta, Summand(float(excess), [])], constant - excess
    hazards = dict(zip(centers, np.exp(logs + constant).tolist(), strict=True))
    levels = {**(fit.schema.offset_encoding or {}).get("levels", {})}
    model = _Model(eta, parts, levels | encoding_of(fit.schema)["levels"], times.tolist(), hazards)
    return Equation(_text(fit, model), _python(fit, model))


def _linear_predictor(fit: FitRecord) -> tuple[list[Summand], list[Any], float]:
    """The summands of η with its offset, their parts, and the constant that is left for H0."""
    blocks = encoding_of(fit.schema)["blocks"]
    coefs = np.split(fit.coef, np.cumsum([width(block) for block in blocks]))
    used = [(block, coef) for block, coef in zip(blocks, coefs, strict=False) if coef.any()]
    offsets = list((fit.schema.offset_encoding or {}).get("blocks", []))
    if "offset" in fit.schema.roles:
        offsets += _names_in_row(fit, "offset")
    found, constant = [], 0.0
    for block, coef in used:
        if isinstance(block, str) and block in (fit.ranges or {}):
            middle = (fit.ranges or {})[block][1]
            found.append(Summand(float(coef[0]), [{"column": block}, middle, "-"]))
            constant += float(coef[0]) * middle
        else:
            found += summands(block, coef)
    found += [summand for block in offsets for summand in summands(block, np.ones(1))]
    # A spline's constant makes an interaction repeat its margin, so equal summands are added up.
    merged: dict[str, Summand] = {}
    for summand in found:
        earlier = merged.get(key := repr(summand.program), summand._replace(coef=0.0))
        merged[key] = earlier._replace(coef=earlier.coef + summand.coef)
    constant += merged.pop("[]", Summand(0.0, [])).coef
    parts = [part for block, _ in used if not isinstance(block, str) for part in block]
    return list(merged.values()), parts, constant


def _names_in_row(fit: FitRecord, role: str) -> list[str]:
    """The columns that hold a row's center or offset. One that came as values is named `role`."""
    if (source := fit.schema.roles[role]) is not None:
        return [source] if isinstance(source, str) else list(source)
    if role in needed_columns(encoding_of(fit.schema)):
        raise InputError(
            f"The equation would read both the {role} and the covariate {role!r} under one name. "
            f"Fit again with {role}= as the name of a column."
        )
    return [role]


def _log_baselines(fit: FitRecord, times: np.ndarray) -> tuple[list[Label | None], np.ndarray]:
    """The centers with their own baseline, None for any other, and log Λ for a row of zeros."""
    codes = [0]
    if fit.model == "stratified":
        codes = np.flatnonzero(~np.isnan(prediction.require_baseline(fit).follow_up)).tolist()
        codes += [NEW_CENTER] * (fit.pooled_baseline is not None)
    elif fit.frailty is not None:
        codes = [*range(len(fit.schema.centers)), NEW_CENTER]
    own = fit.model == "stratified" or fit.frailty is not None
    centers = [fit.schema.centers[code] if own and code >= 0 else None for code in codes]
    zeros = np.zeros((len(codes), len(fit.schema.names)))
    rows = prediction.Encoded(zeros, np.array(codes), np.zeros(len(codes)))
    prediction.warn_past_follow_up(
        fit, times, rows.center[: max(len(codes) - (None in centers), 1)]
    )
    return centers, prediction.log_hazard(fit, rows, times)


def _written(summand: Summand, model: _Model, notation: Notation) -> str:
    """A summand with its sign first, as "- 0.5 * age"."""
    size = notation.number(abs(summand.coef))
    factors = [] if summand.program and abs(summand.coef) == 1 else [size]
    factors += [as_factor(summand.program, model.levels, notation)] if summand.program else []
    return ("- " if summand.coef < 0 else "+ ") + " * ".join(factors)


def _text(fit: FitRecord, model: _Model) -> str:
    eta = [_written(summand, model, _for_reader(summand)) for summand in model.eta] or ["0"]
    notes = ["A condition in brackets is 1 if it holds, and else 0."]
    knots = {part["label"]: part["knots"] for part in model.parts if "knots" in part}
    notes += [
        f"{_shown(label)} has its knots and ends at {', '.join(f'{k:g}' for k in values)}."
        for label, values in knots.items()
    ]
    if days := [c for c in model.columns if c in encoding_of(fit.schema)["durations"]]:
        notes.append(f"{listing(days)} is in days.")
    if fit.frailty is not None:
        notes.append(
            "Each center's H0 includes its frailty. At a new center, average the risk over "
            f"eta + u, where u is normal with mean 0 and variance {fit.frailty.variance:g}."
        )
    other = "(new center)" if model.by_center else "H0"
    table = [["t", *(f"{time:g}" for time in model.times)]]
    for center, hazards in model.hazards.items():
        table.append([other if center is None else _shown(center), *(f"{h:g}" for h in hazards)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in table]
    return "\n".join(
        [
            f"Cumulative incidence of {_shown(cause_name(fit))} ({fit.model} Fine-Gray model)",
            "",
            "  risk(t) = 1 - exp(-H0(t) * exp(eta))",
            "",
            "  eta = " + "\n      ".join(eta).removeprefix("+ "),
            "",
            *(textwrap.fill(note, 96) for note in notes),
            "",
            "Baseline cumulative hazard H0(t)" + " of each center" * model.by_center + ":",
            *("  " + "  ".join(row) for row in rows),
        ]
    )


def _for_reader(summand: Summand) -> Notation:
    """Enough digits for the summand to be right to about five decimals."""
    digits = _DIGITS + int(math.log10(max(abs(summand.coef) * summand.size, 1)))

    def number(value: float) -> str:  # A cutoff that was typed keeps all its digits.
        return f"{value:.10g}" if float(f"{value:.10g}") == value else f"{value:.{digits}g}"

    return Notation(lambda name: name if name.isidentifier() else f"`{_shown(name)}`", number, repr)


def _shown(label: Label) -> str:
    """A user's text on one line."""
    return str(label) if str(label).isprintable() else ascii(label)


def _python(fit: FitRecord, model: _Model) -> str:
    takes_new = model.by_center and None in model.hazards
    body = [
        '"""The cumulative incidence at each of TIMES, for a dict of one patient\'s values."""',
        "x = {",
        *(f"    {name!a}: {_reading(fit, model, name)}," for name in model.columns),
        "}",
    ]
    for part in {repr(part): part for part in model.parts if part["kind"] == "levels"}.values():
        if part["program"] not in ([{"column": name}] for name in model.levels):
            value = as_factor(part["program"], model.levels, _CODE)
            message = f"{part['label']} has a level that the model was not fitted on"
            body += [f"if {value} not in {part['values']!a}:", f"    raise ValueError({message!a})"]
    terms = (_written(summand, model, _CODE).removeprefix("+ ") for summand in model.eta)
    body += ["eta = math.fsum([", *(f"    {term}," for term in terms), "])"]
    tables = [f"TIMES = {model.times!a}"]
    if None in model.hazards:
        tables.append(f"H0 = {model.hazards[None]!a}")
    if takes_new and fit.frailty is not None:
        body += [
            "if new_center:",
            f"    return over_frailty(eta, {fit.frailty.variance**0.5:.17g})",
        ]
    elif takes_new:
        body += ["if new_center:", "    return incidence(H0, eta)"]
    if model.by_center:
        own = (f"    {c!a}: {h!a}," for c, h in model.hazards.items() if c is not None)
        tables += ["H0_BY_CENTER = {", *own, "}"]
        center, *others = (f"row[{name!a}]" for name in _names_in_row(fit, "center"))
        if others:
            center = f"{SEPARATOR!a}.join(map(label, [{', '.join([center, *others])}]))"
        body.append(f"return incidence(H0_BY_CENTER[level({center}, H0_BY_CENTER)], eta)")
    else:
        body.append("return incidence(H0, eta)")
    source = "\n    ".join([f"def risk(row{', new_center=False' * takes_new}):", *body])
    helpers = [code.strip() for name, code in _HELPERS.items() if f"{name}(" in source]
    return "\n\n\n".join(["import math\n\n" + "\n".join(tables), source, *helpers]) + "\n"


def _reading(fit: FitRecord, model: _Model, name: str) -> str:
    """The code that takes one value from the row."""
    if name in model.levels:
        return f"level(row[{name!a}], {list(model.levels[name])!a})"
    programs = [s.program for s in model.eta if name in arithmetic.columns_of(s.program)]
    programs += [
        part["values"]
        for part in model.parts
        if part["program"] == [{"column": name}] and "values" in part
    ]
    steps = [step for program in programs for step in program]
    jumps = any(isinstance(step, str) and step in _JUMPS for step in steps)
    if not jumps or "decimals" not in encoding_of(fit.schema):
        return f"number(row[{name!a}])"
    known = sorted({step for step in steps if arithmetic.is_real(step) and step % 1})
    return f"as_typed(number(row[{name!a}]), {known!a})"


# The functions that the source gets, if `risk` calls them.
_HELPERS = {
    "incidence": """
def incidence(hazards, eta):
    return [-math.expm1(-hazard * math.exp(min(eta, 700))) for hazard in hazards]
""",
    "over_frailty": '''
def over_frailty(eta, sd):
    """The mean risk over a normal frailty, by the trapezoid rule."""
    steps = math.ceil(32 * max(sd, 1))
    nodes = [8 * k / steps for k in range(-steps, steps + 1)]
    weights = [math.exp(-z * z / 2) for z in nodes]
    risks = zip(*(incidence(H0, eta + sd * z) for z in nodes))
    return [sum(w * r for w, r in zip(weights, at_time)) / sum(weights) for at_time in risks]
''',
    "number": """
def number(value):
    value = value.total_seconds() / 86400 if hasattr(value, "total_seconds") else float(value)
    if not math.isfinite(value):
        raise ValueError("a value is missing or infinite")
    return value
""",
    "as_typed": '''
def as_typed(value, cutoffs):
    """A number that was stored in single precision as it was typed: 1.2 for 1.2000000477."""
    def single(x):
        fraction, exponent = math.frexp(x)
        return math.ldexp(round(fraction * 2**24), exponent - 24)
    short, long = float(f"{value:.6g}"), float(f"{value:.7g}")
    if value % 1 == 0 or value == long:
        return value
    return next((x for x in [*cutoffs, short, long] if single(x) == value), value)
''',
    "rounded": '''
def rounded(x, digits):
    """To the nearer double, or the even one, as in R."""
    scale = 10.0**digits
    lower = math.floor(abs(x) * scale)
    down, up = abs(x) - lower / scale, (lower + 1) / scale - abs(x)
    return math.copysign((lower + (up < down or (up == down and lower % 2))) / scale, x)
''',
    "level": """
def level(value, levels):
    found = [v for v in levels if v == value] or [v for v in levels if label(v) == label(value)]
    if len(found) != 1:
        raise ValueError(f"{value!r} is not one of {list(levels)}")
    return found[0]


def label(value):
    return value.strip() if isinstance(value, str) else ("%.7g" if value % 1 else "%d") % value
""",
}
