"""Covariates and outcomes put together: the rows of a fit, and new rows to predict for."""

from jaxpsh.inputs.cohorts.cohort import FEW_CENTERS, Cohort, check_centers
from jaxpsh.inputs.cohorts.new_rows import center_codes, design, read_offset, read_times
from jaxpsh.inputs.cohorts.reading import read, reread
from jaxpsh.inputs.cohorts.roles import Role, choose_rows, find_role
from jaxpsh.inputs.cohorts.schema import Schema, check_schema, columns_using, positions
from jaxpsh.inputs.tables.spelling import warn_of_look_alikes

__all__ = [
    "FEW_CENTERS",
    "Cohort",
    "Role",
    "Schema",
    "center_codes",
    "check_centers",
    "check_schema",
    "choose_rows",
    "columns_using",
    "design",
    "find_role",
    "positions",
    "read",
    "read_offset",
    "read_times",
    "reread",
    "warn_of_look_alikes",
]
