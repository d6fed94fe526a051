"""Small array helpers that the rest of `core` shares."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

Tree = TypeVar("Tree")


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision; an accelerator's default rounds its inputs."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def working_dtype(*values: Any) -> jnp.dtype:
    """The dtype of `values` as floats, but at least float32: half precision cannot hold a sum."""
    return jnp.promote_types(jnp.result_type(float, *values), jnp.float32)


def in_turn_on_cpu(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function`, but on a CPU `vmap` makes it a loop over the batch.

    A batched LAPACK call waits for XLA's own threads, so two at once can deadlock. And a batched
    loop makes every member take as many steps as the slowest.
    """
    return partial(lax.platform_dependent, cpu=sequential_vmap(function), default=function)


def solve(matrix: Array, vector: Array, positive: bool = False) -> Array:
    """Solve a symmetric system, by Cholesky's factor if it is `positive` definite."""

    @in_turn_on_cpu
    def factor_and_solve(matrix: Array, vector: Array) -> Array:
        if not positive:
            return jnp.linalg.solve(matrix, vector)
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((lower, True), vector)

    # This differentiates the equation and not the loop, which has no reverse mode.
    with jax.default_matmul_precision("highest"):
        return lax.custom_linear_solve(
            partial(dot, matrix),
            vector,
            lambda _, right: factor_and_solve(lax.stop_gradient(matrix), right),
            symmetric=True,
        )


def check_shape(array: Any, *shape: int | None) -> None:
    """Raise unless `array` has the `shape`, in which None stands for any length."""
    import chex  # which takes a tenth of a second, and a fit from kept programs never needs

    chex.assert_shape(array, shape)


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` over two pytrees, whose leaves begin with the axes of `condition`."""

    def pick(a: Any, b: Any) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, jnp.ndim(a))), a, b)

    return jax.tree.map(pick, yes, no)


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 where bottom is not positive, with finite derivatives there."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)
