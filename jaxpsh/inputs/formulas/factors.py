"""Learn each factor of a formula from the training rows: its levels, its knots and its names."""

import ast
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, warn
from jaxpsh.inputs.formulas import arithmetic, bases, splines
from jaxpsh.inputs.formulas.bases import Part
from jaxpsh.inputs.formulas.expressions import Translator, find_level, function_name, literal
from jaxpsh.inputs.formulas.parsing import Formula
from jaxpsh.inputs.formulas.variables import Variables
from jaxpsh.inputs.tables import Label, as_label, factorize, text

_SETTINGS = {
    "C": ("reference", "levels", "labels"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound", "intercept", "Boundary.knots"),
    "ns": ("df", "knots", "intercept", "Boundary.knots", "lower_bound", "upper_bound"),
    "rcs": ("knots",),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
    "poly": ("degree", "raw"),
}
_ALIASES = {
    "ref": "reference",
    "contrasts": "reference",
    "Boundary_knots": "Boundary.knots",
    "parms": "knots",
    "nk": "knots",
}


class Factor(NamedTuple):
    """A part, with a name for each of its levels if it is categorical."""

    part: Part
    levels: Sequence[Label] = ()

    def scoped(self, reference: bool) -> tuple[Part, list[str]]:
        """The part and its columns' names, with the first level dropped if `reference`."""
        part, label = self.part, self.part["label"]
        if part["kind"] == "value":
            return part, [label]
        if part["kind"] != "levels":
            return part, [f"{label}[{j + 1}]" for j in range(bases.width(part))]
        names = [f"{label}[{level}]" for level in self.levels[reference:]]
        return part | {"reference": reference}, names or [label]


def column_factor(name: str, variables: Variables) -> Factor:
    """A column as it stands."""
    part = {"kind": "value", "label": name, "program": [{"column": name}]}
    if name not in variables.levels:
        return Factor(part)
    levels = variables.levels[name]
    values = list(range(len(levels)))
    return Factor(part | {"kind": "levels", "values": values, "reference": True}, levels)


def declared_factors(formula: Formula) -> set[str]:
    """The columns that the formula treats as labels: inside C(), or compared with text."""
    nodes: list[ast.AST] = []
    for source in {factor for term in formula.terms for factor in term} - set(formula.columns):
        for node in ast.walk(_tree(source, formula)):
            if isinstance(node, ast.Call) and function_name(node) == "C":
                nodes += node.args[:1]
            elif isinstance(node, ast.Compare):
                constants = (n.value for n in ast.walk(node) if isinstance(n, ast.Constant))
                if any(isinstance(value, str) for value in constants):
                    nodes += [node.left, *node.comparators]
    placeholders = {node.id for node in nodes if isinstance(node, ast.Name)}
    return {name for placeholder, name in formula.columns.items() if placeholder in placeholders}


def learn_factor(source: str, formula: Formula, variables: Variables) -> Factor:
    """One factor of a term, such as `age`, `log(wait)` or `C(stage, reference=2)`."""
    if source in formula.columns:
        return column_factor(formula.columns[source], variables)
    label, node = formula.readable(source), _tree(source, formula)
    try:
        translator = Translator(formula, variables)
        if source == f"({ast.unparse(node)})":
            factor = _condition(node, label, translator)
        else:
            factor = _learn(node, label, translator)
        if not bases.is_valid(factor.part):
            raise InputError("its values are too large or too close together. Rescale them")
    except (InputError, RecursionError) as error:
        if str(error).startswith("The term "):
            raise
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)
        raise InputError(
            f"The term {label[:200]!r} cannot be used: {reason.rstrip('.')}."
        ) from None
    return factor


def _tree(source: str, formula: Formula) -> ast.expr:
    try:
        return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise InputError(
            f"The term {formula.readable(source)[:200]!r} cannot be read. "
            "Put names that start with a digit or hold symbols in backticks."
        ) from None


def _condition(node: ast.expr, label: str, translator: Translator) -> Factor:
    """A condition in bare brackets, such as (age > 60), which R makes a factor."""
    program = translator.program(node)
    translator.evaluate(program, node)
    part = {"kind": "levels", "label": label, "program": program, "reference": True}
    return Factor(part | {"values": [0, 1], "labels": ["FALSE", "TRUE"]}, ["FALSE", "TRUE"])


def _learn(node: ast.expr, label: str, translator: Translator) -> Factor:
    kind = function_name(node)
    if kind == "offset" and isinstance(node, ast.Call):
        if len(node.args) != 1 or node.keywords:
            raise InputError("offset() takes one column or expression")
        node, kind = node.args[0], None
    if not isinstance(node, ast.Call) or kind not in _SETTINGS:
        program = translator.program(node)
        translator.evaluate(program, node)
        return Factor({"kind": "value", "label": label, "program": program})
    settings, argument = _settings(node, kind), node.args[0]
    if kind == "C":
        return _reorder(_categorical(argument, translator), **settings)
    program = translator.program(argument)
    x = translator.variables.multiplicity.of_patients(translator.evaluate(program, argument))
    if kind == "poly":
        learnt = _polynomial(x, settings)
    else:
        learnt = (
            _restricted_spline(x, settings, label) if kind == "rcs" else _spline(kind, x, settings)
        )
    return Factor(learnt | {"label": label, "program": program})


def _polynomial(x: np.ndarray, settings: dict[str, Any]) -> Part:
    degree = _whole(settings, "degree", 1, bases.MOST_DEGREE) or 1
    if settings.get("raw"):
        return {"kind": "powers", "degree": degree}
    if (distinct := len(np.unique(x))) <= degree:
        raise InputError(f"its variable has only {distinct} distinct values. Lower the degree")
    with np.errstate(all="ignore"):
        alpha, norms = splines.recurrence(x, degree)
    return {"kind": "poly", "alpha": alpha, "norms": norms}


def _spline(kind: str, x: np.ndarray, settings: dict[str, Any]) -> Part:
    """bs() and ns() have R's knots, and cr() has formulaic's: quantiles of the distinct values."""
    degree = _whole(settings, "degree", 1, bases.MOST_DEGREE) or (3 if kind == "bs" else 1)
    df = _whole(settings, "df", degree, bases.MOST_KNOTS)
    inner = _numbers(settings, "knots", bases.MOST_KNOTS)
    if (df is None) == (inner is None) and (df is not None or kind == "cr"):
        raise InputError("give either df= or knots=")
    if settings.get("constraints", "center") != "center":
        raise InputError("constraints= can only be 'center'")
    if settings.get("intercept"):
        raise InputError("the baseline hazard is the intercept. Leave intercept= out")
    ends = [_numbers(settings, key, 1) for key in ("lower_bound", "upper_bound")]
    bounds = [end[0] if end else None for end in ends]
    if (both := _numbers(settings, "Boundary.knots", 2)) is not None:
        if len(both) != 2 or any(ends):
            raise InputError("Boundary.knots must be two numbers, and replaces the other bounds")
        bounds = [min(both), max(both)]
    wanted = (df or degree) - degree if inner is None else inner
    edges = splines.at_quantiles(np.unique(x) if kind == "cr" else x, wanted, *bounds)
    return {"kind": kind, "knots": edges} | ({"degree": degree} if kind == "bs" else {})


def _restricted_spline(x: np.ndarray, settings: dict[str, Any], label: str) -> Part:
    """As in rms, the one setting is either the knots or how many there are."""
    if isinstance(settings.get("knots"), list):
        found = sorted(set(_numbers(settings, "knots", bases.MOST_KNOTS) or ()))
        count = len(found)
    else:
        count = _whole(settings, "knots", 3, bases.MOST_KNOTS) or 5
        found = splines.as_in_rms(x, count)
    if len(found) < 3:
        raise InputError("it needs 3 distinct knots. List them, as in rcs(x, [20, 40, 60])")
    if len(found) < count:
        warn(
            f"{label!r} has only {len(found)} knots, at {listing(found)}, because its variable "
            "has few distinct values. Ask for fewer knots, or list them."
        )
    return {"kind": "rcs", "knots": found}


def _settings(call: ast.Call, kind: str) -> dict[str, Any]:
    """A call's arguments after the first, by their full names."""
    names = _SETTINGS[kind]
    if not 1 <= len(call.args) <= len(names) + 1:
        raise InputError(f"{kind}() takes a variable, then {listing(names)}")
    # R's factor(x, c(2, 1)) has no reference before its levels.
    lists_levels = kind == "C" and call.args[1:] and _is_list(call.args[1])
    given = dict(zip(names[1:] if lists_levels else names, call.args[1:], strict=False))
    for keyword in call.keywords:
        name = _ALIASES.get(keyword.arg or "", keyword.arg)
        if name is None or name not in names:
            raise InputError(f"Unknown setting {keyword.arg!r}. The choices are {listing(names)}")
        given[name] = keyword.value
    # patsy and formulaic name a reference level inside a contrast.
    if isinstance(contrast := given.get("reference"), ast.Call):
        inner = [*contrast.args, *(keyword.value for keyword in contrast.keywords)]
        if function_name(contrast) not in ("Treatment", "contr.treatment") or len(inner) != 1:
            raise InputError("only treatment contrasts are offered. Write C(x, reference=level)")
        given["reference"] = inner[0]
    return {name: literal(value) for name, value in given.items()}


def _is_list(node: ast.expr) -> bool:
    return isinstance(node, ast.List | ast.Tuple) or function_name(node) in ("c", "seq")


def _whole(settings: dict[str, Any], key: str, least: int, most: int) -> int | None:
    value = settings.get(key)
    if value is not None and (type(value) is not int or not least <= value <= most):
        raise InputError(f"{key} must be a whole number from {least} to {most}")
    return value


def _numbers(settings: dict[str, Any], key: str, most: int) -> list[float] | None:
    if key not in settings:
        return None
    values = settings[key] if isinstance(settings[key], list) else [settings[key]]
    if len(values) > most or not all(map(arithmetic.is_real, values)):
        raise InputError(f"{key} must be " + ("a number" if most == 1 else f"up to {most} numbers"))
    return [float(value) for value in values]


def _categorical(node: ast.expr, translator: Translator) -> Factor:
    if name := translator.factor_name(node):
        return column_factor(name, translator.variables)
    program = translator.program(node)
    values = factorize(translator.evaluate(program, node))[1].tolist()
    part = {"kind": "levels", "label": translator.formula.readable(node), "program": program}
    return Factor(part | {"values": values, "reference": True}, [as_label(v) for v in values])


def _reorder(
    factor: Factor, reference: Any = None, levels: Any = None, labels: Any = None
) -> Factor:
    """Put the levels in the order asked for, with the reference first, and give them `labels`."""
    found = list(factor.levels)
    order = places = list(range(len(found)))
    if levels is not None:
        places = text.positions(found, _flat(levels))
        if unlisted := [level for level, j in zip(found, places, strict=True) if j < 0]:
            raise InputError(f"levels= lacks {listing(unlisted)}. List every level that has rows")
        order = sorted(order, key=places.__getitem__)
    names = found if labels is None else [_labels(labels, levels, found)[j] for j in places]
    if reference is not None:
        first = find_level(reference, names if reference in names else found)
        order = sorted(order, key=lambda j: j != first)
    part = factor.part | {"values": [factor.part["values"][j] for j in order]}
    names = [names[j] for j in order]
    return Factor(part if labels is None else part | {"labels": names}, names)


def _labels(labels: Any, levels: Any, found: list[Label]) -> list[str]:
    """The `labels` of factor(), as text. They stand for `levels`, or else for those `found`."""
    names = [str(label) for label in _flat(labels)]
    # R sorts text by the rules of the user's language, which for plain words ignore the case.
    words = [level for level in found if isinstance(level, str)]
    if levels is None and (sorted(words) != sorted(words, key=str.casefold)):
        raise InputError(f"it is unclear which of {listing(found)} gets which label. Add levels=")
    if len(names) != len(levels or found):
        raise InputError(f"it needs a label for each of {listing(levels or found)}")
    if len(set(names)) < len(names):
        raise InputError("its labels must differ. To merge levels, write I(x %in% c(...))")
    return names


def _flat(levels: Any) -> list[Label]:
    if not isinstance(levels, list) or any(isinstance(level, list) for level in levels):
        raise InputError("levels and labels must be lists, as in c(1, 2)")
    return levels
