"""Penalties p(s; λ) on the size s = ‖b‖ of a coefficient, or of a group of them.

A penalty of your own is a subclass with a `value`. Annotated attributes become its arguments. A fit
can be differentiated with respect to those that are floats or arrays. Whole numbers, words and
functions are settings, which may steer Python's own loops and branches.

>>> class Log(Penalty):
...     knee: float = 0.1
...
...     def value(self, size, lam):
...         return lam * self.knee * jnp.log1p(size / self.knee)
>>> round(float(Log().slope(0.1, 2.0)), 6)
1.0
"""

from abc import abstractmethod
from dataclasses import Field, dataclass, fields
from enum import Enum
from numbers import Integral
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey
from jax.typing import ArrayLike

from jaxpsh.errors import InputError

__all__ = ["MCP", "SCAD", "AdaptiveLasso", "ElasticNet", "Lasso", "Penalty", "Ridge"]

# Added to s and λ, so that a derivative at 0 is the one from the right and λ = 0 divides safely.
_TINY = 1e-18


@dataclass_transform(frozen_default=True)
class Penalty:
    """The base of every penalty. A subclass is made a frozen dataclass and a pytree.

    `value` must be 0 at s = 0 and at λ = 0, must not fall as s or λ grows, and must have a
    finite slope at s = 0. Set `convex = True` if it is convex in s: that only saves work.
    """

    convex: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "value" in vars(cls):
            # What a parent knows about its own value need not hold for this one.
            for name in {"convex", "_entry_slope"} - vars(cls).keys():
                setattr(cls, name, vars(Penalty)[name])
        record: Any = dataclass(frozen=True)(cls)
        own = {field.name: field for field in fields(record)}

        def flatten(self: Penalty) -> Any:
            fixed = vars(self).get("_settings")
            if fixed is None:
                fixed = tuple(name for name in own if _is_setting(own[name], getattr(self, name)))
            leaves = [(GetAttrKey(name), getattr(self, name)) for name in own if name not in fixed]
            return leaves, tuple((name, getattr(self, name)) for name in fixed)

        def unflatten(settings: Any, leaves: Any) -> Penalty:
            names = [name for name in own if name not in dict(settings)]
            penalty = cls(**dict(settings), **dict(zip(names, leaves, strict=True)))
            # JAX puts placeholders in the leaves, so which fields are settings is remembered.
            vars(penalty)["_settings"] = tuple(dict(settings))
            return penalty

        # Not `register_dataclass`: from JAX 0.10 on, `jit` now and then takes two such classes with
        # as many fields for the same, and would run MCP's program for SCAD.
        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def value(self, size: Array, lam: Array) -> Array:
        """p(s; λ), for scalars."""
        raise TypeError(f"{type(self).__name__} needs a method value(self, size, lam).")

    def slope(self, size: ArrayLike, lam: ArrayLike) -> Array:
        """p′(s; λ) by autodiff, elementwise."""
        size, lam = jnp.broadcast_arrays(size + _TINY, lam + _TINY)
        flat = size.ravel()
        slopes = jax.jvp(
            lambda s: jax.vmap(self.value)(s, lam.ravel()), [flat], [jnp.ones_like(flat)]
        )
        return slopes[1].reshape(size.shape)

    def _fault(self) -> str | None:
        """What is wrong with the arguments. Construction cannot ask, as they may be tracers."""
        return None

    def _entry_slope(self) -> float | None:
        """p′(0; λ) / λ where that is a known constant, which gives λ_max in closed form."""
        return None


def _is_setting(field: Field[Any], value: Any) -> bool:
    """Whether an argument is fixed when the penalty is compiled. `gamma: float = 3` is not."""

    def fixed(value: Any) -> bool:
        if isinstance(value, tuple):
            return all(map(fixed, value))
        return isinstance(value, Integral | np.bool_ | str | Enum) or callable(value)

    return field.metadata.get("static", field.type not in (float, "float") and fixed(value))


class Pieces(Penalty):
    """p′ = (linear λ − concavity (s − knee λ)₊)₊ + ridge λs.

    Every built-in penalty is these four numbers, so one compiled program serves them all.
    """

    linear: float = 0
    ridge: float = 0
    knee: float = 0
    concavity: float = 0

    @property
    def convex(self) -> Any:  # type: ignore[override]
        return self.concavity == 0

    def value(self, size: Array, lam: Array) -> Array:
        flat_from = (self.knee + self.linear / jnp.where(self.convex, 1, self.concavity)) * lam
        capped = jnp.where(self.convex | (size < flat_from), size, flat_from)
        bend = jnp.where(capped > self.knee * lam, capped - self.knee * lam, 0)
        convex_part = lam * (self.linear * capped + self.ridge * size**2 / 2)
        return convex_part - self.concavity * bend**2 / 2

    def _entry_slope(self) -> float:
        return float(self.linear)


class _BuiltIn(Penalty):
    def value(self, size: Array, lam: Array) -> Array:
        return self._pieces().value(size, lam)

    @abstractmethod
    def _pieces(self) -> Pieces:
        """Its four numbers."""

    def _entry_slope(self) -> float:
        return float(self._pieces().linear)


class Lasso(_BuiltIn):
    """p = λs (Tibshirani 1996)."""

    convex = True

    def _pieces(self) -> Pieces:
        return Pieces(linear=1)


class AdaptiveLasso(Lasso):
    """p = λs / ŝ, with ŝ the size of the unpenalized estimate (Zou 2006).

    `jaxpsh.fit` finds ŝ. In `jaxpsh.core`, use `Lasso` with `penalty_weights` of 1 / ŝ.
    """


class ElasticNet(_BuiltIn):
    """p = λ(αs + (1 − α)s²/2) with α = `l1_ratio` (Zou and Hastie 2005)."""

    convex = True
    l1_ratio: float = 0.5

    def _pieces(self) -> Pieces:
        return Pieces(linear=self.l1_ratio, ridge=1 - self.l1_ratio)

    def _fault(self) -> str | None:
        return None if 0 <= self.l1_ratio <= 1 else "l1_ratio must lie between 0 and 1"


class Ridge(_BuiltIn):
    """p = λs²/2. It shrinks and never selects."""

    convex = True

    def _pieces(self) -> Pieces:
        return Pieces(ridge=1)


class SCAD(_BuiltIn):
    """p′ = λ up to s = λ, then (aλ − s)₊ / (a − 1) (Fan and Li 2001)."""

    a: float = 3.7

    def _pieces(self) -> Pieces:
        return Pieces(linear=1, knee=1, concavity=1 / (self.a - 1))

    def _fault(self) -> str | None:
        return None if 2 < self.a < float("inf") else "a must be a finite number above 2"


class MCP(_BuiltIn):
    """p′ = (λ − s/γ)₊ (Zhang 2010)."""

    gamma: float = 2.7

    def _pieces(self) -> Pieces:
        return Pieces(linear=1, concavity=1 / self.gamma)

    def _fault(self) -> str | None:
        return None if 1 < self.gamma < float("inf") else "gamma must be a finite number above 1"


# The methods behind these are private only to keep them out of the public interface.
def as_data(penalty: Penalty) -> Penalty:
    """A built-in penalty as its `Pieces`. Any other, a subclass of one included, as it is."""
    pieces = vars(type(penalty)).get("_pieces")
    return penalty if pieces is None else pieces(penalty)


def check_arguments(penalty: Penalty) -> None:
    """Refuse a penalty whose arguments are out of range."""
    try:
        fault = penalty._fault()
    except TypeError:
        fault = "the arguments must be numbers"
    if fault:
        raise InputError(f"In {penalty!r}, {fault}.")


def entry_slope(penalty: Penalty | None) -> float | None:
    """p′(0; λ) / λ, where that is a known constant. It is 0 for a penalty that only shrinks."""
    return None if penalty is None else penalty._entry_slope()
