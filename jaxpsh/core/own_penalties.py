"""Make compiled code follow a user's penalty when it is edited between two calls.

JAX reuses a trace while the arguments' types stay the same. But a penalty's `value` may read a
class attribute, a global or a closure, and a notebook changes those without changing the type.
So each version of a penalty, told apart by what it traces to, gets a type of its own.
"""

from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpsh.penalties import Penalty

_versions: dict[Hashable, type[Penalty]] = {}


def as_it_is_now(penalty: Penalty) -> Penalty:
    """The penalty, as an instance of the subclass that stands for its present behavior.

    It takes a trace, of some milliseconds, so call it once for a fit. A built-in is unchanged.
    """
    own = vars(type(penalty)).get("_version_of", type(penalty))
    if own.__module__ == Penalty.__module__:
        return penalty
    key = own, penalty.convex is True, _fingerprint(penalty)
    if key not in _versions:
        members = {"__module__": own.__module__, "_version_of": own}
        _versions[key] = type(own.__name__, (own,), members)
    version = object.__new__(_versions[key])
    vars(version).update(vars(penalty))
    return version


def _fingerprint(penalty: Penalty) -> Hashable:
    """The operations and constants of the penalty's value and slope."""
    size = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))
    trace = jax.make_jaxpr(lambda p, size, lam: (p.value(size, lam), p.slope(size, lam)))
    try:
        traced = trace(penalty, size, size)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"JAX cannot trace {type(penalty).__name__}.value. Write it with jax.numpy, and with "
            "jnp.where in place of an if."
        ) from error
    constants = list(_constants(traced))
    if any(isinstance(x, jax.core.Tracer) for x in constants):
        return object()  # it reads a value that is being traced, which no later call can share
    return str(traced), *(np.asarray(x).tobytes() for x in constants)


def _constants(part: Any) -> Iterator[Any]:
    """The arrays that a jaxpr and those inside it have captured. Its text leaves them out."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
    elif hasattr(part, "eqns"):
        yield from getattr(part, "consts", ())
        for equation in part.eqns:
            yield from (x.val for x in equation.invars if hasattr(x, "val"))
            yield from _constants(list(equation.params.values()))
