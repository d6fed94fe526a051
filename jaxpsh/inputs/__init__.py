"""The user's tables and arrays become checked NumPy arrays here, and nowhere else."""

from jaxpsh.inputs.cohort import Cohort, Schema
from jaxpsh.inputs.columns import read_numbers
from jaxpsh.inputs.integrity import check_schema
from jaxpsh.inputs.limits import check_centers, check_size
from jaxpsh.inputs.new_rows import center_codes, design, read_times
from jaxpsh.inputs.outcome import read_outcome
from jaxpsh.inputs.reading import read, reread

__all__ = [
    "Cohort",
    "Schema",
    "center_codes",
    "check_centers",
    "check_schema",
    "check_size",
    "design",
    "read",
    "read_numbers",
    "read_outcome",
    "read_times",
    "reread",
]
