"""The compiled programs that find a path. Each is traced once for each set of shapes."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsh.core import design, paths, risk_set
from jaxpsh.core.design import Design, Objective
from jaxpsh.core.penalty import GroupPenalty
from jaxpsh.penalties import Penalty
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.padding import SMALL_COLUMN

weigh = program(risk_set.weigh, small=SMALL_COLUMN)
take = program(Design.take)
residuals = program(design.residuals, hot=True)


@partial(program, hot=True)
def advance(
    objective: Objective, penalty: GroupPenalty, state: paths.PathState, *limits: Any
) -> tuple[paths.PathState, Array]:
    """`paths.advance`, and the diagonal of the paper's A at each λ."""
    state = paths.advance(objective, penalty, state, *limits)
    diagonal = jax.vmap(lambda lam, coef: penalty._replace(lam=lam).lqa_diagonal(coef))
    return state, diagonal(penalty.lam, state.iterates.coef[: len(penalty.lam)])


@partial(program, hot=True)
def evaluate(objective: Objective, coefs: Array) -> tuple[Array, Array]:
    return objective.evaluate(coefs)


@partial(program, hot=True)
def information(objective: Objective, coef: Array, scale: Array) -> Array:
    return scale * objective.information(coef)


@program
def entry_slope(penalty: Penalty, lambdas: Array) -> Array:
    """p′(0; λ), elementwise."""
    return penalty.slope(jnp.zeros_like(lambdas), lambdas)
