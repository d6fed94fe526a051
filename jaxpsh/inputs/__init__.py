"""The user's tables and arrays become checked NumPy arrays here, and nowhere else."""

from jaxpsh.inputs.cohort import Cohort, Schema
from jaxpsh.inputs.columns import read_numbers
from jaxpsh.inputs.limits import check_centers, check_size
from jaxpsh.inputs.outcome import read_outcome
from jaxpsh.inputs.reading import read

__all__ = [
    "Cohort",
    "Schema",
    "check_centers",
    "check_size",
    "read",
    "read_numbers",
    "read_outcome",
]
