"""Learn how columns become a design matrix, and apply what was learnt.

An encoding is plain data, and the training rows go through it just as new rows do:

    "blocks": in order, a numeric column's name, or a list of parts whose columns are multiplied
    "levels": the labels of each column that is a factor
    "durations": the columns that were durations, and so are in days
    "decimals": True, for reading single-precision numbers as the decimals that were typed. Fits
        saved by 0.2.0 lack it, and keep the meaning that their comparisons had.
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
        coded = variables.levels
        planned = [[(column_factor(c, variables), True)] if c in coded else c for c in columns]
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
    levels = dict(variables.levels)
    encoding = {"blocks": blocks, "levels": levels, "durations": durations, "decimals": True}
    # Otherwise the fit could not find again which rows that column's missing values left out.
    if formula and (summarized := sorted(set(columns) - set(needed_columns(encoding)))):
        raise InputError(
            f"The formula uses {listing(summarized)} only for a summary, such as the mean. "
            "Write that number in its place."
        )
    return DesignMatrix(_assemble(encoding, variables.values, covariates), names, terms, encoding)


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
    return _assemble(encoding, encoded_values(encoding, covariates), covariates)


def encoded_values(encoding: Encoding, covariates: Covariates) -> Mapping[str, np.ndarray]:
    """Each complete column as (n,) float64. A factor has positions in the encoding's levels."""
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
    return values


def design_of(encoding: Encoding, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """The dense (n, d) design of columns in the form that `encoded_values` gives them."""
    blocks, start = encoding["blocks"], 0
    X = np.empty((len(next(iter(values.values()))), sum(map(width, blocks))), order="F")
    for block in blocks:
        X[:, start : start + width(block)] = _columns(encoding, block, values)
        start += width(block)
    return X


def _assemble(encoding: Encoding, values: Mapping[str, np.ndarray], source: Covariates) -> Matrix:
    """As `design_of`, but the `source` is not copied if it is the design, and stays sparse."""
    if encoding["blocks"] == list(source.names):
        return source.block
    if not isinstance(source.block, SparseMatrix):
        return design_of(encoding, values)
    position = {name: j for j, name in enumerate(source.names)}
    runs = itertools.groupby(encoding["blocks"], lambda b: isinstance(b, str) and b in position)

    def pieces(stored: Any) -> Iterator[Any]:
        for is_stored, run in runs:
            if is_stored:
                yield stored[:, [position[name] for name in run]]
            else:
                yield from (_columns(encoding, block, values) for block in run)

    return join_columns(pieces(source.block.stored))


def _columns(encoding: Encoding, block: Any, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """A block's columns: every product of one from each part, the last part varying fastest."""
    if isinstance(block, str):
        return values[block][:, None]
    columns, *others = (bases.expand(part, values, "decimals" in encoding) for part in block)
    for other in others:
        with np.errstate(all="ignore"):
            pairs = columns[:, :, None] * other[:, None, :]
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
