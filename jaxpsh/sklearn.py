"""`jaxpsh.fit` as a scikit-learn estimator."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "jaxpsh.sklearn needs scikit-learn 1.8 or later. Run: pip install scikit-learn --upgrade"
    ) from error

from jaxpsh import fitting, metrics
from jaxpsh.arguments import (
    Censored,
    CriterionName,
    Data,
    GroupLabels,
    ModelName,
    PenaltyName,
    PenaltyScale,
    PenaltyWeights,
    PerRow,
    PerRowColumns,
    StatusValue,
    Variance,
)
from jaxpsh.criteria import Criterion
from jaxpsh.errors import InputError, listing
from jaxpsh.inputs import Schema, check_aligned
from jaxpsh.inputs.formulas import needed_columns, width
from jaxpsh.inputs.outcomes.pairs import split_outcome
from jaxpsh.inputs.tables import as_table
from jaxpsh.options import Cox, Grid, KaplanMeier, Options
from jaxpsh.penalties import Penalty
from jaxpsh.results.fit import record_of

__all__ = ["FineGray"]

_ROUTED = "center", "entry", "id", "offset"


class FineGray(BaseEstimator):
    """Penalized Fine-Gray regression, for `clone`, `Pipeline`, `GridSearchCV` and selectors.

    The parameters are those of `jaxpsh.fit`; `options=None` means the default options. `y` holds
    time and status, as two columns in either order. Their names or values must show which is
    which; the names "time" and "status" always do.

    `center`, `entry`, `id` and `offset` are requested as metadata by default, so routing them needs
    only `sklearn.set_config(enable_metadata_routing=True)`.

    Attributes:
        fit_: The `jaxpsh.Fit`, with its tables and plots.
        coef_: Its coefficients, in the order of `fit_.names`.
        feature_importances_: For each column of `X`, the largest absolute coefficient of the terms
            that use it, or 0. `SelectFromModel` and `RFE` choose by these.
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(_ROUTED, True)
    __metadata_request__score: ClassVar = dict.fromkeys(_ROUTED, True)
    __metadata_request__predict: ClassVar = {"offset": True}

    def __init__(
        self,
        *,
        formula: str | None = None,
        model: ModelName | None = None,
        cause: StatusValue = 1,
        censored: Censored = 0,
        penalty: PenaltyName | Penalty | None = "mcp",
        lambdas: ArrayLike | Grid | None = None,
        groups: GroupLabels | None = None,
        penalty_weights: PenaltyWeights | None = None,
        penalty_scale: PenaltyScale = "rows",
        standardize: bool = True,
        criterion: CriterionName | Criterion = "bic",
        censoring: KaplanMeier | Cox | None = None,
        variance: Variance = "sandwich",
        options: Options | None = None,
    ) -> None:
        self.formula = formula
        self.model = model
        self.cause = cause
        self.censored = censored
        self.penalty = penalty
        self.lambdas = lambdas
        self.groups = groups
        self.penalty_weights = penalty_weights
        self.penalty_scale = penalty_scale
        self.standardize = standardize
        self.criterion = criterion
        self.censoring = censoring
        self.variance = variance
        self.options = options

    def fit(
        self,
        X: Data,
        y: Data,
        center: PerRowColumns | None = None,
        sample_weight: PerRow | None = None,
        entry: PerRow | None = None,
        id: PerRow | None = None,
        offset: PerRow | None = None,
    ) -> Self:
        """Fit the model. Each argument after `y` has a value per row, or names a column of `X`."""
        settings = self.get_params(deep=False)
        if self.options is None:
            del settings["options"]
        time, status = split_outcome(y, self.cause, self.censored)
        self.fit_ = fitting.fit(
            X,
            time,
            status,
            center,
            weights=sample_weight,
            entry=entry,
            id=id,
            offset=offset,
            **settings,
        )
        self.feature_importances_ = _importances(record_of(self.fit_).schema, self.fit_.coef, X)
        self.n_features_in_ = len(self.feature_importances_)
        columns = list(getattr(X, "column_names" if hasattr(X, "num_rows") else "columns", ()))
        self.__dict__.pop("feature_names_in_", None)
        if columns and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, object)
        return self

    @property
    def coef_(self) -> np.ndarray:
        # scikit-learn's selectors assume that `coef_` has one value for each column of X, which a
        # formula makes untrue. They use `feature_importances_` only if `coef_` is absent, so it is
        # hidden from them, and from no other caller.
        coef = self.fit_.coef
        by_column = np.array_equal(np.abs(coef), getattr(self, "feature_importances_", ()))
        if not by_column and any(_calls_from("sklearn.feature_selection.")):
            raise AttributeError(
                "coef_ follows fit_.names, not the columns of X. Select by feature_importances_."
            )
        return coef

    def predict(self, X: Data, offset: PerRow | None = None) -> np.ndarray:
        """The linear predictor, with any offset: higher for a higher incidence."""
        check_is_fitted(self)
        return self.fit_.linear_predictor(X, offset=offset)

    def predict_cif(
        self,
        X: Data,
        times: ArrayLike,
        center: PerRowColumns | None = None,
        *,
        new_center: bool = False,
        offset: PerRow | None = None,
    ) -> np.ndarray:
        """The cumulative incidence, as (rows, times). See `Fit.predict_cif`."""
        check_is_fitted(self)
        return self.fit_.predict_cif(X, times, center, new_center=new_center, offset=offset)

    def score(
        self,
        X: Data,
        y: Data,
        center: PerRowColumns | None = None,
        sample_weight: PerRow | None = None,
        entry: PerRow | None = None,
        id: PerRow | None = None,
        offset: PerRow | None = None,
    ) -> float:
        """The C-index: within centers, except for the pooled and marginal models.

        A fold that cannot be scored stops a search, unless its `error_score` is a number.
        """
        check_is_fitted(self)
        schema = record_of(self.fit_).schema
        try:
            pooled = self.fit_.model in ("pooled", "marginal")
            time, status = split_outcome(y, self.cause, self.censored)
            given = {"center": center, "sample_weight": sample_weight, "entry": entry, "id": id}
            check_aligned({"X": X, "y": time, **given})  # the predictions have no index
            return metrics.c_index(
                self.predict(X, self._per_row(X, "offset", offset)),
                time,
                status,
                None if pooled else self._per_row(X, "center", center),
                cause=schema.cause,
                censored=schema.censored_labels,
                weights=self._per_row(X, "weights", sample_weight, required=False),
                entry=self._per_row(X, "entry", entry),
                id=self._per_row(X, "id", id),
            )
        except InputError as error:
            if not _errors_become_nan():
                raise
            # A search would catch the error, give every candidate NaN, and pick the first. It stops
            # only for a score that is not a number, which it quotes: so return the error itself.
            return cast(float, error)

    def _per_row(self, X: Any, role: str, value: Any, required: bool = True) -> Any:
        """The values of a per-row argument. By default they are in the column that `fit` used."""
        roles = record_of(self.fit_).schema.roles
        value = roles.get(role) if value is None else value
        table = as_table(X)
        names = [value] if isinstance(value, str) else roles.get(role) or []
        if isinstance(value, str) or (isinstance(value, list | tuple) and list(value) == names):
            if absent := [name for name in names if table is None or name not in table]:
                raise InputError(
                    f"X has no column {listing(absent)}. Add it, or pass its values to score."
                )
            return X[value] if isinstance(value, str) else {name: X[name] for name in names}
        if value is None and required and role in roles:
            # Without routing, a search hands metadata to `fit` alone and would score it wrongly.
            raise InputError(
                f"The model was fitted with {role}=, so score needs it too. In a search, call "
                "sklearn.set_config(enable_metadata_routing=True) first. A search over a Pipeline "
                "also needs scikit-learn 1.8 or later."
            )
        return value

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.sparse = True
        return tags


def _importances(schema: Schema, coef: np.ndarray, X: Data) -> np.ndarray:
    """For each column of X, the largest absolute coefficient that depends on it."""
    table = as_table(X)
    if table is None or schema.encoding is None:
        return np.abs(coef)
    largest, start = dict.fromkeys(table.names, 0.0), 0
    for block in schema.encoding["blocks"]:
        size = np.abs(coef[start : start + width(block)]).max()
        start += width(block)
        for name in needed_columns({"blocks": [block]}):
            largest[name] = max(largest[name], size)
    return np.array(list(largest.values()))


def _errors_become_nan() -> bool:
    """Whether a search or a cross-validation is scoring, and would record an error as NaN."""
    for variables in _calls_from("sklearn.model_selection."):
        if "error_score" in variables:
            return variables["error_score"] != "raise" and np.isnan(variables["error_score"])
    return False


def _calls_from(package: str) -> Iterator[Mapping[str, Any]]:
    """The variables of each function of `package` that led to this call, the nearest first."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(package):
            yield frame.f_locals
        frame = frame.f_back
