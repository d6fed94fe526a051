"""From a formula's text to terms over the table's columns."""

import ast
import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing
from jaxpsh.inputs.formulas.terms import expand
from jaxpsh.inputs.tables import Table

_QUOTED = r"""`(?P<name>[^`]*)`|\bQ\((?P<mark>["'])(?P<q>.*?)(?P=mark)\)|"[^"]*"|'[^']*'"""
_TOKEN = re.compile(
    rf"{_QUOTED}|\b(?P<package>splines|rms|stats|survival|mgcv)::|(?P<whole>\d+)L\b|\d[\w.]*|"
    r"(?P<word>[^\W\d][\w.\u0300-\u036f]*+)(?P<syntax>\s*\(|\s*=(?!=))?"
)
_RESERVED = {"and", "or", "not", "in", "True", "False", "None"}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False"}
_OFFSET = re.compile(r"offset\(.*\)", re.DOTALL)
_PLACEHOLDER = re.compile(r"\b_column\d+_\b")


class Formula(NamedTuple):
    """A formula's terms, in Python's syntax.

    Each column's name is replaced by a placeholder such as `_column3_`, so that a name such as
    "class" or "age (years)" cannot be taken for syntax.

    Attributes:
        terms: The source of each term's factors.
        columns: The column behind each placeholder that the terms use.
        named: The columns that were written out, as opposed to brought in by ".".
    """

    terms: list[tuple[str, ...]]
    columns: Mapping[str, str]
    named: frozenset[str]

    def readable(self, source: str | ast.AST) -> str:
        """The source, with the columns' own names."""
        text = source if isinstance(source, str) else ast.unparse(source)
        text = _DOTTED.sub(lambda match: match[0].replace("_", "."), text)
        return _PLACEHOLDER.sub(lambda match: self.columns.get(match[0], match[0]), text)

    def split_offsets(self) -> tuple["Formula", "Formula"]:
        """The terms that get coefficients, and the offset() terms."""
        offsets = [term for term in self.terms if any(map(_OFFSET.fullmatch, term))]
        if crossed := [term for term in offsets if len(term) > 1]:
            raise InputError(
                f"The term {self.readable(':'.join(crossed[0]))!r} cannot be used: an offset has "
                "no coefficient, and so no interaction. For a product, write offset(a * b)."
            )
        return self.only([t for t in self.terms if t not in offsets]), self.only(offsets)

    def only(self, terms: list[tuple[str, ...]]) -> "Formula":
        """These terms, with just the columns that they use."""
        used = (key for term in terms for factor in term for key in _PLACEHOLDER.findall(factor))
        columns = {key: self.columns[key] for key in used if key in self.columns}
        return Formula(terms, columns, self.named)


def parse(formula: Any, table: Table, default: Sequence[str]) -> Formula:
    """Split a right-hand side into terms. "." stands for the `default` columns."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as 'age + sex', not {formula!r}.")
    left, tilde, _ = re.sub(_QUOTED, "x", formula).partition("~")
    if tilde and left.strip() and left.count("(") == left.count(")"):
        raise InputError(
            "formula= takes only the right-hand side, since time and status are arguments of "
            f"their own. Write formula={formula.partition('~')[2].strip()!r}."
        )
    placeholders = {name: f"_column{j}_" for j, name in enumerate(table.names)}
    columns, named = {key: name for name, key in placeholders.items()}, set()

    def placeholder(written: str) -> str:
        try:
            name = table.resolve(written)
        except InputError as error:
            spaced = [n for n in table.names if written in n and n in formula]
            hint = (
                f" In a formula, write such a name in backticks: `{spaced[0]}`." if spaced else ""
            )
            raise InputError(f"{error}{hint}") from None
        named.add(name)
        return placeholders[name]

    def substitute(match: re.Match[str]) -> str:
        if match["package"] or match["whole"]:
            return match["whole"] or ""
        if (match["syntax"] or "").endswith("("):
            _refuse_if_foreign(match["word"])
            return _RENAMED.get(match["word"], match["word"]) + "("
        if match["syntax"]:  # a keyword, such as Boundary.knots=
            return match[0].replace(".", "_")
        if match["word"] in _CONSTANTS and match["word"] not in table:
            return _CONSTANTS[match["word"]]
        word = None if match["word"] in _RESERVED else match["word"]
        written = next((v for v in (match["name"], match["q"], word) if v is not None), None)
        return match[0] if written is None else placeholder(written)

    source = _TOKEN.sub(substitute, formula)
    offsets = re.findall(r"\boffset\(\s*(\w+)\s*\)", source)
    everything = [placeholders[name] for name in default if placeholders[name] not in offsets]
    try:
        parsed = expand(source, everything)
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = str(getattr(error, "msg", error)).partition("\n")[0]
        reason = _PLACEHOLDER.sub(lambda match: columns.get(match[0], match[0]), reason)
        raise InputError(
            f"The formula {formula[:200]!r} cannot be read: {reason.rstrip('.')}. Join terms with "
            "+, : or *, put arithmetic inside I(), and put unusual names in backticks."
        ) from None
    terms = [tuple(placeholder(f) if f in _RESERVED else f for f in term) for term in parsed]
    return Formula(terms, columns, frozenset(named)).only(terms)


# "as" is a keyword of Python's, so these are renamed before the formula is parsed.
_RENAMED = {"as.factor": "factor", "as.numeric": "as_numeric", "as.integer": "as_integer"}
_DOTTED = re.compile(r"\b(Boundary_knots=|na_rm=|as_numeric\(|as_integer\()")  # and named as typed
_ADVICE = {
    "strata strat cluster frailty frailty.gaussian frailty.gamma": (
        "Centers are not terms. Pass the column as center=, and choose model="
    ),
    "pspline s te ti": (
        "There are no smoothing splines. For a smooth curve, use a regression spline such as "
        "ns(x, df=4)"
    ),
    "tt": "For an effect that changes in time, pass time_effects={'x': 'log'}",
    "relevel": "To choose the reference level, write C(x, reference=level)",
    "cut cut2": "Make the groups a column, as with pandas.cut, or write a step as I(x > 50)",
    "ordered as.ordered catg scored as.character": "For a factor, write C(x)",
    "interaction": "For an interaction, write a:b or a * b",
    "if_else where": "Write ifelse(x > 50, a, b)",
    "lsp": "For a linear spline, write x + above(x, knot)",
    "pol": "For powers, write poly(x, 2, raw=True)",
    "nsk": "For a natural spline, write ns(x, df=3)",
    "ridge": "Pass penalty='ridge', and penalty_weights= to leave some terms free",
    "Surv Hist Crisk": "Time and status are arguments of their own, outside the formula",
    "is.na": "Fill the missing values in, and make the indicator a column",
    "ln": "The natural logarithm is log",
}
_INSTEAD = {name: advice for names, advice in _ADVICE.items() for name in names.split()}
_OTHER_FUNCTIONS = {"logit", "logb", "expit", "cc", "cs", "ps", "ms", "asis", "polym", "scaled"}


def _refuse_if_foreign(name: str) -> None:
    """Refuse a function that other packages have, with what to write here."""
    if advice := _INSTEAD.get(name.removeprefix("np.")):
        raise InputError(f"{name}() is not available in a formula. {advice}.")


def unknown_function(name: str, choices: Sequence[str]) -> InputError:
    """The error for any other name. It suggests no `sin` for a real function such as `sinh`."""
    near = difflib.get_close_matches(name.lower(), choices, n=1, cutoff=0.8)
    is_real = hasattr(np, name) or name in _OTHER_FUNCTIONS
    hint = f" Did you mean {near[0]!r}?" if near and not is_real else ""
    return InputError(
        f"Unknown function {name!r}.{hint} The choices are {listing(choices, 40)}. Compute "
        "anything else as a column."
    )
