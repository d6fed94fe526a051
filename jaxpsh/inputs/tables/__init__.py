"""Columns of numbers or labels, from a data frame of any library or from an array."""

from jaxpsh.inputs.tables import spelling, text
from jaxpsh.inputs.tables.columns import (
    Column,
    as_array,
    as_label,
    check_aligned,
    check_length,
    check_nonnegative,
    complete,
    date_error,
    factorize,
    read_column,
    read_nonnegative,
    read_numbers,
    where,
)
from jaxpsh.inputs.tables.frames import (
    SEPARATOR,
    Covariates,
    Table,
    as_table,
    combine,
    is_list_of_series,
    is_scalar,
    parts_of,
    read_columns,
    read_matrix,
    series_as_row,
)
from jaxpsh.inputs.tables.memory import array_limit, check_memory, check_size
from jaxpsh.inputs.tables.precision import as_typed, to_digits
from jaxpsh.inputs.tables.sparse import Matrix, SparseMatrix, join_columns
from jaxpsh.inputs.tables.text import Label

__all__ = [
    "SEPARATOR",
    "Column",
    "Covariates",
    "Label",
    "Matrix",
    "SparseMatrix",
    "Table",
    "array_limit",
    "as_array",
    "as_label",
    "as_table",
    "as_typed",
    "check_aligned",
    "check_length",
    "check_memory",
    "check_nonnegative",
    "check_size",
    "combine",
    "complete",
    "date_error",
    "factorize",
    "is_list_of_series",
    "is_scalar",
    "join_columns",
    "parts_of",
    "read_column",
    "read_columns",
    "read_matrix",
    "read_nonnegative",
    "read_numbers",
    "series_as_row",
    "spelling",
    "text",
    "to_digits",
    "where",
]
