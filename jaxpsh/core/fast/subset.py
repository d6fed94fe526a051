"""Some of the rows, picked so that the derivative of picking them is as cheap as it is.

The transpose of `values[rows]` adds into an array of zeros. With no row picked twice, it is
itself a pick, which XLA can fuse into whatever reads it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


class Subset(NamedTuple):
    """c of n rows: their (c,) positions, and each row's (n,) place among them, or c."""

    rows: Any
    places: Any

    @staticmethod
    def of(wanted: np.ndarray, size: int) -> "Subset":
        """The rows that are `wanted`, and enough others to make `size`."""
        rows = np.flatnonzero(wanted | (np.cumsum(~wanted) <= size - wanted.sum()))
        places = np.full(len(wanted), size, np.uint32)
        places[rows] = np.arange(size)
        return Subset(rows.astype(np.uint32), places)


def pick(values: Array, subset: Subset | None) -> Array:
    """(c, ...) the subset's rows of (n, ...) `values`; all of them if there is none."""
    return values if subset is None else _pick.bind(values, *subset)


def _lowered(values: Array, rows: Array, _: Array) -> Array:
    found = jnp.asarray(values).at[jnp.minimum(rows, len(values) - 1)].get(mode="promise_in_bounds")
    if len(rows) < len(values):
        return found
    return jnp.where(jnp.expand_dims(rows < len(values), range(1, values.ndim)), found, 0)


def _batch(arguments: Any, axes: Any) -> tuple[Array, int]:
    assert tuple(axes[1:]) == (None, None), "a subset is made on the host, and never batched"
    values = jnp.moveaxis(arguments[0], axes[0], -1)
    return _pick.bind(values, *arguments[1:]), values.ndim - 1


_pick = Primitive("pick_rows")
_pick.def_impl(_lowered)
_pick.def_abstract_eval(lambda values, rows, _: values.update(shape=rows.shape + values.shape[1:]))
ad.defjvp(_pick, lambda tangent, _, *subset: _pick.bind(tangent, *subset), None, None)
ad.primitive_transposes[_pick] = lambda cotangent, _, rows, places: (
    _pick.bind(ad.instantiate_zeros(cotangent), places, rows),
    None,
    None,
)
batching.primitive_batchers[_pick] = _batch
mlir.register_lowering(_pick, mlir.lower_fun(_lowered, multiple_results=False))
