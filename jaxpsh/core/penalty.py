"""A penalty spread over groups of coefficients, and the test of stationarity.

Every array here has one entry per column. A group's value is repeated on each of its columns, so
the number of groups is never part of a shape.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsh.core.arrays import dot, ratio
from jaxpsh.penalties import Penalty

# A slope below this is no penalty at all.
NEGLIGIBLE = 1e-15
_DENSE = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Groups:
    """Groups of adjacent columns.

    Attributes:
        first: (d,) the first column of each column's group.
        size: (d,) the number of columns in it.
        factor: (d,) what multiplies λ: √size and any penalty weight.
        spread: (d,) each column's own standard deviation.
        unit: (d,) what multiplies the tolerance; 1 for standardized columns.
        width: No group is larger.
    """

    first: Any
    size: Any
    factor: Any
    spread: Any
    unit: Any
    width: int = field(metadata={"static": True})

    def sum(self, values: Array) -> Array:
        """Each column's group total, along the last axis."""
        if self.width == 1:
            return values
        if len(self.first) <= _DENSE:  # a product compiles and runs faster than a scatter
            return dot(values, (self.first[:, None] == self.first[None]).astype(values.dtype))
        return jnp.zeros_like(values).at[..., self.first].add(values)[..., self.first]

    def norm(self, values: Array) -> Array:
        if self.width == 1:
            return jnp.abs(values)
        squares = self.sum(values**2)
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def runs(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`first` and `size` for labels whose equal values are adjacent."""
    starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
    sizes = np.diff(np.r_[starts, len(labels)])
    return np.repeat(starts, sizes).astype(np.int32), np.repeat(sizes, sizes).astype(np.int32)


def tolerance_unit(spread: Any, tolerance: Any, dtype: Any) -> Any:
    """`unit` for columns that are not standardized, from their standard deviations.

    A narrow column needs a finer tolerance, and rounding denies a wide one the nominal one.
    """
    spread = spread + (spread == 0)
    return spread.clip(max=1).clip(min=spread * 100 * float(np.finfo(dtype).eps) / tolerance)


class GroupPenalty(NamedTuple):
    """scale × Σ_g p(‖b_g‖; factor_g λ): what is subtracted from l / n."""

    penalty: Penalty
    groups: Groups
    scale: Any
    lam: Any

    def value(self, coef: Array) -> Array:
        lam = self.lam * self.groups.factor
        values = jax.vmap(self.penalty.value)(self.groups.norm(coef), jnp.where(lam > 0, lam, 1))
        return self.scale * jnp.sum(jnp.where(lam > 0, values / self.groups.size, 0))

    def slope(self, size: Array) -> Array:
        """p′ at each column's group norm."""
        lam = jnp.broadcast_to(self.lam * self.groups.factor, size.shape)
        return (self.scale * self.penalty.slope(size, lam)).astype(size.dtype)

    def bend(self, size: Array) -> Array:
        """p″ at each column's group norm."""
        return jax.jvp(self.slope, (size,), (jnp.ones_like(size),))[1]

    def lqa_diagonal(self, coef: Array) -> Array:
        """The diagonal of the paper's A."""
        size = self.groups.norm(coef)
        return self.slope(size) / (size + 1e-6)

    def gaps(self, coef: Array, score: Array) -> Array:
        """How far each column's group is from stationary, given score / n."""
        size = self.groups.norm(coef)
        slope = self.slope(size)
        gap = self.groups.norm(score - slope * ratio(coef, size))
        return jnp.where(size > 0, gap, gap - slope)

    def imbalance(self, coef: Array, score: Array) -> Array:
        """The part of score / n that the penalty does not hold back."""
        size = self.groups.norm(coef)
        slope = self.slope(size)
        at_zero = score * ratio(slope, self.groups.norm(score)).clip(max=1)
        return score - jnp.where(size > 0, slope * ratio(coef, size), at_zero)

    def violation(self, coef: Array, score: Array) -> Array:
        """The worst gap, as it is compared with the tolerance."""
        return jnp.max(self.gaps(coef, score) / self.groups.unit)
