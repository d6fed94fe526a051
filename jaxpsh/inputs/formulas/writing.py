"""Write a linear predictor out, as a sum that needs no spline routine and no design matrix."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.inputs.formulas import arithmetic, bases
from jaxpsh.inputs.formulas.arithmetic import Program
from jaxpsh.inputs.tables import Label

# How tightly each operator binds in Python. Names, numbers and calls bind tightest.
_BINDING = {"or": 1, "and": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, "//": 6, "%": 6, "**": 8}
_COMPARISON, _NEGATIVE, _ATOM = 4, 7, 9
_TEMPLATES = {
    "abs": "abs({})",
    "minimum": "min({}, {})",
    "maximum": "max({}, {})",
    "clip": "min(max({}, {}), {})",
    "ifelse": "({1} if {0} else {2})",
    "round": "rounded({}, {})",
}


class Summand(NamedTuple):
    """A coefficient times the value of a program. An empty program is 1.

    Attributes:
        size: How large the powers in it get. Large summands cancel, and so need more digits.
    """

    coef: float
    program: Program
    size: float = 1.0


def summands(block: Any, coef: np.ndarray) -> Iterator[Summand]:
    """The sum that equals a block's design columns times their `coef`."""
    if isinstance(block, str):
        yield Summand(float(coef[0]), [{"column": block}])
        return
    factors, matrices = zip(*map(_simple_basis, block), strict=True)
    weights = coef.reshape([bases.width(part) for part in block])
    for matrix in matrices:  # Each turn replaces the first axis, and moves it to the end.
        weights = np.tensordot(weights, matrix, (0, 1))
    for weight, chosen in zip(weights.ravel().tolist(), itertools.product(*factors), strict=True):
        if weight:
            programs = [factor.program for factor in chosen if factor.program] or [[]]
            product = functools.reduce(lambda a, b: [*a, *b, "*"], programs)
            yield Summand(weight, product, math.prod(factor.size for factor in chosen))


def _simple_basis(part: bases.Part) -> tuple[list[Summand], np.ndarray]:
    """k simple functions, and the (k, width) matrix that makes a part's columns from them."""
    x, width = part["program"], bases.width(part)
    if part["kind"] == "value":
        programs = [x]
    elif part["kind"] == "levels":
        # A factor of one level has one column, of zeros.
        programs = [[*x, level, "=="] for level in part["values"][part["reference"] :]] or [[0.0]]
    elif part["kind"] == "powers":
        programs = [_power(x, k + 1) for k in range(width)]
    else:
        return _truncated_powers(part)
    return [Summand(1.0, program) for program in programs], np.eye(width)


def _truncated_powers(part: bases.Part) -> tuple[list[Summand], np.ndarray]:
    """A spline or polynomial in the form that papers print: powers, and max(x − knot, 0)³.

    Both forms span the same functions, so least squares on enough points finds the matrix exactly.
    """
    if part["kind"] == "poly":
        origin, reach = part["alpha"][0], 3 * math.sqrt(part["norms"][1] / part["norms"][0])
        degree = powers = len(part["alpha"])
        knots, edges = [], [origin - reach, origin + reach]
    elif part["kind"] == "bs":
        degree = powers = part["degree"]
        origin, knots, edges = part["knots"][0], part["knots"][1:-1], part["knots"]
    else:  # A natural spline has a straight piece beyond each end.
        degree, powers, knots = 3, 1, part["knots"]
        origin, reach = knots[0], (knots[-1] - knots[0]) / 4
        edges = [knots[0] - reach, *knots, knots[-1] + reach]

    def programs(x: Program) -> list[Program]:
        polynomial = [_power([*x, origin, "-"], k + 1) for k in range(powers)]
        return [[], *polynomial, *(_power([*x, knot, "above"], degree) for knot in knots)]

    points = np.linspace(edges[:-1], edges[1:], 2 * degree + 2).ravel()
    values = (
        arithmetic.run(program, {"x": points}, part["label"], decimals=False)
        for program in programs([{"column": "x"}])[1:]
    )
    simple, columns = np.column_stack([np.ones(len(points)), *values]), bases.basis(part, points)
    sizes, scale = np.abs(simple).max(axis=0), np.abs(columns).max(axis=0)
    matrix = np.linalg.lstsq(simple / sizes, columns)[0]
    matrix[np.abs(matrix) < 1e-12 * scale] = 0
    if (np.abs(simple / sizes @ matrix - columns) > 1e-8 * scale).any():
        raise InputError(
            f"The term {part['label']!r} cannot be written out accurately, since its powers would "
            "cancel. Fit it with fewer knots or a lower degree."
        )
    functions = zip(programs(part["program"]), sizes.tolist(), strict=True)
    return [Summand(1.0, *function) for function in functions], matrix / sizes[:, None]


def _power(x: Program, exponent: int) -> Program:
    return x if exponent == 1 else [*x, float(exponent), "**"]


class Notation(NamedTuple):
    """How to write the names and numbers in an expression: for a reader, or as code.

    Attributes:
        module: What comes before a function such as `log`. Only code has one.
    """

    column: Callable[[str], str]
    number: Callable[[float], str]
    label: Callable[[Label], str]
    module: str = ""


class _Written(NamedTuple):
    """An expression. `levels` is a factor's, and `value` is a constant's."""

    text: str
    binding: int = _ATOM
    levels: Sequence[Label] = ()
    value: float | None = None

    def within(self, binding: int) -> str:
        """The text, in brackets unless it binds at least so tightly."""
        return self.text if self.binding >= binding else f"({self.text})"


def as_factor(program: Program, levels: Mapping[str, Sequence[Label]], notation: Notation) -> str:
    """A valid program as a Python expression, bracketed so that it can follow `coefficient * `."""
    stack: list[_Written] = []
    for step in program:
        if isinstance(step, dict):
            name = step["column"]
            stack.append(_Written(notation.column(name), levels=levels.get(name, ())))
        elif isinstance(step, list):
            # A reader sees `sex == donor_sex`. Code needs the table, as 7 may be "7" in the other.
            if notation.module:
                other = stack[-2].levels if len(stack) > 1 else ()
                pairs = zip(stack[-1].levels, step, strict=False)
                table = (f"{notation.label(k)}: {_level(v, other, notation)}" for k, v in pairs)
                stack[-1] = _Written(f"{{{', '.join(table)}}}[{stack[-1].text}]")
        elif isinstance(step, str):
            arity = arithmetic.STEPS[step][0]
            stack[-arity:] = [_apply(step, stack[-arity:], notation)]
        else:
            stack.append(_constant(step, notation))
    return stack[0].within(_BINDING["*"])


def _constant(value: float, notation: Notation) -> _Written:
    return _Written(notation.number(float(value)), _NEGATIVE if value < 0 else _ATOM, value=value)


def _level(code: float, levels: Sequence[Label], notation: Notation) -> str:
    """The label at a position, or None for −1. Without `levels`, the number itself."""
    if not levels:
        return notation.number(float(code))
    return notation.label(levels[int(code)]) if code in range(len(levels)) else "None"


def _apply(step: str, operands: list[_Written], notation: Notation) -> _Written:
    first, last = operands[0], operands[-1]
    if step == "I":
        return first
    if step in ("above", "below"):
        difference = _apply("-", operands if step == "above" else operands[::-1], notation)
        return _Written(f"max({difference.text}, 0)")
    if step in arithmetic.FUNCTIONS:
        template = _TEMPLATES.get(step, f"{notation.module}{step}({{}})")
        return _Written(template.format(*(operand.text for operand in operands)))
    binding = _BINDING.get(step, _COMPARISON)
    if step == "not":
        return _Written(f"not {first.within(binding)}", binding)
    if step in ("and", "or"):  # Python would give one of two numbers, and not 0 or 1.
        truths = (o.within(binding) + " != 0" * (o.binding > _COMPARISON) for o in operands)
        return _Written(f" {step} ".join(truths), binding)
    if first.levels and last.value is not None:
        last = _Written(_level(last.value, first.levels, notation))
    elif step == "-" and last.value is not None and last.value <= 0:
        return (
            _apply("+", [first, _constant(-last.value, notation)], notation)
            if last.value
            else first
        )
    left = first.within(binding + (step == "**" or binding == _COMPARISON))
    text = f"{left} {step} {last.within(binding + 1)}"
    # Unlike a product or a quotient, these would change if a coefficient were put before them.
    return _Written(f"({text})") if step in ("//", "%") else _Written(text, binding)
