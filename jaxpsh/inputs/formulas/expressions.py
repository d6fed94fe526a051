"""Translate the arithmetic in a formula into a program.

This is the whitelist: syntax and functions that are not listed here are refused.
"""

import ast
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpsh.errors import InputError, listing, unknown
from jaxpsh.inputs.formulas import arithmetic
from jaxpsh.inputs.formulas.arithmetic import Program
from jaxpsh.inputs.formulas.parsing import Formula, unknown_function
from jaxpsh.inputs.formulas.variables import Variables
from jaxpsh.inputs.tables import text

_ARITHMETIC = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.BitAnd: "and",
    ast.BitOr: "or",
}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_EXPANDING = ("C", "bs", "cr", "ns", "rcs", "poly")
_SYNONYMS = {"factor": "C", "pmin": "minimum", "pmax": "maximum", "ceiling": "ceil"}
_SYNONYMS |= {"as_numeric": "I", "as_integer": "trunc"}
# These become constants from the training rows, so that new rows do not change them.
_SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=1),
    "IQR": lambda x: np.ptp(np.quantile(x, [0.25, 0.75])),
    "min": np.min,
    "max": np.max,
    "quantile": np.quantile,
}
# The arguments that a function takes after its first, with their defaults.
_OPTIONS: dict[str, dict[str, Any]] = {
    "log": {"base": None},
    "round": {"digits": 0},
    "center": {},
    "scale": {"center": True, "scale": True},
    "quantile": {"probs": None, "na_rm": True},
}
_MOST_LISTED = 10_000  # values in a range such as 1:5


def function_name(node: ast.AST) -> str | None:
    """What a call calls, as text to look up. Nothing is imported or resolved."""
    if not isinstance(node, ast.Call):
        return None
    name = ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")
    return _SYNONYMS.get(name, name)


def literal(node: ast.expr) -> Any:
    """A number, text, or list of them that is written out."""
    match node:
        case ast.Constant(value=value) if isinstance(value, str) or arithmetic.is_real(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(value=int() | float() as value)):
            return -literal(ast.Constant(value))
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [literal(item) for item in items]
        case ast.Call(ast.Name("c"), items, []):
            values = [literal(item) for item in items]
            return [v for value in values for v in (value if isinstance(value, list) else [value])]
        case ast.Call(ast.Name("seq"), [start, end], []):
            first, last = literal(start), literal(end)
            if type(first) is type(last) is int and abs(last - first) < _MOST_LISTED:
                return list(range(first, last + 1) if first < last else range(first, last - 1, -1))
    raise InputError("its settings must be written out as numbers, quoted text or lists of them")


class Translator:
    """Turns syntax into programs. Its errors are clauses, for the caller to attach to a term."""

    def __init__(self, formula: Formula, variables: Variables) -> None:
        self.formula, self.variables = formula, variables

    def factor_name(self, node: ast.expr) -> str | None:
        """The column of labels that a node names, if it names one."""
        name = self.formula.columns.get(node.id) if isinstance(node, ast.Name) else None
        return name if name in self.variables.levels else None

    def evaluate(self, program: Program, node: ast.expr) -> np.ndarray:
        """(n,) the value of the program that was made from `node`, in the training rows."""
        if not arithmetic.is_valid(program):
            raise InputError(f"it must use a column, in at most {arithmetic.MOST_STEPS} steps")
        return arithmetic.run(program, self.variables.values, self.formula.readable(node))

    def program(self, node: ast.expr) -> Program:
        """The program for an expression. One without columns, such as 1/3, is worked out now."""
        steps = self._steps(node)
        if len(steps) == 1 or arithmetic.columns_of(steps):
            return steps
        return [float(arithmetic.run(steps, {}, self.formula.readable(node)))]

    def _steps(self, node: ast.expr) -> Program:
        match node:
            case ast.Name(id=placeholder) if placeholder in self.formula.columns:
                if name := self.factor_name(node):
                    raise InputError(
                        f"{name!r} is a factor, not a number. Compare it with a level, as in "
                        f"I(x == {self.variables.levels[name][0]!r}) or I(x %in% c(...)), or "
                        "convert it to numbers in the table"
                    )
                return [{"column": self.formula.columns[placeholder]}]
            case ast.Constant(value=int() | float() as value) if arithmetic.is_real(value):
                return [float(value)]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return [0.0, *self.program(operand), "-" if isinstance(sign, ast.USub) else "+"]
            case ast.UnaryOp(_, operand):
                return [*self.program(operand), "not"]
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return [*self.program(left), *self.program(right), _ARITHMETIC[type(operator)]]
            case ast.BoolOp(connective, operands):
                step = "and" if isinstance(connective, ast.And) else "or"
                return _join([self.program(operand) for operand in operands], step)
            case ast.Compare(left, operators, others):
                pairs = zip([left, *others], operators, others, strict=False)
                return _join([self._compare(*pair) for pair in pairs], "and")
            case ast.Call():
                return self._call(node)
        raise InputError(
            f"{self.formula.readable(node)} is not allowed. A formula may use columns, numbers, "
            "arithmetic, comparisons and a fixed set of functions. Make anything else a column"
        )

    def _call(self, node: ast.Call) -> Program:
        name = str(function_name(node))
        if name in _EXPANDING:
            raise InputError(f"{name}() gives several columns, so it cannot be inside another call")
        if name == "offset":
            raise InputError("offset() must be a term of its own, as in age + offset(log(dose))")
        if name in ("c", "seq"):
            raise InputError(
                "c() and a range such as 3:4 can only follow %in%. For a product, write *"
            )
        if name in ("min", "max") and len(node.args) > 1:
            raise InputError(
                f"{name}() is of one whole column. To compare in each row, write p{name}"
            )
        if name in _OPTIONS or name in _SUMMARIES:
            return self._with_options(name, node)
        if name not in arithmetic.FUNCTIONS:
            choices = [*_EXPANDING, *arithmetic.FUNCTIONS, "center", "scale", *_SUMMARIES, "offset"]
            raise unknown_function(self.formula.readable(name), choices)
        arity = arithmetic.FUNCTIONS[name][0]
        if node.keywords or len(node.args) != arity:
            raise InputError(f"{name}() takes {arity} argument{'s' * (arity > 1)}, without names")
        return [*(step for argument in node.args for step in self.program(argument)), name]

    def _with_options(self, name: str, node: ast.Call) -> Program:
        """A function of one variable, whose other arguments are constants."""
        options = _options(name, node)
        steps = self.program(node.args[0])
        if name == "round":
            if options["digits"] not in range(-15, 16):
                raise InputError("digits must be a whole number from -15 to 15")
            return [*steps, float(options["digits"]), "round"]
        if name == "log":
            if (base := options["base"]) is None or base in (2, 10):
                return [*steps, "log" if base is None else f"log{base:g}"]
            if base <= 0 or base == 1:
                raise InputError("the base of a logarithm must be positive, and not 1")
            return [*steps, "log", math.log(base), "/"]
        x = self.variables.multiplicity.of_patients(self.evaluate(steps, node.args[0]))
        if name in _SUMMARIES:
            share = [options["probs"]] if name == "quantile" else []
            if share and (share[0] is None or not 0 <= share[0] <= 1):
                raise InputError("quantile() takes one share from 0 to 1, as in quantile(x, 0.75)")
            return [float(_SUMMARIES[name](x, *share))]
        middle, spread = options.get("center", True), options.get("scale", False)
        middle = x.mean() if middle is True else middle
        if spread is True:  # As in R, the spread is about the center, even if that is not the mean.
            spread = x.min() < x.max() and np.sqrt(np.sum((x - middle) ** 2) / (len(x) - 1))
        return [*steps, float(middle), "-", *([float(spread), "/"] if spread else [])]

    def _compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Program:
        left, right = _without_c(left), _without_c(right)
        if isinstance(operator, ast.In | ast.NotIn):
            either = self._among(left, right)
            return either if isinstance(operator, ast.In) else [*either, "not"]
        step = _COMPARISONS[type(operator)]
        if step in ("==", "!="):
            for column, other in ((left, right), (right, left)):
                if name := self.factor_name(column):
                    return [{"column": name}, *self._as_level_of(name, other), step]
        return [*self.program(left), *self.program(right), step]

    def _among(self, left: ast.expr, right: ast.expr) -> Program:
        """The program for `left %in% right`."""
        if isinstance(right, ast.Name):
            raise InputError(
                "%in% needs values, as in I(x %in% c(1, 2)). To compare columns, use =="
            )
        items = [right]
        if isinstance(right, ast.List | ast.Tuple) or function_name(right) == "c":
            items = getattr(right, "elts", None) or getattr(right, "args", [])
        if not items:
            raise InputError("%in% needs values, as in I(x %in% c(1, 2))")
        tests = []
        for item in items:
            if function_name(item) != "seq":
                tests.append(self._compare(left, ast.Eq(), item))
            elif self.factor_name(left):
                tests += [self._compare(left, ast.Eq(), ast.Constant(v)) for v in literal(item)]
            else:  # x is in a range of whole numbers if rounding it into the range leaves it alone
                x, values = self.program(left), literal(item)
                tests.append(
                    [*x, *x, "floor", float(min(values)), float(max(values)), "clip", "=="]
                )
        return _join(tests, "or")

    def _as_level_of(self, name: str, other: ast.expr) -> Program:
        """The steps that follow a factor's column, to leave it and `other` on one scale."""
        levels = self.variables.levels[name]
        if second := self.factor_name(other):
            found = text.positions(self.variables.levels[second], levels)
            if max(found) < 0:
                raise InputError(
                    f"{name!r} and {second!r} share no level: they have {listing(levels, 5)} and "
                    f"{listing(self.variables.levels[second], 5)}. Give them the same labels"
                )
            return [{"column": second}, found]
        if isinstance(other, ast.Name):
            if None in (numbers := [text.plain_number(level) for level in levels]):
                raise InputError(f"{name!r} is a factor, and cannot be compared with numbers")
            return [numbers, *self.program(other)]
        if isinstance(label := literal(other), list):
            raise InputError("== compares with one level. For several, write x %in% c(...)")
        # A declared level that has no rows equals no row. Any other is likely to be a slip.
        if (
            max(
                text.positions([label], known)[0]
                for known in (levels, self.variables.declared[name])
            )
            < 0
        ):
            raise unknown("level", label, levels)
        return [float(text.positions([label], levels)[0])]


def _options(name: str, call: ast.Call) -> dict[str, Any]:
    """The values of a function's arguments after the first, by position or by name."""
    defaults = _OPTIONS.get(name, {"na_rm": True})
    by_position = [key for key in defaults if key != "na_rm"]
    given = dict(zip(by_position, call.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if not 1 <= len(call.args) <= len(by_position) + 1 or not given.keys() <= defaults.keys():
        then = f", then {listing(by_position)}" if by_position else ""
        raise InputError(f"{name}() takes one variable{then}")
    values = {key: literal(value) for key, value in given.items()}
    if not all(map(arithmetic.is_real, values.values())):
        raise InputError(f"{name}() takes one number for each of {listing(values)}")
    return defaults | values


def _without_c(node: ast.expr) -> ast.expr:
    """x for C(x), which in a comparison means the same."""
    is_plain = isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords
    return node.args[0] if is_plain and function_name(node) == "C" else node  # type: ignore[attr-defined]


def find_level(label: Any, levels: list[Any]) -> int:
    """The position of a level that a formula names."""
    position = -1 if isinstance(label, list) else text.positions([label], levels)[0]
    if position < 0:
        raise unknown("level", label, levels)
    return position


def _join(operands: list[Program], step: str) -> Program:
    return [*operands[0], *(item for operand in operands[1:] for item in (*operand, step))]
