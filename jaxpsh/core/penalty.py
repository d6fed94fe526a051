"""A penalty on groups of coefficients, and the test of stationarity.

Every array here has one entry for each column. A group's value is repeated on each of its columns,
so the number of groups is never part of a shape.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsh.core.arrays import dot, ratio
from jaxpsh.penalties import Penalty

NEGLIGIBLE = 1e-15  # a slope below this is no penalty at all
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
            return dot(values, self.together().astype(values.dtype))
        return jnp.zeros_like(values).at[..., self.first].add(values)[..., self.first]

    def together(self) -> Array:
        """(d, d) whether two columns are in one group."""
        return self.first[:, None] == self.first[None]

    def norm(self, values: Array) -> Array:
        if self.width == 1:
            return jnp.abs(values)
        squares = self.sum(values**2)
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)

    def gaps(self, coef: Array, score: Array, slope: Array) -> Array:
        """How far each group is from stationary, given u = score / n and the penalty's slope p′.

        A group at zero needs ‖u‖ ≤ p′, and any other needs u = p′ b / ‖b‖.
        """
        size = self.norm(coef)
        gap = self.norm(score - slope * ratio(coef, size))
        return jnp.where(size > 0, gap, gap - slope)

    def violation(self, coef: Array, score: Array, slope: Array) -> Array:
        """The worst gap, as it is compared with the tolerance."""
        return jnp.max(self.gaps(coef, score, slope) / self.unit)


class GroupPenalty(NamedTuple):
    """scale × Σ_g p(‖b_g‖; factor_g λ): what is subtracted from l / n."""

    penalty: Penalty
    groups: Groups
    scale: Any
    lam: Any

    def value(self, coef: Array) -> Array:
        lam, size = self.lam * self.groups.factor, self.groups.size.astype(coef.dtype)
        values = jax.vmap(self.penalty.value)(self.groups.norm(coef), jnp.where(lam > 0, lam, 1))
        return self.scale * jnp.sum(jnp.where(lam > 0, values / size, 0))

    def slope(self, size: Array) -> Array:
        """p′ at each column's group norm."""
        lam = jnp.broadcast_to(self.lam * self.groups.factor, size.shape)
        return self.scale * self.penalty.slope(size, lam).astype(size.dtype)

    def curvature(self, size: Array) -> Array:
        """p″ at each column's group norm."""
        return jax.jvp(self.slope, (size,), (jnp.ones_like(size),))[1]

    def lqa_diagonal(self, coef: Array) -> Array:
        """The diagonal of the paper's A."""
        size = self.groups.norm(coef)
        return self.slope(size) / (size + 1e-6)

    def violation(self, coef: Array, score: Array) -> Array:
        return self.groups.violation(coef, score, self.slope(self.groups.norm(coef)))


def runs(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`first` and `size` for labels whose equal values are adjacent."""
    changes = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    edges = np.concatenate([[0], changes, [len(labels)]]).astype(np.int32)
    sizes = edges[1:] - edges[:-1]
    return np.repeat(edges[:-1], sizes), np.repeat(sizes, sizes)


def tolerance_unit(spread: Any, tolerance: Any, dtype: Any) -> Any:
    """`unit` for columns that are not standardized, from their standard deviations.

    A narrow column needs a finer tolerance, and rounding denies a wide one the nominal one.
    """
    spread = spread + (spread == 0).astype(spread.dtype)
    return spread.clip(max=1).clip(min=spread * 100 * float(np.finfo(dtype).eps) / tolerance)
