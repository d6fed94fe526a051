"""The lines of a report or a forest plot: which hazard ratios there are, and what to call them."""

import math
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, unknown
from jaxpsh.inputs.tables import Label
from jaxpsh.results.record import FitRecord
from jaxpsh.results.tables.sheets import INDENT
from jaxpsh.results.tables.terms import Block, Part, design_blocks, with_polynomials


class Line(NamedTuple):
    """One level of a factor, one number, or one curve.

    Attributes:
        columns: The positions of its coefficients; none for a reference level.
        siblings: Those of all the lines of its variable.
        level: None unless the variable is a factor, or a product with one.
        is_curve: Whether it is a spline or a polynomial, which has a test and no single ratio.
        by_curve: Whether its ratio changes along a curve in another variable.
        is_main: Whether it is neither an interaction nor a time effect.
        scale, unit: The ratio is for a change of this much, as in 10 and "per 10 years".
        where, when: In a model with interactions or time effects, where the ratio holds.
    """

    variable: str
    columns: tuple[int, ...]
    siblings: tuple[int, ...]
    level: str | None = None
    is_curve: bool = False
    by_curve: bool = False
    is_main: bool = False
    scale: float = 1.0
    unit: str = ""
    where: tuple[str, ...] = ()
    when: tuple[str, ...] = ()


def lines_of(
    fit: FitRecord,
    in_model: np.ndarray,
    shown: np.ndarray,
    labels: Any,
    per: Any,
    indicators: Container[int] = (),
) -> list[Line]:
    """The lines of the `shown` coefficients, in the order of the formula.

    Args:
        in_model, shown: (d,) masks.
        labels, per: As the user gave them.
        indicators: Design columns of zeros and ones, to show as factors.
    """
    blocks = with_polynomials(design_blocks(fit.schema), in_model.tolist())
    units = _read_units(per, blocks)
    products = [b for b in blocks if len(b.parts) > 1 and in_model[b.columns].any()]
    blocks = [_as_factor(b, units) if b.columns[0] in indicators else b for b in blocks]
    names = _Names(fit, blocks, labels)
    lines: dict[object, Line] = {}
    for block in blocks:
        for line in _lines(fit, block, _partners(block, products), in_model, names, units):
            if shown[list(line.columns or line.siblings)].any():
                # The columns of a spline, or the terms of a polynomial, make one line.
                key = (line.variable, *block.variables) if line.is_curve else len(lines)
                if key in lines:
                    columns = lines[key].columns + line.columns
                    line = line._replace(columns=columns, siblings=columns, when=())
                lines[key] = line
    return list(lines.values())


def captioned(lines: Sequence[Line]) -> list[tuple[str, Line | None]]:
    """Each line with its caption. A factor's levels stand under a heading, which has no line."""
    rows: list[tuple[str, Line | None]] = []
    for k, line in enumerate(lines):
        name = line.variable + (f", {line.unit}" if line.unit else "")
        if line.level is None:
            rows.append((name + _at(line.where + line.when), line))
            continue
        if k == 0 or lines[k - 1].siblings != line.siblings:
            rows.append((name + _at(line.where), None))
        rows.append((INDENT + line.level + _at(line.when), line))
    return rows


def _at(conditions: Sequence[str]) -> str:
    return f" at {', '.join(conditions)}" if conditions else ""


class _Names:
    """What to call each piece of a term: the user's label, or else its own name."""

    def __init__(self, fit: FitRecord, blocks: list[Block], labels: Any) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise InputError(f"labels must be a dict such as {{'age': 'Age'}}, not {labels!r:.60}.")
        self.given = {str(key): str(label) for key, label in (labels or {}).items()}
        known = dict.fromkeys([*fit.schema.terms, *fit.names])
        for part in (part for block in blocks for part in block.parts):
            levels = [str(level) for level in (part.reference, *part.levels) if level is not None]
            # Any number may be an indicator. Only a report has the rows to tell.
            levels = levels or ["0", "1"]
            columns = [f"{part.name}[{level}]" for level in levels]
            known |= dict.fromkeys([part.name, *part.variables, *levels, *columns])
        if strange := [key for key in self.given if key not in known]:
            raise unknown("name in labels", strange[0], known)

    def of(self, name: str, default: str | None = None) -> str:
        return self.given.get(name, name if default is None else default)

    def of_level(self, part: Part, level: Label | None) -> str:
        return self.of(f"{part.name}[{level}]", self.of(str(level)))

    def of_part(self, part: Part) -> str:
        return self.of(part.name, self.of(part.variables[0]) if part.is_bare else None)


def _read_units(per: Any, blocks: list[Block]) -> dict[str, tuple[float, str]]:
    """For each number that `per` names: the size of the change, and that change in words."""
    if per is not None and not isinstance(per, Mapping):
        raise InputError(f"per must be a dict such as {{'age': 10}}, not {per!r:.60}.")
    parts = [part for block in blocks for part in block.parts]
    numbers = dict.fromkeys(part.name for part in parts if not (part.is_factor or part.is_curve))
    units = {}
    for key, value in (per or {}).items():
        if (name := str(key)) not in numbers:
            if uses := [part.name for part in parts if name in (part.name, *part.variables)]:
                way_out = f"Name {uses[0]!r}" if uses[0] in numbers else "Leave it out of per="
                raise InputError(
                    f"{name!r} has no one ratio per unit, since the model has it as a factor, a "
                    f"curve or inside a function. {way_out}, or see effect({name!r})."
                )
            raise unknown("name in per", key, numbers)
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        words = f"{float(value):g}" if is_number else str(value).strip()
        start = re.match(r"-?\d*\.?\d+(?=$|[ %])(?! \d)", words)
        size = float(value if is_number else start[0] if start else 0)
        if size == 0 or not math.isfinite(size):
            raise InputError(
                f"per[{name!r}] must be a number other than 0, or text that starts with one and a "
                f"space, such as '10 years' or '1000 cells'; it is {value!r}."
            )
        units[name] = size, words
    return units


def _as_factor(block: Block, units: Container[str]) -> Block:
    part = block.parts[0]
    if len(block.parts) > 1 or part.is_factor or part.is_curve or part.name in units:
        return block
    return block._replace(parts=(part._replace(levels=(1,), reference=0),))


def _partners(block: Block, products: list[Block]) -> list[Part]:
    """What the block is multiplied by, in those of the model's `products` that contain it."""
    own = {part.name for part in block.parts}
    found = {
        part.name: part
        for other in products
        if own <= {part.name for part in other.parts}
        for part in other.parts
        if part.name not in own and (part.reference is not None or not part.is_factor)
    }
    return list(found.values())


def _lines(
    fit: FitRecord,
    block: Block,
    partners: list[Part],
    in_model: np.ndarray,
    names: _Names,
    units: Mapping[str, tuple[float, str]],
) -> Iterator[Line]:
    """A line for each of a block's own coefficients, and then for each of its time effects."""
    parts, term = block.parts, fit.schema.terms[block.columns[0]]
    sizes = [units[part.name] for part in parts if part.name in units]
    # A column's own ratio holds only where whatever multiplies it in other columns is 0.
    where = [
        f"{names.of_part(part)} = {names.of_level(part, part.reference) if part.is_factor else 0}"
        for part in partners
        if not part.is_curve
    ]
    whole = Line(
        variable=names.of(term, " × ".join(map(names.of_part, parts))),
        columns=(),
        siblings=tuple(block.columns),
        is_curve=block.is_curve,
        by_curve=any(part.is_curve for part in partners),
        is_main=len(parts) == 1,
        scale=math.prod(size for size, _ in sizes),
        unit="per " + " × ".join(words for _, words in sizes) if sizes else "",
        where=tuple(where),
    )
    if whole.is_main and parts[0].reference is not None:
        yield whole._replace(level=names.of_level(parts[0], parts[0].reference))

    over_time, own = _time_effects(fit, block), {}
    for j, levels in zip(block.columns, block.levels(), strict=True):
        named = [names.of_level(p, v) for p, v in zip(parts, levels, strict=True) if p.is_factor]
        level = " × ".join(named) if named and not block.is_curve else None
        if fit.names[j] in names.given and fit.names[j] != term and level is not None:
            level = names.of(fit.names[j])
        own[j] = whole._replace(columns=(j,), level=level)
        when = [f"{f} = 0" for f, found in over_time.items() if j in found and in_model[found[j]]]
        yield own[j]._replace(when=tuple(when))
    for function, found in over_time.items():
        name, siblings = f"{whole.variable} × {function}", tuple(found.values())
        for j, k in found.items():
            line = own[j]._replace(columns=(k,), siblings=siblings, is_main=False)
            yield line._replace(variable=names.of(fit.names[k], name))


def _time_effects(fit: FitRecord, block: Block) -> dict[str, dict[int, int]]:
    """For each function of time: the block's columns that it multiplies, and each product's."""
    found: dict[str, dict[int, int]] = {}
    columns = [] if fit.time_effects is None else fit.time_effects.columns.tolist()
    for k, j in enumerate(columns, len(fit.schema.names)):
        if j in block.columns:
            found.setdefault(fit.names[k].removeprefix(f"{fit.names[j]}:"), {})[j] = k
    return found
