"""Let `core` run under whatever its caller has set: meshes, shards and rules of promotion."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsh.core.arrays import Tree, choose, working_dtype

Arguments = ParamSpec("Arguments")


def entry_point(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """A public function of `core`. It chooses its own dtypes, so it needs no strict promotion.

    Under a mesh with explicit axes, it leaves the placing of its sorts and sums to the compiler,
    and gives each device the whole result.
    """

    @functools.wraps(function)
    def called(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Tree:
        with jax.numpy_dtype_promotion("standard"):
            if not jax.sharding.get_abstract_mesh().explicit_axes:
                return function(*arguments, **keywords)
            leaves, structure = jax.tree.flatten((arguments, keywords))

            def with_arrays(arrays: dict[int, Array]) -> Tree:
                given = jax.tree.unflatten(
                    structure, (arrays.get(k, x) for k, x in enumerate(leaves))
                )
                return function(*given[0], **given[1])

            automatic = jax.sharding.auto_axes(with_arrays, out_sharding=jax.P())
            return automatic({k: x for k, x in enumerate(leaves) if isinstance(x, Array)})

    return called


def varying_as(tree: Tree, like: Any) -> Tree:
    """The same values. Under `shard_map`, typed as differing between devices wherever `like` does.

    JAX asks that of a loop's first state, if its later ones will.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    either = jnp.stack([jnp.ravel(leaf)[:1].any() for leaf in jax.tree.leaves(like)]).any()
    return choose(either, tree, tree)


def as_times(values: Any) -> Array:
    """Times as floats. Without x64, JAX would wrap large whole numbers around."""
    if not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(values)):
        values = np.asarray(values)
        values = values.astype(float) if values.dtype.kind in "iu" else values
    return (values := jnp.asarray(values)).astype(working_dtype(values))


def as_ranks(time: Any, entry: Any) -> tuple[Any, Any]:
    """Times and entries that keep their order, even where 32 bits would make two of them equal.

    That is possible only for values that JAX has not yet seen. Entries of 0 stay 0.
    """
    parts = [time] if entry is None else [time, entry]
    if not (
        working_dtype() == np.float64 or any(isinstance(x, Array) for x in jax.tree.leaves(parts))
    ):
        values = np.unique(np.concatenate([[0], *map(np.ravel, parts)]))
        parts = [values.searchsorted(x) - values.searchsorted(0) for x in parts]
    return parts[0], None if entry is None else parts[1]
