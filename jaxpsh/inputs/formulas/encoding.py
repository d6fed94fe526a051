"""Learn how columns become a design matrix, and apply what was learnt.

An encoding is plain data, and the training rows go through it just as new rows do:

    "blocks": in order, a numeric column's name, or a list of parts whose columns are multiplied
    "levels": the labels of each column that is a factor
    "durations": the columns that were durations, and so are in days
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing
from jaxpsh.inputs.formulas import arithmetic, bases
from jaxpsh.inputs.formulas.factors import Factor, column_factor, declared_factors, learn_factor
from jaxpsh.inputs.formulas.parsing import Formula
from jaxpsh.inputs.formulas.terms import blocks_of
from jaxpsh.inputs.formulas.variables import Multiplicity, classify, refuse_identifiers
from jaxpsh.inputs.tables import Covariates, Matrix, SparseMatrix, join_columns, text

Encoding = Mapping[str, Any]
# A numeric column's name, or factors to multiply, each with whether it drops its reference level.
_Block = str | list[tuple[Factor, bool]]


class DesignMatrix(NamedTuple):
    """An (n, d) matrix, the name and term of each column, and how to make it again."""

    X: Matrix
    names: Sequence[str]
    terms: Sequence[str]
    encoding: Encoding | None


def learn(
    covariates: Covariates,
    columns: Sequence[str],
    formula: Formula | None = None,
    multiplicity: Multiplicity | None = None,
    screen: bool = True,
) -> DesignMatrix:
    """Encode complete training rows: by the formula, or else `columns` in order."""
    variables = classify(
        covariates, declared_factors(formula) if formula else (), multiplicity or Multiplicity()
    )
    if screen:
        refuse_identifiers(variables, [c for c in columns if not formula or c not in formula.named])
    planned: list[_Block]
    if formula is None:
        levels = variables.levels
        planned = [[(column_factor(c, variables), True)] if c in levels else c for c in columns]
        owners = list(columns)
    else:
        covariates.check_size(len(formula.terms))
        sources = dict.fromkeys(source for term in formula.terms for source in term)
        planned, owners = _plan(formula, {s: learn_factor(s, formula, variables) for s in sources})

    scoped = [b if isinstance(b, str) else [f.scoped(drop) for f, drop in b] for b in planned]
    blocks = [b if isinstance(b, str) else [part for part, _ in b] for b in scoped]
    covariates.check_size(sum(map(width, blocks)))
    names, terms = [], []
    for block, term in zip(scoped, owners, strict=True):
        each = [[block]] if isinstance(block, str) else [labels for _, labels in block]
        for combination in itertools.product(*each):
            names.append(":".join(combination))
            terms.append(term)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"More than one design column would be named {listing(repeated)}. "
            "Rename the column, or remove the repeated term from the formula."
        )
    durations = [name for name, c in covariates.others.items() if c.kind == "duration"]
    encoding = {"blocks": blocks, "levels": dict(variables.levels), "durations": durations}
    return DesignMatrix(_assemble(blocks, variables.values, covariates), names, terms, encoding)


def _plan(formula: Formula, factors: dict[str, Factor]) -> tuple[list[_Block], list[str]]:
    """The formula's blocks, and the term that each belongs to."""
    # C(stage) is labelled "stage" unless that would merge it with another term.
    uses = Counter(factor.part["label"] for factor in factors.values())
    for source, factor in factors.items():
        if uses[factor.part["label"]] > 1:
            factors[source] = factor._replace(
                part=factor.part | {"label": formula.readable(source)}
            )
    categorical = frozenset(source for source, factor in factors.items() if factor.levels)
    blocks: list[_Block] = []
    owners = []
    for term, scope in zip(formula.terms, blocks_of(formula.terms, categorical), strict=True):
        plain = len(term) == 1 and term[0] in formula.columns and term[0] not in categorical
        for block in scope:
            chosen = [(factors[source], block[source]) for source in term if source in block]
            blocks.append(formula.columns[term[0]] if plain else chosen)
            owners.append(":".join(factors[source].part["label"] for source in term))
    return blocks, owners


def width(block: Any) -> int:
    """How many design columns a block gives."""
    return 1 if isinstance(block, str) else math.prod(map(bases.width, block))


def needed_columns(encoding: Encoding) -> list[str]:
    """The columns of the user's table that an encoding reads."""
    names = []
    for block in encoding["blocks"]:
        if isinstance(block, str):
            names.append(block)
        else:
            names += [name for part in block for name in arithmetic.columns_of(part["program"])]
    return list(dict.fromkeys(names))


def inner_variables(encoding: Encoding) -> list[str]:
    """The numeric columns that an encoding reads but that are no design column, as in log(age)."""
    plain = {block for block in encoding["blocks"] if isinstance(block, str)}
    plain |= encoding["levels"].keys()
    return [name for name in needed_columns(encoding) if name not in plain]


def encode(encoding: Encoding, covariates: Covariates) -> Matrix:
    """The (n, d) design of complete rows, under a valid encoding."""
    covariates.check_size(sum(map(width, encoding["blocks"])))
    covariates.check_finite()
    values = covariates.by_name()
    for name, column in covariates.others.items():
        if (known := encoding["levels"].get(name)) is not None:
            codes, labels = column.used()
            found = text.positions(labels, known)
            if unseen := [label for label, j in zip(labels, found, strict=True) if j < 0]:
                raise bases.unseen_levels(name, unseen, known)
            values[name] = np.array(found, np.float64)[codes]
        elif column.kind == "duration" and name not in encoding["durations"]:
            raise InputError(
                f"{name!r} is a duration, but the model was fitted on plain numbers. "
                "Give it as numbers in the same unit."
            )
        else:
            values[name] = column.numbers()
    return _assemble(encoding["blocks"], values, covariates)


def _assemble(blocks: list[Any], values: Mapping[str, np.ndarray], source: Covariates) -> Matrix:
    if blocks == list(source.names):
        return source.block
    if isinstance(source.block, SparseMatrix):
        return join_columns(_sparse_parts(blocks, values, source.block.stored, source.names))
    rows, start = len(source.block), 0
    X = np.empty((rows, sum(map(width, blocks))), order="F")
    for block in blocks:
        columns = _columns(block, values)
        X[:, start : start + columns.shape[1]] = columns
        start += columns.shape[1]
    return X


def _sparse_parts(
    blocks: list[Any], values: Mapping[str, np.ndarray], stored: Any, names: Sequence[str]
) -> Iterator[Any]:
    """The design in pieces: runs of the `stored` columns, and each other block's as an array."""
    position = {name: j for j, name in enumerate(names)}
    for plain, run in itertools.groupby(blocks, lambda b: isinstance(b, str) and b in position):
        if plain:
            yield stored[:, [position[name] for name in run]]
        else:
            yield from (_columns(block, values) for block in run)


def _columns(block: Any, values: Mapping[str, np.ndarray]) -> np.ndarray:
    return values[block][:, None] if isinstance(block, str) else _product(block, values)


def _product(block: list[bases.Part], values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Every product of one column from each part, with the last part varying fastest."""
    columns = bases.expand(block[0], values)
    for part in block[1:]:
        with np.errstate(all="ignore"):
            pairs = columns[:, :, None] * bases.expand(part, values)[:, None, :]
        columns = pairs.reshape(len(pairs), pairs.shape[1] * pairs.shape[2])
    arithmetic.check_finite(columns, ":".join(part["label"] for part in block))
    return columns


def interactions(encoding: Mapping[str, Any] | None) -> list[tuple[list[int], list[int]]]:
    """For each interaction, from the highest order: its columns, and those of its margins.

    The margins of a:b:c are those of a, b, c, a:b, a:c and b:c that the formula has. For one that
    it lacks, other terms in the same variables stand in, as in `ns(age, df=3) + sex + age:sex`.
    """
    blocks = [] if encoding is None else encoding["blocks"]
    if all(isinstance(block, str) or len(block) == 1 for block in blocks):
        return []
    columns: dict[frozenset[str], list[int]] = {}
    reads: dict[str, tuple[str, ...]] = {}
    start = 0
    for block in blocks:
        own = _variables_by_factor(block)
        columns.setdefault(frozenset(own), []).extend(range(start, start + width(block)))
        reads |= own
        start += width(block)

    def variables(factors: Iterable[str]) -> tuple[tuple[str, ...], ...]:
        return tuple(sorted(reads[label] for label in factors))

    alike: dict[tuple[tuple[str, ...], ...], list[int]] = {}
    for factors, positions in columns.items():
        alike.setdefault(variables(factors), []).extend(positions)

    found = []
    for factors in sorted(columns, key=len, reverse=True):
        subsets = (
            frozenset(c) for k in range(1, len(factors)) for c in itertools.combinations(factors, k)
        )
        margins = {j for s in subsets for j in columns.get(s, alike.get(variables(s), []))}
        if margins:
            found.append((columns[factors], sorted(margins)))
    return found


def _variables_by_factor(block: Any) -> dict[str, tuple[str, ...]]:
    if isinstance(block, str):
        return {block: (block,)}
    return {
        part["label"]: tuple(sorted(set(arithmetic.columns_of(part["program"])))) for part in block
    }
