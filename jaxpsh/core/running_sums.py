"""Running sums and maxima that restart: a loop on a CPU, a parallel scan elsewhere.

`link[i]` joins elements i − 1 and i in both directions, so the backward sum is the transpose of
the forward one. A link of zero restarts the sum. Subtracting each stratum's offset from one
global `cumsum` would instead cancel catastrophically.

The scan is a primitive so that only the platform in use is traced, and so that its derivatives
are scans too, with any batch on the last axis. Both shorten compilation.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

# How a carried value crosses a link, and how it then meets the next element.
_OPERATIONS = {"sum": (jnp.multiply, jnp.add), "max": (jnp.add, jnp.maximum)}


def running_sum(values: Array, link: Array, *, reverse: bool = False) -> Array:
    """y[i] = values[i] + link[i] y[i − 1], or values[i] + link[i + 1] y[i + 1] in reverse.

    `values` is (T, ...). `link` has the same leading axes, and may lack the trailing ones.
    """
    link = link.astype(values.dtype).reshape(link.shape + (1,) * (values.ndim - link.ndim))
    # Under `shard_map` the result is to vary between devices if the link does.
    return _scan.bind(values + jnp.zeros_like(link), link, reverse=reverse, kind="sum")


def running_max(values: Array, joined: Array) -> Array:
    """The maximum of (T, L) `values` from each element to the end of its run. No derivative."""
    link = jnp.where(joined, 0, -jnp.inf).astype(values.dtype)
    return _scan.bind(lax.stop_gradient(values), link, reverse=True, kind="max")


def _shift(values: Array, by: int, fill: float = 0) -> Array:
    widths = [(by, -by, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, jnp.asarray(fill, values.dtype), widths)


def _serial(values: Array, link: Array, *, reverse: bool, kind: str) -> Array:
    cross, meet = _OPERATIONS[kind]

    def step(carry: Array, element: tuple[Array, Array]) -> tuple[Array, Array]:
        value, factor = element
        total = meet(value, carry if reverse else cross(factor, carry))
        return cross(factor, total) if reverse else total, total

    nothing = jnp.full_like(values[0], 0 if kind == "sum" else -jnp.inf)
    return lax.scan(step, nothing, (values, link), reverse=reverse)[1]


def _parallel(values: Array, link: Array, *, reverse: bool, kind: str) -> Array:
    cross, meet = _OPERATIONS[kind]

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return meet(b[0], cross(b[1], a[0])), cross(a[1], b[1])

    link = _shift(link, -1) if reverse else link
    return lax.associative_scan(combine, (values, link), reverse=reverse)[0]


def _jvp(primals: Any, tangents: Any, *, reverse: bool, kind: str) -> tuple[Array, Array]:
    (values, link), (d_values, d_link) = primals, tangents
    total = _scan.bind(values, link, reverse=reverse, kind=kind)
    source = ad.instantiate_zeros(d_values)
    if not isinstance(d_link, ad.Zero):
        through = _shift(d_link * total, -1) if reverse else d_link * _shift(total, 1)
        source = through if isinstance(d_values, ad.Zero) else source + through
    return total, _scan.bind(source, link, reverse=reverse, kind=kind)


def _transpose(cotangent: Any, values: Any, link: Array, *, reverse: bool, kind: str) -> Any:
    return _scan.bind(ad.instantiate_zeros(cotangent), link, reverse=not reverse, kind=kind), None


def _batch(arguments: Any, axes: Any, **parameters: Any) -> tuple[Array, int]:
    values, link = (
        array[..., None] if axis is None else jnp.moveaxis(array, axis, -1)
        for array, axis in zip(arguments, axes, strict=True)
    )
    values = jnp.broadcast_to(values, jnp.broadcast_shapes(values.shape, link.shape))
    return _scan.bind(values, link, **parameters), values.ndim - 1


@partial(jax.jit, static_argnames=("reverse", "kind"))
def _eager(values: Array, link: Array, *, reverse: bool, kind: str) -> Array:
    if not isinstance(values, jax.core.Tracer):  # under jax.disable_jit
        return _parallel(values, link, reverse=reverse, kind=kind)
    return _scan.bind(values, link, reverse=reverse, kind=kind)


_scan = type(lax.add_p)("restarting_scan")  # jax.extend.core.Primitive, whose import is slow
_scan.def_impl(_eager)
_scan.def_abstract_eval(lambda values, link, **_: values.update(weak_type=False))
ad.primitive_jvps[_scan] = _jvp
ad.primitive_transposes[_scan] = _transpose
batching.primitive_batchers[_scan] = _batch
mlir.register_lowering(_scan, mlir.lower_fun(_parallel, multiple_results=False))
mlir.register_lowering(_scan, mlir.lower_fun(_serial, multiple_results=False), platform="cpu")
