"""Translate the arithmetic in a formula into a program. Syntax not listed here is refused."""

import ast
from typing import Any

import numpy as np

from jaxpsh.errors import InputError, unknown
from jaxpsh.inputs.formulas import arithmetic
from jaxpsh.inputs.formulas.arithmetic import Program
from jaxpsh.inputs.formulas.parsing import SYNONYMS, Formula, unknown_function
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


def function_name(node: ast.AST) -> str | None:
    """What a call calls, as text to look up. Nothing is imported or resolved."""
    if not isinstance(node, ast.Call):
        return None
    name = ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")
    return SYNONYMS.get(name, name)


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
            return [literal(item) for item in items]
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
        if not arithmetic.is_valid(program):
            raise InputError(f"it must use a column, in at most {arithmetic.MOST_STEPS} steps")
        return arithmetic.run(program, self.variables.values, self.formula.readable(node))

    def program(self, node: ast.expr) -> Program:
        match node:
            case ast.Name(id=placeholder) if placeholder in self.formula.columns:
                if name := self.factor_name(node):
                    raise InputError(
                        f"{name!r} is a factor, not a number. Compare it with a level, as in "
                        f"I(x == {self.variables.levels[name][0]!r}), or convert it"
                    )
                return [{"column": self.formula.columns[placeholder]}]
            case ast.Constant(value=int() | float() as value) if arithmetic.is_real(value):
                return [float(value)]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return [0.0, *self.program(operand), "-" if isinstance(sign, ast.USub) else "+"]
            case ast.UnaryOp(_, operand):
                return [*self.program(operand), "not"]
            case ast.BinOp(op=ast.BitXor()):
                raise InputError("^ is not a power here. Write x**2")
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
        if name not in (*arithmetic.FUNCTIONS, "center", "scale"):
            choices = [*_EXPANDING, *arithmetic.FUNCTIONS, "center", "scale", "offset"]
            raise unknown_function(self.formula.readable(name), choices)
        arity = arithmetic.FUNCTIONS[name][0] if name in arithmetic.FUNCTIONS else 1
        if node.keywords or len(node.args) != arity:
            raise InputError(f"{name}() takes {arity} argument{'s' * (arity > 1)}, without names")
        steps = [step for argument in node.args for step in self.program(argument)]
        if name in arithmetic.FUNCTIONS:
            return [*steps, name]
        # The training rows' mean and deviation become constants, so new rows reuse them.
        x = self.variables.multiplicity.of_patients(self.evaluate(steps, node.args[0]))
        spread = float(x.std(ddof=1)) if name == "scale" and x.min() < x.max() else 1.0
        return [*steps, float(x.mean()), "-", spread, "/"]

    def _compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Program:
        if any(
            isinstance(getattr(side, "op", 0), ast.BitAnd | ast.BitOr) for side in (left, right)
        ):
            raise InputError("& and | bind tighter than comparisons. Write (a > 1) & (b == 2)")
        if isinstance(operator, ast.In | ast.NotIn):
            if isinstance(right, ast.Call) and function_name(right) == "c":
                right = ast.List(right.args)
            if not isinstance(right, ast.List | ast.Tuple) or not right.elts:
                raise InputError("'in' needs a list, as in I(x in [1, 2])")
            either = _join([self._compare(left, ast.Eq(), item) for item in right.elts], "or")
            return either if isinstance(operator, ast.In) else [*either, "not"]
        if type(operator) not in _COMPARISONS:
            raise InputError("'is' is not allowed. Write ==")
        step = _COMPARISONS[type(operator)]
        if step in ("==", "!="):
            for column, level in ((left, right), (right, left)):
                if (name := self.factor_name(column)) and not isinstance(level, ast.Name):
                    code = find_level(literal(level), self.variables.levels[name])
                    return [{"column": name}, float(code), step]
        return [*self.program(left), *self.program(right), step]


def find_level(label: Any, levels: list[Any]) -> int:
    position = -1 if isinstance(label, list) else text.positions([label], levels)[0]
    if position < 0:
        raise unknown("level", label, levels)
    return position


def _join(operands: list[Program], step: str) -> Program:
    return [*operands[0], *(item for operand in operands[1:] for item in (*operand, step))]
