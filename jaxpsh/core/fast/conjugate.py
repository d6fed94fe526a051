"""The LQA step by conjugate gradients, in place of the Cholesky factor of `lqa.step`.

A factor costs d³ for each λ. An iteration here costs d², in one matrix product for all the λ of a
window. The step need not be exact, since `lqa.improve` is repeated until the model is solved.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxpsh.core.arrays import ratio
from jaxpsh.core.lqa import System

_ENOUGH, _MOST_ITERATIONS = 0.1, 200


def step(system: System, gradient: Array) -> Array:
    """(I + A)⁻¹ `gradient` on the active columns, until the residual has fallen tenfold."""
    information, diagonal, radial, groups, active = system
    scale = jnp.where(active, information.diagonal() + (diagonal - radial**2), 0)

    def times(x: Array) -> Array:
        penalty = diagonal * x - radial * groups.sum(radial * x)
        return jnp.where(active, information.times(x) + penalty, 0)

    gradient = jnp.where(active, gradient, 0)
    return cg(times, gradient, tol=_ENOUGH, maxiter=_MOST_ITERATIONS, M=lambda x: ratio(x, scale))[
        0
    ]
