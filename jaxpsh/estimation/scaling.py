"""Centre the columns and orthonormalize each group, so that units and coding do not matter.

β is on the user's scale. b is on the solver's: its columns are ordered by group, and a column
that is left out stays in place as zeros, so that no shape depends on the values. More columns of
zeros may follow as padding, so b has D ≥ d entries.

An interaction's columns have their main effects projected out first. What is left depends on no
reference level and no origin, and to use it is to use the main effects too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing
from jaxpsh.estimation.centring import CentredColumns, DenseCentred, Gather, SparseCentred
from jaxpsh.inputs import Matrix, SparseMatrix

CONSTANT = "constant"
CONSTANT_IN_CENTERS = "constant within every center"
COLLINEAR = "collinear with earlier columns"

_ROUNDING = 1e-13  # of a sum, as a share of its terms
_ALL_BUT_ZERO = 1e-30

Block = tuple[np.ndarray, np.ndarray]
_Pairs = list[tuple[np.ndarray, np.ndarray]]  # `Interactions`, in b's order
Interactions = Sequence[tuple[Sequence[int], Sequence[int]]]  # columns, and their main effects'


class Projection(NamedTuple):
    """The solver's `columns` are an interaction's less `slopes` times its `main_effects`."""

    columns: np.ndarray
    main_effects: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True)
class Scaling:
    """The map between β and b. Arrays are (D,), in b's order.

    Attributes:
        order: (d,) the entry of β that each entry of b stands for.
        groups: Each column's group.
        mean: Each column's mean.
        scale: β / b for a column on its own; 0 for one that is left out.
        spread: The standard deviation of the solver's column.
        blocks: For each orthonormalized group, its columns and W, where β = scale × (b W).
        projections: One for each interaction, from the highest order.
        left_out: The reason for each entry of β that is held at zero.
    """

    order: np.ndarray
    groups: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    spread: np.ndarray
    blocks: tuple[Block, ...]
    projections: tuple[Projection, ...]
    left_out: dict[int, str]

    @property
    def alive(self) -> np.ndarray:
        return self.scale != 0

    @property
    def deviation(self) -> np.ndarray:
        """(d,) the standard deviation of the user's columns, in β's order."""
        return (self.spread / np.where(self.alive, self.scale, 1))[np.argsort(self.order)]

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Put `values`, which follow β along their last axis, in b's order."""
        arranged = np.zeros((*values.shape[:-1], len(self.scale)), values.dtype)
        arranged[..., : len(self.order)] = values[..., self.order]
        return arranged

    def to_user(self, b: np.ndarray) -> np.ndarray:
        """β from b, along the last axis."""
        b = np.array(b, np.float64)
        for columns, whiten in self.blocks:
            b[..., columns] = b[..., columns] @ whiten
        for columns, main_effects, slopes in reversed(self.projections):
            b[..., main_effects] -= b[..., columns] @ slopes
        if self.projections:
            # In a balanced design the slopes are 0, but a coefficient of 0 means "not selected".
            b[self.with_main_effects(b != 0) & (b == 0)] = _ALL_BUT_ZERO
        return np.take(b * self.scale, np.argsort(self.order), -1) + 0.0  # no negative zeros

    def from_user(self, beta: np.ndarray) -> np.ndarray:
        """b from β, along the last axis."""
        b = self.arrange(beta) * self.alive / np.where(self.alive, self.scale, 1)
        size = np.zeros(b.shape)
        for columns, main_effects, slopes in self.projections:
            size[..., columns] += np.abs(b[..., columns])
            size[..., main_effects] += size[..., columns] @ (1 + np.abs(slopes))
            b[..., main_effects] += b[..., columns] @ slopes
        # A main effect that only its interaction brought in comes back as exactly 0.
        b[np.abs(b) < _ROUNDING * size] = 0
        for columns, whiten in self.blocks:
            b[..., columns] = b[..., columns] @ np.linalg.inv(whiten)
        return b

    def with_main_effects(self, used: np.ndarray) -> np.ndarray:
        """A mask of b along the last axis, with the main effects of each interaction in it."""
        used = used.copy()
        for columns, main_effects, _ in self.projections:
            used[..., main_effects] |= used[..., columns].any(axis=-1, keepdims=True)
        return used & self.alive


def standardize(
    X: Matrix,
    source: np.ndarray,
    groups: np.ndarray,
    weight: np.ndarray,
    *,
    names: tuple[str, ...],
    shape: tuple[int, int],
    rescale: bool,
    strata: np.ndarray | None,
    left_out: dict[int, str],
    interactions: Interactions,
    gather: Gather,
) -> tuple[Any, Scaling]:
    """Build the solver's matrix, padded with zeros, and the map back to β.

    Args:
        X: (n, columns), which is only read. A sparse one gives `SparseColumns`, not an array.
        source: (d,) the column of X behind each entry of β.
        groups: (d,) the group of each entry.
        weight: (n,) case weights.
        shape: (D, padded rows).
        rescale: False to centre only.
        strata: (n,) the centers, if a column must vary within one to be of use.
        left_out: Entries already known to be held at zero.
        interactions: Entries of β to project on others, from the highest order.
    """
    order, share = np.argsort(groups, kind="stable"), weight / gather(weight.sum()).sum()
    centred: DenseCentred | SparseCentred
    if isinstance(X, SparseMatrix):
        centred = SparseCentred(X, source[order], share, shape)
    else:
        centred = DenseCentred(X, source[order], share, shape, gather)
    mean, spread = centred.mean, centred.spread
    if not np.isfinite(spread).all():
        huge = listing(names[j] for j in order[~np.isfinite(spread)])
        raise InputError(f"The values of {huge} are too large to square. Rescale them.")

    constant = spread <= 1e-14 * np.abs(mean)
    left_out = dict.fromkeys(order[constant].tolist(), CONSTANT) | left_out
    if strata is not None:
        absorbed = gather(centred.constant_within(strata)).all(axis=0)
        left_out = dict.fromkeys(order[absorbed].tolist(), CONSTANT_IN_CENTERS) | left_out
    alive = ~np.isin(order, list(left_out))
    scale = ~constant / np.where(~constant & rescale, spread, 1)

    position, groups = np.argsort(order), groups[order]
    pairs = [(position[list(own)], position[list(main)]) for own, main in interactions]
    pairs, blocks, projections = _with_whole_groups(pairs, groups), list[Block](), []
    for part in centred.parts(scale, _linked(groups, pairs, rescale)):
        projected, whitened = _combine(part, groups, pairs, alive, rescale, gather)
        projections += projected
        for columns, kept, whiten in whitened:
            alive[columns[~kept]] = False
            blocks.append((columns[kept], whiten))
    left_out = dict.fromkeys(order[~alive].tolist(), COLLINEAR) | left_out
    scale[~alive] = 0

    spare = np.arange(shape[0] - len(order))
    return centred.finished(scale), Scaling(
        order=order,
        groups=np.concatenate([groups, len(order) + spare]),
        mean=np.concatenate([mean, 0 * spare]),
        scale=np.concatenate([scale, 0 * spare]),
        spread=np.concatenate([spread * scale, 0 * spare]),
        blocks=tuple(blocks),
        projections=tuple(projections),
        left_out=left_out,
    )


def _linked(groups: np.ndarray, interactions: _Pairs, rescale: bool) -> list[np.ndarray]:
    """The sets of columns that are combined: all groups in interactions, and each other group."""
    joined = np.zeros(groups.max(initial=0) + 1, bool)
    for pair in interactions:
        joined[groups[np.concatenate(pair)]] = True
    starts = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
    several = (np.diff(starts) > 1) & ~joined[groups[starts[:-1]]] & rescale
    sets = [np.arange(starts[k], starts[k + 1]) for k in np.flatnonzero(several)]
    return [np.flatnonzero(joined[groups]), *sets] if joined.any() else sets


def _combine(
    part: CentredColumns,
    groups: np.ndarray,
    interactions: _Pairs,
    alive: np.ndarray,
    rescale: bool,
    gather: Gather,
) -> tuple[list[Projection], list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """Project the interactions of a part and orthonormalize its groups, in place.

    Returns:
        The projections, and for each group its columns, a mask of those that are kept, and W.
    """
    at, Z, share = part

    def gram(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return gather((a * share) @ b.T).sum(axis=0)

    pairs = [(at.searchsorted(a), at.searchsorted(b)) for a, b in interactions if a[0] in at]
    projections, ignored = _project(Z, pairs, alive[at], gram)
    Z[~alive[at]] = 0

    whitened = []
    starts = np.flatnonzero(np.diff(groups[at], prepend=-1, append=-1))
    projected = np.isin(starts[:-1], list(ignored))
    for k in np.flatnonzero((np.diff(starts) > 1) | projected) if rescale else ():
        columns, group = np.arange(starts[k], starts[k + 1]), Z[starts[k] : starts[k + 1]]
        measured = group
        if not ignored.keys().isdisjoint(columns):
            measured = np.array([Z[j] - ignored.get(j, 0) for j in columns])
        kept, whiten = _orthonormalizer(gram(measured, measured))
        group[kept], group[~kept] = whiten @ group[kept], 0
        whitened.append((at[columns], kept, whiten))
    return [Projection(at[own], at[main], slopes) for own, main, slopes in projections], whitened


def _with_whole_groups(interactions: _Pairs, groups: np.ndarray) -> _Pairs:
    """A group is selected as one, so a main effect comes with the plain columns in its group."""
    plain = np.ones(len(groups), bool)
    for columns, _ in interactions:
        plain[columns] = False
    shared, completed = np.bincount(groups[plain], minlength=groups.max(initial=0) + 1) > 1, []
    for columns, main in interactions:
        if shared[groups[main]].any():
            companions = plain & np.isin(groups, np.setdiff1d(groups[main], groups[columns]))
            main = np.r_[main, np.setdiff1d(np.flatnonzero(companions), main)]
        completed.append((columns, main))
    return completed


def _project(
    Z: np.ndarray,
    interactions: _Pairs,
    alive: np.ndarray,
    gram: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[tuple[Projection, ...], dict[int, np.ndarray | float]]:
    """Take the main effects out of each interaction's columns.

    A main effect that the centers absorb has no coefficient to give its part to. That part stays
    in the column, and is returned by column so that it can be ignored when the column is scaled.
    """
    projections, ignored = [], dict[int, np.ndarray | float]()
    for columns, main in interactions:
        columns, main = columns[alive[columns]], main[np.argsort(~alive[main], kind="stable")]
        main = main[~aliased(gram(Z[main], Z[main]), np.ones(len(main)))]
        slopes = np.linalg.solve(gram(Z[main], Z[main]), gram(Z[main], Z[columns])).T
        own = alive[main]
        Z[columns] -= slopes[:, own] @ Z[main[own]]
        rest = np.zeros(len(columns)) if own.all() else slopes[:, ~own] @ Z[main[~own]]
        ignored.update(zip(columns.tolist(), rest, strict=True))
        projections.append(Projection(columns, main[own], slopes[:, own]))
    return tuple(projections), ignored


def _orthonormalizer(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of a group's columns to keep, and the matrix that makes those orthonormal."""
    kept = ~aliased(gram, np.ones(len(gram)))
    return kept, np.linalg.inv(np.linalg.cholesky(gram[np.ix_(kept, kept)]))


def aliased(gram: np.ndarray, reference: np.ndarray, tolerance: float = 1e-10) -> np.ndarray:
    """Which columns add less than `tolerance` × `reference` to the span of the earlier ones."""
    lower = np.zeros(gram.shape)
    for j in range(len(gram)):
        rest = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        if rest[0] > tolerance * reference[j]:
            lower[j:, j] = rest / np.sqrt(rest[0])
    return np.diagonal(lower) == 0
