"""`validate`: divide the rows, fit on one part, measure on the other, and summarize.

`running` is that flow. `splits`, `bootstrap` and `centers` are the three kinds of `Scheme`.
"""

from jaxpsh.validation.result import Validation
from jaxpsh.validation.running import validate

__all__ = ["Validation", "validate"]
