"""The result of `jaxpsh.fit`."""

from dataclasses import dataclass

import numpy as np

from jaxpsh.inputs.cohort import Schema
from jaxpsh.results.records import Baseline, Frailty, Path, Recipe, Record, TimeEffects


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Record):
    """A fitted model. It is immutable and holds no patient rows.

    Attributes:
        model: "pooled", "stratified", "highly_stratified", "marginal" or "frailty".
        penalty: The penalty as text, such as "MCP(gamma=2.7)"; None without one.
        criterion: The name of what chose λ, such as "BIC".
        names: One per coefficient: the design columns, then any time effects.
        path: The fit at every λ.
    """

    model: str
    penalty: str | None
    criterion: str
    names: tuple[str, ...]
    path: Path
    _chosen: int  # the row of `path`
    _covariance: np.ndarray  # (s, s), over the s non-zero coefficients in their order
    _schema: Schema
    _recipe: Recipe
    _baseline: Baseline | None  # None for the highly stratified model
    _time_effects: TimeEffects | None = None
    _frailty: Frailty | None = None
    _left_out: tuple[str, ...] = ()  # constant or collinear columns, held at zero
    _infinite: tuple[str, ...] = ()  # columns whose estimate has no finite value

    @property
    def coef(self) -> np.ndarray:
        """The coefficients at the chosen λ; 0 for a column that was not selected."""
        return self.path.coef[self._chosen]

    @property
    def se(self) -> np.ndarray:
        """The standard errors; NaN for a column that was not selected."""
        se = np.full(len(self.names), np.nan)
        se[self.coef != 0] = np.sqrt(np.diag(self._covariance))
        return se

    @property
    def cov(self) -> np.ndarray:
        """The (d, d) covariance; NaN in the rows and columns that were not selected."""
        cov = np.full((len(self.names),) * 2, np.nan)
        cov[np.ix_(self.coef != 0, self.coef != 0)] = self._covariance
        return cov

    @property
    def selected(self) -> tuple[str, ...]:
        """The names of the non-zero columns."""
        return tuple(self.names[j] for j in np.flatnonzero(self.coef))

    @property
    def log_likelihood(self) -> float:
        """The log partial likelihood at the chosen λ, without the penalty."""
        return float(self.path.log_likelihood[self._chosen])

    @property
    def lambda_(self) -> float:
        """The chosen λ."""
        return float(self.path.lambdas[self._chosen])

    @property
    def converged(self) -> bool:
        """Whether the estimate at the chosen λ is stationary."""
        return bool(self.path.converged[self._chosen])
