"""From a formula and the columns that it names to a design matrix, now and for new rows."""

from jaxpsh.inputs.formulas.bases import is_valid as is_valid_part
from jaxpsh.inputs.formulas.encoding import (
    DesignMatrix,
    Encoding,
    design_of,
    encode,
    encoded_values,
    inner_variables,
    interactions,
    learn,
    needed_columns,
    width,
)
from jaxpsh.inputs.formulas.parsing import Formula, parse
from jaxpsh.inputs.formulas.terms import MOST_FACTORS
from jaxpsh.inputs.formulas.variables import Multiplicity, may_name_patients

__all__ = [
    "MOST_FACTORS",
    "DesignMatrix",
    "Encoding",
    "Formula",
    "Multiplicity",
    "design_of",
    "encode",
    "encoded_values",
    "inner_variables",
    "interactions",
    "is_valid_part",
    "learn",
    "may_name_patients",
    "needed_columns",
    "parse",
    "width",
]
