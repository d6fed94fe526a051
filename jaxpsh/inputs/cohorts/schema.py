"""How the user's table became arrays, and the checks on such a record from a file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from jaxpsh.errors import InputError, unknown
from jaxpsh.inputs.cohorts.roles import SEVERAL, SINGLE
from jaxpsh.inputs.formulas import MOST_FACTORS, is_valid_part, needed_columns, width
from jaxpsh.inputs.outcomes import NOT_CENSORED
from jaxpsh.inputs.tables import Label, text


@dataclass(frozen=True)
class Schema:
    """How the user's table became arrays. Every field is plain data that JSON can hold.

    Attributes:
        names: One per design column.
        terms: For each design column, the term it belongs to.
        centers: The label of each center code; empty without a center.
        cause, censored: The status values that mean the event of interest, and censoring.
        outcomes: (label, patients) for each status value, with `counts` applied.
        rows: How many rows the user gave.
        dropped: Rows left out for missing values.
        missing: (column, count) for each column that had missing values.
        roles: For each per-row argument that was given ("time", "center", "weights", ...),
            its column name or names, or None where it came as an array.
        time_unit: "days" where time was a duration, else None.
        encoding: What `design` needs to encode new rows; None for a plain array.
        varying: The design columns that change between the rows of a patient, if any do.
        offset_varies: True if the offset does.
        also_censored: The other status values that mean censoring, if several do.
        offset_encoding: The encoding of a formula's offset() terms, whose columns are added up.
        ties_merged: Whether times that differ only by rounding count as tied. In the oldest saved
            models they do not.
    """

    names: tuple[str, ...]
    terms: tuple[str, ...]
    centers: tuple[Label, ...]
    cause: Label
    censored: Label
    outcomes: tuple[tuple[Label, int], ...]
    rows: int
    dropped: int
    missing: tuple[tuple[str, int], ...]
    roles: Mapping[str, Any]
    time_unit: str | None
    encoding: Mapping[str, Any] | None
    varying: tuple[str, ...] | None = None
    offset_varies: bool | None = None
    also_censored: tuple[Label, ...] | None = None
    offset_encoding: Mapping[str, Any] | None = None
    ties_merged: bool | None = None

    @property
    def censored_labels(self) -> tuple[Label, ...]:
        """Every status value that means censoring."""
        return () if self.censored == NOT_CENSORED else (self.censored, *(self.also_censored or ()))

    @property
    def causes(self) -> list[Label]:
        """Every status value that is an event, of interest or competing."""
        return [label for label, _ in self.outcomes if label not in self.censored_labels]

    @property
    def has_offset(self) -> bool:
        """Whether the model has an offset, from `offset=` or from its formula."""
        return "offset" in self.roles or self.offset_encoding is not None


def columns_using(schema: Schema, name: object) -> list[int]:
    """The design columns of the terms that use a column of the user's table, in any way."""
    wanted = text.canonical(str(name))
    if schema.encoding is None:
        return [j for j, label in enumerate(schema.names) if label == wanted]
    terms, start = set(), 0
    for block in schema.encoding["blocks"]:
        if wanted in map(text.canonical, needed_columns({"blocks": [block]})):
            terms.add(schema.terms[start])
        start += width(block)
    return [j for j, term in enumerate(schema.terms) if term in terms]


def positions(
    key: object, kind: str, *labellings: tuple[str, ...], schema: Schema | None = None
) -> list[int]:
    """The design columns that a user means by `key`, such as a column's or a term's name.

    Args:
        key: A label, or else a position, or else, given the `schema`, a variable that terms use.
        kind: What the key is, for the error.
        labellings: Each has a label for every column. The first that has the key decides.
    """
    for labels in labellings:
        if found := [j for j, label in enumerate(labels) if label == str(key)]:
            return found
    if isinstance(key, Integral) and 0 <= int(key) < len(labellings[0]):
        return [int(key)]
    if schema is not None and (found := columns_using(schema, key)):
        return found
    for labels in labellings if "(" in str(key) else ():
        if found := [j for j, label in enumerate(labels) if _as_code(label) == _as_code(str(key))]:
            return found
    raise unknown(kind, key, dict.fromkeys(sum(labellings, ())))


def _as_code(label: str) -> str:
    """One spelling for a term as it was typed, I(age^2), and as it is named, I(age ** 2)."""
    return label.replace("%in%", "in").replace("^", "**").replace('"', "'").replace(" ", "")


def check_schema(schema: Schema) -> None:
    """Raise InputError unless the schema is well formed and its encoding is safe to apply."""
    names, roles = schema.names, schema.roles
    _require(_all(names, _is_text) and len(names) == len(set(names)), "names")
    _require(bool(names) or schema.has_offset, "names")
    _require(_all(schema.terms, _is_text) and len(schema.terms) == len(names), "terms")
    _require(_are_labels(schema.centers), "centers")
    _require(_are_labels((schema.cause, schema.censored)), "cause and censored")
    _require(_are_counts(schema.outcomes), "outcomes")
    _require(_is_count(schema.rows), "the number of rows")
    _require(_is_count(schema.dropped) and _are_counts(schema.missing), "missing values")
    _require(schema.time_unit in (None, "days"), "time unit")
    _require(isinstance(roles, dict) and all(map(_is_role, roles, roles.values())), "roles")
    _require(schema.varying is None or _all(schema.varying, names.__contains__), "varying columns")
    _require(schema.offset_varies is None or schema.offset_varies is True, "offset")
    others = () if schema.also_censored is None else schema.also_censored
    _require(_are_labels(others) and schema.cause not in others, "censored values")
    _require(schema.ties_merged is None or schema.ties_merged is True, "tied times")
    check_encoding(schema)


def check_encoding(schema: Schema) -> None:
    """Refuse an encoding with unknown steps, or one that makes other columns than are named."""
    if schema.encoding is not None:
        _require(_checked_width(schema.encoding) == len(schema.names), "formula")
    if schema.offset_encoding is not None:
        columns = _checked_width(schema.offset_encoding)
        _require(0 < columns == len(schema.offset_encoding["blocks"]), "offset")


def _checked_width(encoding: Any) -> int:
    _require(isinstance(encoding, dict) and encoding.get("decimals", True) is True, "encoding")
    _require(set(encoding) - {"decimals"} == {"blocks", "levels", "durations"}, "encoding")
    blocks, levels = encoding["blocks"], encoding["levels"]
    _require(isinstance(blocks, list) and all(map(_is_block, blocks)), "formula")
    _require(isinstance(levels, dict) and all(map(_are_labels, levels.values())), "levels")
    _require(
        not levels or (all(levels.values()) and set(levels) <= set(needed_columns(encoding))),
        "levels",
    )
    _require(_all(encoding["durations"], _is_text), "durations")
    return sum(map(width, blocks))


def _require(condition: bool, field: str) -> None:
    if not condition:
        raise InputError(
            f"The model's record of its {field} is malformed or unsafe, so it is not used. "
            "If it came from a file, fit and save the model again."
        )


def _all(values: Any, test: Any) -> bool:
    return isinstance(values, list | tuple) and all(map(test, values))


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**1000


def _is_label(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, str) or (isinstance(value, int) and abs(value) < 2**1000)


def _are_labels(values: Any) -> bool:
    return _all(values, _is_label) and len(set(values)) == len(values)


def _are_counts(pairs: Any) -> bool:
    def is_pair(pair: Any) -> bool:
        return _all(pair, _is_label) and len(pair) == 2 and _is_count(pair[1])

    return _all(pairs, is_pair)


def _is_role(role: Any, source: Any) -> bool:
    if role in SEVERAL and isinstance(source, list | tuple):
        return bool(source) and _all(source, _is_text)
    return role in (*SINGLE, *SEVERAL) and (source is None or _is_text(source))


def _is_block(block: Any) -> bool:
    return _is_text(block) or (_all(block, is_valid_part) and 1 <= len(block) <= MOST_FACTORS)
