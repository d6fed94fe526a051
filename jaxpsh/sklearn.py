"""`jaxpsh.fit` as a scikit-learn estimator."""

from typing import Any, ClassVar, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("jaxpsh.sklearn needs scikit-learn. Run: pip install scikit-learn") from error

from jaxpsh import fitting, metrics
from jaxpsh.errors import InputError, listing

__all__ = ["FineGray"]


class FineGray(BaseEstimator):
    """Penalized Fine-Gray regression, for `clone`, `Pipeline` and `GridSearchCV`.

    The parameters are those of `jaxpsh.fit`; `options=None` means the default options. `y` holds
    time and status: two columns in that order, or a frame or structured array of two columns of
    which one is named "time" or "status".

    `center` and `entry` are requested as metadata by default, so routing them needs only
    `sklearn.set_config(enable_metadata_routing=True)`.

    Attributes:
        fit_: The `jaxpsh.Fit`, with its tables and plots.
        coef_: Its coefficients.
    """

    __metadata_request__fit: ClassVar = {"center": True, "entry": True}
    __metadata_request__score: ClassVar = {"center": True, "entry": True}

    def __init__(
        self,
        *,
        formula: str | None = None,
        model: str | None = None,
        cause: Any = 1,
        censored: Any = 0,
        penalty: Any = "mcp",
        lambdas: Any = None,
        groups: Any = None,
        penalty_weights: Any = None,
        penalty_scale: str = "rows",
        standardize: bool = True,
        criterion: Any = "bic",
        censoring: Any = None,
        options: Any = None,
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
        self.options = options

    def fit(
        self, X: Any, y: Any, center: Any = None, sample_weight: Any = None, entry: Any = None
    ) -> Self:
        """Fit the model. `center` and `entry` hold a value per row, or name a column of `X`."""
        settings = self.get_params(deep=False)
        if self.options is None:
            del settings["options"]
        time, status = _outcome(y)
        self.fit_ = fitting.fit(
            X, time, status, center, weights=sample_weight, entry=entry, **settings
        )
        self.coef_ = self.fit_.coef
        columns = list(getattr(X, "columns", ()))
        self.n_features_in_ = len(columns) or (*np.shape(X), 1)[1]
        self.__dict__.pop("feature_names_in_", None)
        if columns and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, object)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The linear predictor: higher for a higher incidence."""
        check_is_fitted(self)
        return self.fit_.linear_predictor(X)

    def predict_cif(
        self, X: Any, times: Any, center: Any = None, *, new_center: bool = False
    ) -> np.ndarray:
        """The cumulative incidence, as (rows, times). See `Fit.predict_cif`."""
        check_is_fitted(self)
        return self.fit_.predict_cif(X, times, center, new_center=new_center)

    def score(
        self, X: Any, y: Any, center: Any = None, sample_weight: Any = None, entry: Any = None
    ) -> float:
        """The C-index: within centers, except for the pooled and marginal models."""
        risk, schema = self.predict(X), self.fit_._schema
        pooled = self.fit_.model in ("pooled", "marginal")
        return metrics.c_index(
            risk,
            *_outcome(y),
            None if pooled else self._per_row(X, "center", center),
            cause=schema.cause,
            censored=schema.censored,
            weights=self._per_row(X, "weights", sample_weight, required=False),
            entry=self._per_row(X, "entry", entry),
        )

    def _per_row(self, X: Any, role: str, value: Any, required: bool = True) -> Any:
        """The argument, or the column that the fit took it from."""
        roles = self.fit_._schema.roles
        value = roles.get(role) if value is None else value
        if isinstance(value, str):
            if value not in list(getattr(X, "columns", ())):
                raise InputError(f"X has no column {value!r}. Add it, or pass its values to score.")
            return X[value]
        if value is None and required and role in roles:
            # Without routing, a search hands metadata to `fit` alone and would score it wrongly.
            raise InputError(
                f"The model was fitted with {role}=, so score needs it too. In a search, call "
                "sklearn.set_config(enable_metadata_routing=True) first."
            )
        return value

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags


def _outcome(y: Any) -> tuple[Any, Any]:
    """The time and the status in `y`."""
    names = list(getattr(y, "columns", getattr(getattr(y, "dtype", None), "names", None) or ()))
    if len(names) == 2:
        swapped = names[0] == "status" or names[1] == "time"
        return (y[names[1]], y[names[0]]) if swapped else (y[names[0]], y[names[1]])
    table = y if isinstance(y, np.ndarray) else np.asarray(y, object)
    if table.ndim != 2 or table.shape[1] != 2:
        found = f"the columns {listing(names)}" if names else f"shape {table.shape}"
        raise InputError(f"y must have two columns, time and status; it has {found}.")
    return table[:, 0], table[:, 1]
