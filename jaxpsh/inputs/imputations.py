"""Several completed copies of one table, from `impute` or from any other tool."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxpsh.arguments import Data, Hazard
from jaxpsh.errors import InputError, listing, unknown, warn
from jaxpsh.inputs.cohorts import Schema, columns_using
from jaxpsh.inputs.formulas import needed_columns
from jaxpsh.inputs.incomplete import columns_in, encoding_of
from jaxpsh.inputs.tables import Column, where
from jaxpsh.plots import imputations as plots

TABLES = 20  # unless m says otherwise
_MOST_PLOTTED, _MOST_BARS = 12, 8

# The columns that number the tables and the patients in a long table: those of mice, Stata, SAS
# and SPSS. Table 0 is the original.
_LONG = {".imp": ".id", "_mi_m": "_mi_id", "_Imputation_": None, "Imputation_": None}


class Origin(NamedTuple):
    """How `impute` drew some tables.

    Attributes:
        template: The table with placeholders, from which a spline's knots are learnt.
        schema, outcome: The terms of the model that it imputed for, and its `outcome_of`.
        means: For each column, the (sweeps, m) means of its imputed values.
    """

    template: Any
    schema: Schema
    outcome: str
    means: Mapping[str, np.ndarray]


def outcome_of(schema: Schema, hazard: Hazard) -> str:
    """What a model is of, in words."""
    if hazard == "cause_specific":
        return "the cause-specific hazards"
    return f"the subdistribution hazard of cause {schema.cause!r}"


class Imputations:
    """Completed copies of one table, which `fit` and the methods of its result take as data.

    `len(imputed)` is the number of tables, and `imputed[0]` is the first.

    Args:
        frames: A list of pandas or Polars frames, each with the same patients in the same order.
            Or one long frame whose column `.imp` numbers the tables, as mice's
            `complete(x, "long")` gives. Its `.id` pairs the rows, and table 0 is the original.
        original: The table with its missing values, if `frames` does not include it.

    Attributes:
        original: That table, or None if it is not known.
        filled: For each imputed column, which rows were filled in. Without an `original`, these
            are the rows in which the tables differ.

    Raises:
        InputError: If the tables do not hold the same patients.
    """

    def __init__(self, frames: Iterable[Data] | Data, original: Data | None = None) -> None:
        tables, included = _split(frames)
        if len(tables) < 2:
            raise InputError(
                f"Rubin's rules need at least two completed tables, and there are {len(tables)}. "
                "Draw more; 20 is usual."
            )
        self._tables: Sequence[Any] = tables
        self.original: Any = included if original is None else original
        self.filled: Mapping[str, np.ndarray] = _compare(tables, self.original)
        self.origin: Origin | None = None

    @classmethod
    def drawn(
        cls, tables: Sequence[Any], original: Any, filled: Mapping[str, np.ndarray], origin: Origin
    ) -> Self:
        """What `impute` made, which needs no checks."""
        self = cls.__new__(cls)
        self._tables, self.original, self.filled, self.origin = tables, original, filled, origin
        return self

    def plot(self, columns: str | Sequence[str] | None = None) -> np.ndarray:
        """Plot the imputed values beside the observed and, after `impute`, the chains' means.

        The two distributions may differ with good reason. The chains should mingle, with no trend.

        Args:
            columns: Which to show; by default the twelve with the most missing values.

        Returns:
            The array of Axes, with a row for each column.
        """
        most = sorted(self.filled, key=lambda name: -self.filled[name].sum())[:_MOST_PLOTTED]
        names = (
            [columns] if isinstance(columns, str) else list(most if columns is None else columns)
        )
        if not names:
            raise InputError("No value was filled in, so there is nothing to plot.")
        tables, panels = [columns_in(table) for table in self], []
        for name in names:
            if name not in self.filled:
                raise unknown("imputed column", name, self.filled)
            column, filled = tables[0][name], self.filled[name]
            values = [_values(table[name]) for table in tables]
            levels = column.take(~_absent(column)).used()[1]
            observed = values[0][~filled & ~_absent(column)]
            means = None if self.origin is None else self.origin.means[name]
            bars = levels if column.is_coded or len(levels) <= _MOST_BARS else None
            panels.append(
                plots.ImputedColumn(name, observed, [x[filled] for x in values], means, bars)
            )
        return plots.plot(panels)

    def filled_among(self, schema: Schema) -> dict[str, int]:
        """How many values were filled in, for each such column that a model reads."""
        encodings = encoding_of(schema), schema.offset_encoding or {"blocks": []}
        read = {name for encoding in encodings for name in needed_columns(encoding)}
        read |= {name for source in schema.roles.values() for name in _names(source)}
        return {name: int(mask.sum()) for name, mask in self.filled.items() if name in read}

    def __len__(self) -> int:
        return len(self._tables)

    def __getitem__(self, index: int) -> Any:
        if not isinstance(index, int | np.integer):
            raise InputError(
                f"Imputations holds {len(self)} tables, which are taken by number, not by "
                f"{index!r}. For a column of the first, write imputed[0]['name']."
            )
        return self._tables[range(len(self))[index]]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise InputError(
            f"These are {len(self)} imputed tables, and one table is needed here. Pass the "
            "original table or, for a single completed one, imputed[0]."
        )

    def __repr__(self) -> str:
        if not self.filled:
            return f"{len(self)} equal tables: no value was filled in."
        touched = np.logical_or.reduce(list(self.filled.values()))
        rows, width = len(touched), max(len("column"), *map(len, self.filled))
        heading = "differing" if self.original is None else "missing"
        lines = [
            f"{len(self)} imputations of {rows:,} rows, of which {rows - touched.sum():,} "
            "were complete",
            "",
            f"{'column':<{width}}  {heading:>9}  share",
        ]
        for name, mask in self.filled.items():
            lines.append(f"{name:<{width}}  {mask.sum():>9,}  {mask.mean():>5.0%}")
        if self.origin is not None:
            sweeps = max(map(len, self.origin.means.values()))
            lines += ["", f"Drawn in {sweeps} sweeps, for {self.origin.outcome}."]
        return "\n".join(lines)


def _split(frames: Any) -> tuple[list[Any], Any]:
    """The completed tables, and the original if it is among them."""
    if isinstance(frames, Imputations):
        return list(frames), frames.original
    if not hasattr(frames, "columns"):
        if isinstance(frames, str) or not isinstance(frames, Iterable):
            raise InputError("Imputations takes a list of completed tables, or one long table.")
        tables = list(frames.values() if isinstance(frames, Mapping) else frames)
        if not any(_numbering(table) for table in tables):
            return tables, None
        parts = [part for table in tables for part in _parts(table)]
    else:
        parts = _parts(frames)
    if any(not np.array_equal(ids, parts[0][1]) for _, ids, _ in parts):
        raise InputError(
            "The tables do not list the same patients: their column of row numbers (.id) differs. "
            "Pass every row of every table."
        )
    original = next((table for number, _, table in parts if number == 0), None)
    return [table for number, _, table in parts if number != 0], original


def _numbering(frame: Any) -> str | None:
    return next((name for name in _LONG if name in list(getattr(frame, "columns", ()))), None)


def _parts(long: Any) -> list[tuple[float, np.ndarray, Any]]:
    """Each table of a long one: its number, its patients' ids, and its other columns."""
    import narwhals

    if (numbering := _numbering(long)) is None:
        raise InputError(
            "One table was given, and it has no column '.imp' that numbers the imputations. Pass "
            "a list of completed tables, or make them with jaxpsh.impute."
        )
    frame = narwhals.from_native(long, eager_only=True)
    numbers = columns_in(frame.select(numbering).to_native())[numbering].numbers()
    id = [name for name in frame.columns if name == _LONG[numbering]]
    ids = frame[id[0]].to_numpy() if id else np.zeros(len(frame))
    parts, first = [], None
    for number in np.unique(numbers):
        rows = np.flatnonzero(numbers == number)
        rows = rows[np.argsort(ids[rows], kind="stable")]
        # Every table gets the first one's order of rows.
        first = np.argsort(rows) if first is None else first
        ordered = rows[first] if len(rows) == len(first) else rows
        table = narwhals.maybe_reset_index(frame[ordered].drop(numbering, *id))
        parts.append((number, ids[rows], table.to_native()))
    return parts


def _values(column: Column) -> np.ndarray:
    """(n,) numbers or labels, which can be compared between tables whose codes differ."""
    if not column.is_coded:
        return column.values
    return np.array([*column.levels, None], object)[column.values]


def _absent(column: Column) -> np.ndarray:
    return np.zeros(len(column.values), bool) if (mask := column.missing()) is None else mask


def _compare(tables: Sequence[Any], original: Any) -> dict[str, np.ndarray]:
    """Check that the tables are the same patients, and find the rows that were filled in."""
    known = original is not None
    reference = original if known else tables[0]
    base, called = columns_in(reference), "the original" if known else "table 0"
    differs = {name: np.zeros(len(column.values), bool) for name, column in base.items()}
    for k, table in enumerate(tables):
        columns = columns_in(table)
        if odd := sorted(columns.keys() ^ base.keys()):
            raise InputError(
                f"Table {k} and {called} differ in their columns: only one has {listing(odd)}. "
                "Give every table the same columns."
            )
        for name, column in columns.items():
            if len(column.values) != len(base[name].values):
                raise InputError(
                    f"Table {k} has {len(column.values):,} rows and {called} has "
                    f"{len(base[name].values):,}. Every table must hold the same patients."
                )
            unequal = _values(column) != _values(base[name])
            differs[name] |= unequal & ~(_absent(column) & _absent(base[name]))
    for name, mask in differs.items():
        if known and (changed := mask & ~_absent(base[name])).any():
            raise InputError(
                f"The tables change observed values of {name!r}, in {where(changed)}. They must "
                "hold the original's patients, in its order."
            )
    # An array holds only covariates, all of which may have been imputed.
    if not known and hasattr(reference, "columns") and all(map(np.any, differs.values())):
        raise InputError(
            "No column is the same in all the tables, though time and status must be. They must "
            "hold the same patients in the same order: sort them alike."
        )
    return {name: mask for name, mask in differs.items() if mask.any()}


def warn_if_incompatible(origin: Origin, schema: Schema, hazard: Hazard) -> None:
    """Values that were drawn without some part of a model pull that part's effect towards zero."""
    imputed = [j for name in origin.means for j in columns_using(schema, name)]
    known = {*origin.schema.terms, *needed_columns(encoding_of(origin.schema))}
    new = [name for name in needed_columns(encoding_of(schema)) if name not in known]
    lacking = [schema.terms[j] for j in imputed if schema.terms[j] not in known] + new
    if schema.centers and not origin.schema.centers:
        lacking.append("center=")
    if origin.outcome != outcome_of(schema, hazard):
        warn(
            f"These tables were imputed for {origin.outcome}, and the model is of "
            f"{outcome_of(schema, hazard)}, so its effects will be biased. Impute again with "
            "that cause= or hazard=, or pass the original table with missing='impute'."
        )
    elif lacking:
        warn(
            f"These tables were imputed without {listing(dict.fromkeys(lacking))}, which the "
            "model has, so its effects will be biased. Impute again with the model's arguments."
        )


def check_observed(imputed: Imputations, roles: Mapping[str, Any]) -> None:
    """Refuse tables that differ in the outcome, the center or another of a schema's `roles`."""
    for role, source in roles.items():
        for name in _names(source):
            if name in imputed.filled and role not in ("offset", "censoring_covariates"):
                raise InputError(
                    f"{name!r} is not the same in all the tables: it was imputed or differs in "
                    f"{where(imputed.filled[name])}. As the {role} it must be observed. Remove "
                    "the rows that lack it, and keep the same patients in the same order."
                )


def _names(source: str | Sequence[str] | None) -> Sequence[str]:
    return [source] if isinstance(source, str) else source or []
