"""One data set as the solver sees it, and its likelihood with the first two derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxpsh.core.design import Design, Objective
from jaxpsh.core.fast.blocks import block_columns
from jaxpsh.core.risk_set import CENTER_ROLES, CenterRole, Layout, RiskSets
from jaxpsh.errors import InputError
from jaxpsh.estimation import programs
from jaxpsh.estimation.columns import Columns, DenseColumns, SparseColumns
from jaxpsh.estimation.plan import Plan
from jaxpsh.estimation.scaling import Scaling
from jaxpsh.inputs import Cohort, check_memory
from jaxpsh.runtime import sharding
from jaxpsh.runtime.padding import Shape, is_small, pad, power_of_two
from jaxpsh.runtime.processes import Shared, gather
from jaxpsh.runtime.threads import suit_threads

WIDE = 256  # columns, above which only a working set of them enters the information matrix
LEAST_SET = 128  # columns in a working set, unless there are very many rows
MOST_COLUMNS = 4096  # at once in the information matrix
_ROOMY = 2**23  # elements of a working set, up to which one more compilation costs more than room


class Prior(NamedTuple):
    """A term slopeᵀb − bᵀ information b / 2 that is added to the log-likelihood."""

    slope: np.ndarray
    information: np.ndarray


@dataclass(frozen=True)
class Problem:
    """One data set, ready to be solved. Coefficients are (D,), on the solver's scale.

    Attributes:
        design, layout: Padded to `shape`, on the device. The design of a `sparse` problem has
            `SparseColumns` for its X, so a program can be given only what `take` makes of it.
        weight: (n,) case weights: counts, times sampling weights scaled to a mean of 1.
        event_rows: (T,) a row of each event time, by stratum and time. The i-th is bin i + 1.
        rows, events, centers: The weighted counts of patients and so on, over all processes.
        shared: The designs of all processes, where there are several.
        bandwidth: Of the interpolation of time effects; 0 without them.
        prior: What random effects add, once they are written as a function of the coefficients.
    """

    cohort: Cohort
    plan: Plan
    design: Design
    layout: Layout
    scaling: Scaling
    shape: Shape
    weight: np.ndarray
    event_rows: np.ndarray
    rows: float
    events: float
    centers: int
    shared: Shared | None
    bandwidth: int = 0
    prior: Prior | None = None

    @property
    def role(self) -> CenterRole:
        return CENTER_ROLES[self.plan.model]

    @property
    def objective(self) -> Objective:
        """The likelihood of all the rows."""
        return self.shared or self.design

    @property
    def width(self) -> int:
        """D, the number of the solver's columns with their padding."""
        return len(self.scaling.scale)

    @property
    def wide(self) -> bool:
        return self.width > WIDE and self.shared is None

    @property
    def sparse(self) -> bool:
        return isinstance(self.design.X, SparseColumns)

    @property
    def columns(self) -> Columns:
        X: Any = self.design.X
        return X if self.sparse else DenseColumns(np.asarray(X))

    @property
    def small(self) -> bool:
        return is_small(self.shape.rows, self.width)

    @property
    def suits_threads(self) -> bool:
        """Whether several fits of this size may run side by side."""
        return suit_threads(self.plan.options, self.shape.rows * self.width)

    @property
    def suits_overlap(self) -> bool:
        """Whether parts of this fit may. Those of a wide one share the columns that they take."""
        return self.suits_threads and not self.wide

    @property
    def event_bins(self) -> slice:
        """The bins that hold an event time, after the void one and before the padding."""
        return slice(1, 1 + len(self.event_rows))

    @property
    def deaths(self) -> np.ndarray:
        """(T,) the weight of the events at each time."""
        return np.asarray(self.design.sets.deaths, float)[self.event_bins]

    def cast(self, values: np.ndarray | float) -> np.ndarray:
        return np.asarray(values, self.plan.options.dtype)

    def evaluate(self, coefs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (L,) log-likelihoods and (L, D) scores at (L, D) coefficients."""
        if not len(coefs):
            return np.zeros(0), np.zeros((0, self.width))
        evaluate = self._evaluate_sparse if self.sparse else programs.evaluate
        count = len(coefs)
        size = block_columns(self.design.sets.cells) if count > 2 or self.small else 1
        batches = np.resize(self.cast(coefs), (-(-count // size), size, self.width))
        parts = zip(*(evaluate(self.objective, batch) for batch in batches), strict=True)
        values, scores = (np.concatenate(part, dtype=float)[:count] for part in parts)
        if self.prior is None:
            return values, scores
        slope, fall = self.prior.slope, coefs @ self.prior.information
        return values + np.sum(coefs * (slope - fall / 2), axis=1), scores + slope - fall

    def log_likelihoods(self, coefs: np.ndarray) -> np.ndarray:
        return self.evaluate(coefs)[0]

    def _evaluate_sparse(self, design: Any, coefs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Design.evaluate`, with the two products made on the host."""
        nodes = [(1, design.sets)]
        if design.nodes is not None:
            sets, pairs = (
                jax.device_get(design.sets),
                zip(*jax.device_get(design.nodes), strict=True),
            )
            nodes = [(f, sets.emphasize(share)) for f, share in pairs if share.any()]
        values, scores = np.zeros(len(coefs)), np.zeros(coefs.shape)
        for f, sets in nodes:
            value, slopes = self._residuals(coefs * f, sets)
            values += value
            scores += f * self.columns.products(slopes).T
        return values, scores

    def _residuals(self, coefs: np.ndarray, sets: RiskSets) -> tuple[np.ndarray, ...]:
        eta = self.cast((self.columns.times(coefs) + np.asarray(self.design.offset)).T)
        return tuple(map(np.asarray, programs.residuals(eta, sets)))

    def log_likelihood(self, coef: np.ndarray) -> float:
        return float(self.evaluate(coef[None])[0][0])

    def score(self, coef: np.ndarray) -> np.ndarray:
        return self.evaluate(coef[None])[1][0]

    def information(self, coef: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Minus the Hessian, over `columns`."""
        design, narrowed, within = self.narrow(coef, columns)
        at_zero = not (self.wide or coef.any())
        matrix = self.null_information if at_zero else self._information(design, narrowed)
        matrix = matrix[np.ix_(within, within)]
        if self.prior is None:
            return matrix
        return matrix + self.prior.information[np.ix_(columns, columns)]

    @cached_property
    def null_information(self) -> np.ndarray:
        """At zero, where both the search for collinear columns and the path begin. No `prior`."""
        return self._information(self.design, self.cast(np.zeros(self.width)))

    def _information(self, design: Design, coef: np.ndarray) -> np.ndarray:
        own = np.asarray(programs.information(design, coef, self.cast(1)), float)
        return gather(self.plan.options, own).sum(axis=0)

    def narrow(
        self, coef: np.ndarray, columns: np.ndarray
    ) -> tuple[Design, np.ndarray, np.ndarray]:
        """A design no wider than it need be, with `coef` and `columns` restated for it."""
        if not self.wide:
            return self.design, self.cast(coef), columns
        kept = np.union1d(np.flatnonzero(coef), columns)
        index = self.padded_columns(kept)
        design = self.take(index, keep=True)
        coef = self.cast(np.where(index < self.width, coef[index % self.width], 0))
        return design, coef, np.searchsorted(kept, columns)

    def take(self, index: np.ndarray, keep: bool = False) -> Design:
        """The design with only the columns `index`, which are dense.

        With `keep`, columns that were made from a sparse X serve again until others are taken.
        """
        design = self.design
        if not self.sparse:
            return programs.take(design, index)
        check_memory(
            8 * len(index) * self.shape.rows,
            "The columns in the model are held densely, and room for "
            f"{len(index):,} of them in {len(self.weight):,} rows",
            "Use a penalty that selects, such as 'lasso', or a larger λ",
        )
        devices, nodes = sharding.resolve(self.plan.options.devices), design.nodes
        if nodes is not None:
            multiplier = np.take(np.asarray(nodes.multiplier), index, axis=1, mode="clip")
            nodes = nodes._replace(multiplier=jax.device_put(multiplier))
        if (X := self._kept.pop(index.tobytes(), None)) is None:
            self._kept.clear()
            X = sharding.by_rows(self.cast(self.columns.dense(index)), devices)
        if keep:
            self._kept[index.tobytes()] = X
        return design._replace(X=X, nodes=nodes)

    @cached_property
    def _kept(self) -> dict[bytes, Any]:
        return {}

    def room_for(self, count: int) -> int:
        """The size of a set that holds `count` columns: one of a few, tighter if it is large."""
        size = power_of_two(count, LEAST_SET)
        step = max(size // min(power_of_two(1 + size * self.shape.rows // _ROOMY, 1), 8), 32)
        return step * max(-(-count // step), 1)

    def padded_columns(self, columns: np.ndarray) -> np.ndarray:
        """Indices for `take`, filled up to one of a few sizes with columns of zeros."""
        if len(columns) > MOST_COLUMNS:
            raise InputError(
                f"This fit has {len(columns):,} columns in the model at once, and the limit is "
                f"{MOST_COLUMNS:,}. Use a penalty that selects, such as 'elastic_net', or a "
                "larger λ."
            )
        spare = self.room_for(len(columns)) - len(columns)
        return np.r_[columns, self.width + np.arange(spare)].astype(np.int32)

    def with_weights(self, weight: np.ndarray) -> Self:
        """The problem whose likelihood, G included, has other (n,) case weights."""
        sets = programs.weigh(self.layout, pad(self.cast(weight), self.shape.rows))
        return replace(self, design=self.design._replace(sets=sets), weight=weight)

    def with_offset(self, extra: np.ndarray) -> Self:
        """The problem with (n,) `extra` added to the linear predictor."""
        offset = np.asarray(self.design.offset) + pad(self.cast(extra), self.shape.rows)
        return replace(self, design=self.design._replace(offset=jax.device_put(offset)))
