"""Small array helpers that the rest of `core` shares."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")

# Derivatives are pushed through a block of columns at a time, of about this many elements, so
# that the temporaries stay in cache and never approach the size of X.
_BLOCK_ELEMENTS = 2**19


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision; an accelerator's default rounds its inputs."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def working_dtype(*values: Any) -> jnp.dtype:
    """The dtype of `values` as floats, but at least float32: half precision cannot hold a sum."""
    return jnp.promote_types(jnp.result_type(float, *values), jnp.float32)


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 where bottom is not positive, with finite derivatives there."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def block_columns(cells: int) -> int:
    """How many columns make a block, if each fills arrays of `cells` elements."""
    # Below four, each pass over the rows' indices does too little. Powers of two fill vectors.
    most = max(1, _BLOCK_ELEMENTS // cells, min(4, 4 * _BLOCK_ELEMENTS // cells))
    return 1 << (most.bit_length() - 1)


def map_columns(
    function: Callable[[Array], Array], X: Array, cells: int, count: Any = None
) -> Array:
    """Stack `function` of each X[j], whose arrays have `cells`. Past `count` they may be zero.

    They are stacked on a last axis. On the first, XLA would make X the right side of a product
    with the block, and its CPU library copies a right side whole, for every block.
    """
    d = len(X)
    blocks = -(-d // block_columns(cells))
    if blocks == 1:
        return jax.vmap(function, out_axes=-1)(X)
    size = -(-d // blocks)

    def fill(block: Array, results: Array) -> Array:
        # The slice and the update both clamp, so the last block overlaps the one before it.
        part = jax.vmap(function, out_axes=-1)(lax.dynamic_slice_in_dim(X, block * size, size))
        return lax.dynamic_update_slice_in_dim(results, part, block * size, -1)

    one = jax.eval_shape(function, X[0])
    needed = -(-(d if count is None else count) // size)
    return lax.fori_loop(0, needed, fill, jnp.zeros((*one.shape, d), one.dtype))
