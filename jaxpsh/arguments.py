"""What the public functions accept, as types that an editor can show and complete."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike


class Frame(Protocol):
    """A data frame of pandas, Polars, Arrow or another library."""

    @property
    def columns(self) -> Any: ...


class SparseArray(Protocol):
    """A SciPy sparse matrix or array, in any format."""

    def tocsr(self) -> Any: ...


ColumnName = str
Data = Frame | Mapping[str, Any] | SparseArray | ArrayLike
PerRow = ColumnName | ArrayLike  # a column of the frame, or a value for each row
PerRowColumns = PerRow | Sequence[ColumnName] | Frame
StatusValue = str | int | float | bool
Censored = StatusValue | Sequence[StatusValue] | None

ModelName = Literal["pooled", "stratified", "highly_stratified", "marginal", "frailty"]
PenaltyName = Literal["lasso", "alasso", "scad", "mcp", "ridge", "elastic_net"]
CriterionName = Literal["bic", "aic", "ebic"]
Hazard = Literal["subdistribution", "cause_specific"]
PenaltyScale = Literal["rows", "centers"]
Variance = Literal["sandwich", "corrected", "model"]
OnMissing = Literal["raise", "drop", "impute"]
GroupLabels = Sequence[Hashable] | Mapping[str, Hashable] | np.ndarray
PenaltyWeights = ArrayLike | Mapping[str, float]
TimeFunction = Literal["linear", "log", "log1p"] | Callable[[np.ndarray], ArrayLike]
TimeFunctions = Mapping[str | int, TimeFunction | Sequence[TimeFunction]]
