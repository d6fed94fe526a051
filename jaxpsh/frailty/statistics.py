"""The sampling error of statistics of a frailty model, which like its other errors comes from J⁻¹.

Four parts are independent: the sampling of the rows, Breslow's jumps, β, and v at a fixed β.
"""

import numpy as np

from jaxpsh.estimation.estimates import Estimate
from jaxpsh.frailty.intervals import center_shares
from jaxpsh.inference import influence
from jaxpsh.inference.covariance import inverse_information
from jaxpsh.inference.statistics import Errors, Slopes, square_root


class FrailtyErrors(Errors):
    def __init__(self, point: Estimate, covariance: np.ndarray) -> None:
        super().__init__(point, covariance)
        problem, theta, deaths = point.problem, point.effects.variance, point.problem.deaths
        self._shares = shares = center_shares(point)
        among = np.diag(deaths @ shares) - (shares.T * deaths) @ shares
        values, vectors = np.linalg.eigh(among)
        self._effect_roots = vectors * np.sqrt(theta / (1 + theta * values.clip(0)))
        self._coef_roots = point.to_selected.T @ square_root(inverse_information(point).matrix)
        to_user = influence.user_columns(problem, point.columns, point.selected)
        self._shift = point.effects.shift[:, point.columns] @ to_user

    def roots(self, slopes: Slopes) -> np.ndarray:
        sampling = self.through_mean(slopes.weights.T).T
        return np.hstack([sampling, self.of_model(slopes.coef, slopes.jumps, slopes.effects)])

    def of_model(self, coef: np.ndarray, jumps: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """The part of `roots` that is not from the sampling of the rows."""
        return np.hstack(
            [
                jumps / np.sqrt(self.point.problem.deaths),
                (coef - jumps @ self.means - effects @ self._shift) @ self._coef_roots,
                (effects - jumps @ self._shares) @ self._effect_roots,
            ]
        )
