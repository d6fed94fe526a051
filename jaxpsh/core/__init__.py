"""The method as pure JAX functions, for use under `jit`, `vmap` and `grad`.

They take rows in the caller's order and follow their input's dtype. They neither standardize,
print nor raise on values.
"""

from jaxpsh.core.baseline import cumulative_incidence
from jaxpsh.core.likelihood import log_likelihood, partial_likelihood
from jaxpsh.core.risk_set import RiskSets, risk_sets
from jaxpsh.core.solutions import Solution, lqa_step, path, solve

__all__ = [
    "RiskSets",
    "Solution",
    "cumulative_incidence",
    "log_likelihood",
    "lqa_step",
    "partial_likelihood",
    "path",
    "risk_sets",
    "solve",
]
