"""The compiled programs that find a path. Each is traced once for each set of shapes."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxpsh.core import design
from jaxpsh.core import paths as window
from jaxpsh.core import risk_set as sets
from jaxpsh.core.design import Derivatives, Design, Objective
from jaxpsh.penalties import Penalty
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.padding import SMALL_COLUMN

weigh = program(sets.weigh, small=SMALL_COLUMN)
take = program(Design.take)
advance = program(window.advance, hot=True, large=2**22)
residuals = program(design.residuals, hot=True)


@partial(program, hot=True)
def evaluate(objective: Objective, coefs: Array) -> tuple[Array, Array]:
    return objective.evaluate(coefs)


@partial(program, hot=True)
def log_likelihoods(objective: Objective, coefs: Array) -> Array:
    return objective.evaluate(coefs)[0]


@partial(program, hot=True)
def derivatives(objective: Objective, coef: Array) -> Derivatives:
    return objective.derivatives(coef)


@program
def entry_slope(penalty: Penalty, lambdas: Array) -> Array:
    """p′(0; λ), elementwise."""
    return penalty.slope(jnp.zeros_like(lambdas), lambdas)
