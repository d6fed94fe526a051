"""Arithmetic on columns, stored as plain data.

A formula's text is never evaluated, and is not what a saved model holds. Each expression becomes a
flat postfix program: `log(age + 1)` is `[{"column": "age"}, 1.0, "+", "log"]`. A step can only name
an entry of the table below, and works on floats, so `9**9**9` overflows at once instead of hanging.
A factor's value is the position of its level, and a step that is a list gives a number for each.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.inputs.tables import as_typed, where

Program = list[Any]
MOST_STEPS = 500


def _round(x: np.ndarray, digits: np.ndarray) -> np.ndarray:
    """Round as R does: to the nearer of the two doubles, or the even one if they are as near.

    NumPy rounds 0.15 to 0.2, although the double 0.15 lies below the half.
    """
    scale = 10.0**digits
    lower = np.floor(np.abs(x) * scale)
    down, up = np.abs(x) - lower / scale, (lower + 1) / scale - np.abs(x)
    return np.sign(x) * (lower + ((up < down) | ((up == down) & (lower % 2 == 1)))) / scale


FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "I": (1, np.positive),
    "above": (2, lambda x, knot: np.maximum(x - knot, 0)),
    "below": (2, lambda x, knot: np.maximum(knot - x, 0)),
    "log": (1, np.log),
    "log2": (1, np.log2),
    "log10": (1, np.log10),
    "log1p": (1, np.log1p),
    "exp": (1, np.exp),
    "sqrt": (1, np.sqrt),
    "abs": (1, np.abs),
    "floor": (1, np.floor),
    "ceil": (1, np.ceil),
    "trunc": (1, np.trunc),
    "round": (2, _round),
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "minimum": (2, np.minimum),
    "maximum": (2, np.maximum),
    "clip": (3, np.clip),
    "ifelse": (3, np.where),
}
STEPS: dict[str, tuple[int, Callable[..., Any]]] = FUNCTIONS | {
    "+": (2, np.add),
    "-": (2, np.subtract),
    "*": (2, np.multiply),
    "/": (2, np.divide),
    "//": (2, np.floor_divide),
    "%": (2, np.mod),
    "**": (2, np.power),
    "<": (2, np.less),
    "<=": (2, np.less_equal),
    ">": (2, np.greater),
    ">=": (2, np.greater_equal),
    "==": (2, np.equal),
    "!=": (2, np.not_equal),
    "and": (2, np.logical_and),
    "or": (2, np.logical_or),
    "not": (1, np.logical_not),
}


def run(
    program: Program,
    variables: Mapping[str, np.ndarray],
    label: str,
    decimals: bool = True,
    levels: Sequence[float] = (),
) -> np.ndarray:
    """The value of a valid program: (n,) float64, or a scalar if it reads no column.

    Args:
        label: The term, for messages.
        decimals: Whether to read single-precision numbers `as_typed`.
        levels: Numbers that the result will be compared with.
    """
    stack: list[np.ndarray] = []
    for step in program:
        if isinstance(step, dict):
            x = variables[step["column"]]
            stack.append(as_typed(x, [*filter(is_real, program), *levels]) if decimals else x)
        elif isinstance(step, list):
            stack[-1] = np.array(step, np.float64).take(stack[-1].astype(np.intp), mode="clip")
        elif isinstance(step, str):
            arity, function = STEPS[step]
            with np.errstate(all="ignore"):
                value = np.asarray(function(*stack[-arity:]), np.float64)
            # Checked at each step, because a comparison would turn NaN into a plausible 0.
            check_finite(value, label)
            stack[-arity:] = [value]
        else:
            stack.append(np.asarray(step, np.float64))
    return stack[0]


def check_finite(values: np.ndarray, label: str) -> None:
    """Refuse (n,) or (n, k) values that a formula could not compute."""
    bad = ~np.isfinite(values)
    if bad.any():
        rows = f" in {where(bad.reshape(len(bad), -1).any(axis=1))}" if bad.ndim else ""
        raise InputError(
            f"The term {label!r} is infinite or undefined{rows}, as the log of 0 or a division "
            "by 0 would be. Change the term (log1p allows 0), or correct those values."
        )


def columns_of(program: Program) -> list[str]:
    return [step["column"] for step in program if isinstance(step, dict)]


def is_real(value: object) -> bool:
    """Whether a value from JSON is a number that a float holds."""
    return isinstance(value, int | float) and abs(value) <= sys.float_info.max


def is_valid(program: object) -> bool:
    """Whether this is a short program of known steps that reads a column and leaves one value."""
    if not isinstance(program, list) or len(program) > MOST_STEPS:
        return False
    depth = 0
    for step in program:
        if isinstance(step, str):
            if step not in STEPS or depth < STEPS[step][0]:
                return False
            depth -= STEPS[step][0]
        elif isinstance(step, list):
            if not (depth and step and all(map(is_real, step))):
                return False
            depth -= 1
        elif isinstance(step, dict):
            if list(step) != ["column"] or not isinstance(step["column"], str):
                return False
        elif not is_real(step):
            return False
        depth += 1
    return depth == 1 and bool(columns_of(program))
