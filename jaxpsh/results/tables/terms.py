"""What a fit's design columns are made of, for a reader: variables, levels and curves."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, unknown
from jaxpsh.inputs import Schema, columns_using
from jaxpsh.inputs.formulas import needed_columns, width
from jaxpsh.inputs.incomplete import encoding_of
from jaxpsh.inputs.tables import Label, as_label, text
from jaxpsh.results.record import FitRecord

GRID = 101
_ARITHMETIC = {"I", "+", "-", "*", "/", "**"}


class Part(NamedTuple):
    """One of the things that a term multiplies, such as `stage`, `log(wait)` or `ns(age, 3)`.

    Attributes:
        variables: The columns of the user's table that it reads.
        is_bare: Whether it takes one variable as it stands, and not an expression.
        is_curve: Whether its columns are the basis of a spline or a polynomial.
        levels: A factor's level for each of its columns; None for each column of anything else.
        reference: The level that has no column, if there is one.
        knots: Those of a spline, with the ends of its range.
        is_arithmetic: Whether it is made from one number by sums, products and powers alone.
    """

    name: str
    variables: tuple[str, ...]
    is_bare: bool = True
    is_curve: bool = False
    levels: tuple[Label | None, ...] = (None,)
    reference: Label | None = None
    knots: tuple[float, ...] = ()
    is_arithmetic: bool = True

    @property
    def is_factor(self) -> bool:
        return self.levels[0] is not None


class Block(NamedTuple):
    """Design columns that are every product of one column from each part."""

    columns: range
    parts: tuple[Part, ...]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.variables))

    @property
    def is_curve(self) -> bool:
        return any(part.is_curve for part in self.parts)

    def levels(self) -> Iterator[tuple[Label | None, ...]]:
        """For each column in turn, the level of each part."""
        return itertools.product(*(part.levels for part in self.parts))


def design_blocks(schema: Schema) -> list[Block]:
    """The design, from its first column to its last."""
    encoding, blocks, start = encoding_of(schema), [], 0
    for block in encoding["blocks"]:
        if isinstance(block, str):
            parts: tuple[Part, ...] = (Part(block, (block,)),)
        else:
            parts = tuple(_part(part, encoding["levels"]) for part in block)
        blocks.append(Block(range(start, start := start + width(block)), parts))
    return blocks


def with_polynomials(blocks: list[Block], in_model: Sequence[bool]) -> list[Block]:
    """The blocks, with the terms of a polynomial such as `age + I(age**2)` marked as a curve.

    Args:
        in_model: For each design column, whether it has a coefficient.
    """
    terms = Counter(
        block.variables[0]
        for block in blocks
        if len(block.parts) == 1 and block.parts[0].is_arithmetic and in_model[block.columns[0]]
    )

    def marked(part: Part) -> Part:
        is_power = part.is_arithmetic and terms[part.variables[0]] > 1
        return part._replace(is_bare=True, is_curve=True) if is_power else part

    return [block._replace(parts=tuple(map(marked, block.parts))) for block in blocks]


def _part(stored: Mapping[str, Any], known: Mapping[str, list[Label]]) -> Part:
    variables = tuple(needed_columns({"blocks": [[stored]]}))
    is_curve = stored["kind"] not in ("value", "levels")
    steps = {step for step in stored["program"] if isinstance(step, str)}
    arithmetic = stored["kind"] == "value" and len(variables) == 1 and steps <= _ARITHMETIC
    is_bare = len(stored["program"]) == 1
    part = Part(stored["label"], variables, is_bare, is_curve, is_arithmetic=arithmetic)
    if stored["kind"] != "levels" or len(stored["values"]) < 2:
        return part._replace(levels=(None,) * width([stored]), knots=tuple(stored.get("knots", ())))
    # The values of a text column's levels are their positions; those of C(number) are themselves.
    labels = dict(enumerate(known.get(variables[0], ()) if part.is_bare else ()))
    levels = tuple(labels.get(value, as_label(value)) for value in stored["values"])
    if stored["reference"]:
        return part._replace(levels=levels[1:], reference=levels[0])
    return part._replace(levels=levels)


class Variable(NamedTuple):
    """A column of the user's table, as the model knows it.

    Attributes:
        levels: Those of a factor, the reference first, or the two values of an indicator.
        extent: The least, middle and greatest value of a number, if the fit recorded them.
        is_linear: Whether each step of one unit has the same effect.
    """

    name: str
    levels: list[Label]
    extent: list[float] | None
    is_linear: bool

    def typical(self) -> Any:
        """The reference level or the middle; None if neither is known."""
        return self.levels[0] if self.levels else self.extent[1] if self.extent else None

    def spanning(self) -> np.ndarray:
        """Every level, or a grid over the range."""
        if self.levels:
            return np.array(self.levels, object)
        if self.extent is None:
            raise InputError(
                f"This fit does not hold the range of {self.name!r}. Pass values=, such as [0, 1] "
                "for the ratio per unit."
            )
        return np.unique(np.linspace(self.extent[0], self.extent[2], GRID))


def find_variable(fit: FitRecord, blocks: list[Block], name: object) -> Variable:
    """The variable of that name, or an error that says what to name instead."""
    known = list(dict.fromkeys(each for block in blocks for each in block.variables))
    matches = [each for each in known if text.canonical(each) == text.canonical(str(name))]
    if not matches:
        labels = zip(fit.schema.names, fit.schema.terms, strict=True)
        columns = {j for j, pair in enumerate(labels) if str(name) in pair}
        if block := next((b for b in blocks if columns.intersection(b.columns)), None):
            raise InputError(
                f"{name!r} is made from {listing(block.variables)}. Name a column of the data."
            )
        raise unknown("variable", name, known)
    name = matches[0]
    parts = [part for block in blocks for part in block.parts if name in part.variables]
    levels = encoding_of(fit.schema)["levels"].get(name, [])
    if factors := [part for part in parts if part.is_bare and part.is_factor]:
        levels = [v for v in (factors[0].reference, *factors[0].levels) if v is not None]
    is_linear = not levels and all(part.is_bare and not part.is_curve for part in parts)
    extent = (fit.ranges or {}).get(name)
    knots = next((part.knots for part in parts if part.is_bare and part.knots), None)
    if extent is None and knots is not None:  # a file of format 1 holds no ranges
        extent = [knots[0], float(np.median(knots)), knots[-1]]
    if not levels and extent and extent[0] == extent[1] < extent[2]:
        levels = [as_label(extent[0]), as_label(extent[2])]
    return Variable(name, list(levels), extent, is_linear)


def coefficients_named(fit: FitRecord, terms: str | Iterable[str]) -> np.ndarray:
    """Which coefficients the names stand for. A group named after a column is meant whole."""
    groups = [fit.recipe.group_names[group] for group in fit.recipe.groups]
    meanings: dict[str, list[int]] = {}
    for labels in (fit.names, groups, fit.schema.terms):
        for j, label in enumerate(labels):
            meanings.setdefault(label, []).append(j)
    wanted = np.zeros(len(fit.names), bool)
    for term in [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else terms:
        if not (columns := meanings.get(term) or columns_using(fit.schema, term)):
            raise unknown("term", term, dict.fromkeys([*fit.schema.terms, *meanings]))
        wanted[columns] = True
    return wanted
