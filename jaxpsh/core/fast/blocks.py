"""Products and maps over a large X in blocks, in place of `X @ X.T` and `jax.vmap`.

The blocks stay in a CPU's cache, and no temporary array is as large as X.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpsh.core.arrays import dot

# How many predictors or tangents pass over the rows together on a CPU. Eight doubles fill a cache
# line, and XLA compiles a running sum to one native loop only while its rows are that narrow.
CPU_BATCH = 8
_CACHED_ELEMENTS, _GRAM_ELEMENTS = 2**20, 2**21
_BLOCK_ELEMENTS = 2**23  # past this, temporaries that approach the size of X cost too much


def gram(X: Array, weight: Array, axis: int = 1) -> Array:
    """Σ weight × xxᵀ over the n vectors x along an `axis` of X, without a copy of a large X."""
    n, d = X.shape[axis], X.shape[1 - axis]
    few = 1 if X.size <= _GRAM_ELEMENTS else 16
    # A CPU is quickest on parts that stay in its cache, and an accelerator with few steps.
    many = few if X.size <= _CACHED_ELEMENTS else max(few, min(n // max(256, 8 * d), 128))
    if many == few:
        return _gram_in_parts(few, axis, X, weight)
    cpu, default = (partial(_gram_in_parts, parts, axis) for parts in (many, few))
    return lax.platform_dependent(X, weight, cpu=cpu, default=default)


def _gram_in_parts(parts: int, axis: int, X: Array, weight: Array) -> Array:
    n, d = X.shape[axis], X.shape[1 - axis]
    size, half = -(-n // parts), d // 16 * 8

    def product(a: Array, b: Array, weight: Array) -> Array:
        return dot(written_out(a), written_out((b * weight[None]).T))

    def add(part: Any, total: Array) -> Array:
        start = jnp.minimum(part * size, n - size)  # the last part overlaps the one before it
        fresh = start + jnp.arange(size) >= part * size
        x = jnp.moveaxis(lax.dynamic_slice_in_dim(X, start, size, axis), axis, 1)
        w = lax.dynamic_slice_in_dim(weight, start, size) * fresh
        if parts == 1 or half == 0:
            return total + product(x, x, w)
        top, bottom = x[:half], x[half:]
        corner = product(top, bottom, w)  # by symmetry, it serves twice
        rows = [[product(top, top, w), corner], [corner.T, product(bottom, bottom, w)]]
        return total + jnp.block(rows)

    zeros = jnp.zeros_like(X[0, 0] * weight[0], shape=(d, d))
    return add(0, zeros) if parts == 1 else lax.fori_loop(0, parts, add, zeros)


@jax.custom_jvp
def written_out(values: Array) -> Array:
    """Have XLA store an array: on a CPU, a transpose that it folds into a product is slower."""
    return lax.optimization_barrier(values)


written_out.defjvps(lambda tangent, *_: tangent)


def block_columns(cells: int) -> int:
    """How many columns make a block, if each fills arrays of `cells` elements."""
    most = max(1, min(CPU_BATCH, _BLOCK_ELEMENTS // cells))
    return 1 << (most.bit_length() - 1)  # powers of two fill vectors


def block_size(columns: int, cells: int) -> int:
    """The width of `map_blocks`' blocks, which are all alike."""
    return -(-columns // -(-columns // block_columns(cells)))


def map_blocks(
    function: Callable[[Array], Array], X: Array, cells: int, count: Any = None
) -> Array:
    """Apply `function` to blocks of the X[j], which it takes and returns on a last axis.

    Each X[j] fills arrays of `cells` elements. Past `count` of them the results may be zero. With
    the block on the first axis, XLA would make X the right side of a product with it, and its CPU
    library copies a right side whole, for every block.
    """
    d, size = len(X), block_size(len(X), cells)
    if size == d:
        return function(jnp.moveaxis(X, 0, -1))

    def of_block(block: Any) -> Array:
        return function(jnp.moveaxis(lax.dynamic_slice_in_dim(X, block * size, size), 0, -1))

    def fill(block: Array, results: Array) -> Array:
        # The slice and the update both clamp, so the last block overlaps the one before it.
        return lax.dynamic_update_slice_in_dim(results, of_block(block), block * size, -1)

    one = jax.eval_shape(of_block, 0)
    needed = -(-(d if count is None else count) // size)
    return lax.fori_loop(0, needed, fill, jnp.zeros_like(one, shape=(*one.shape[:-1], d)))


def map_columns(
    function: Callable[[Array], Array], X: Array, cells: int, count: Any = None
) -> Array:
    """As `map_blocks`, for a function of one X[j]."""
    return map_blocks(jax.vmap(function, -1, -1), X, cells, count)
