"""What a fit's design columns are made of, for a reader: variables, levels and curves."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxpsh.inputs import Schema
from jaxpsh.inputs.formulas import needed_columns, width
from jaxpsh.inputs.tables import Label, as_label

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


def encoding_of(schema: Schema) -> Mapping[str, Any]:
    """The schema's encoding. An array's columns are each a numeric variable."""
    return schema.encoding or {"blocks": list(schema.names), "levels": {}, "durations": []}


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
