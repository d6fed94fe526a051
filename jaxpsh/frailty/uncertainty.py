"""The errors of the frailty model's predictions, which like its other errors come from J⁻¹.

Three parts are independent: Breslow's jumps, β, and e, which is v's error at a fixed β. Raising
every v lowers the baseline, so e enters center k's log Λ(t) as e_k − c̄ᵀe, where c̄ holds the
centers' mean shares of the risk sets up to t.
"""

from dataclasses import replace

import numpy as np

from jaxpsh.estimation.estimates import Estimate
from jaxpsh.inference.delta_method import ModelErrors, wanted_jumps
from jaxpsh.inference.risk_sets import FittedRiskSets, user_columns
from jaxpsh.records import Baseline, BaselineVariance

_CENTERS_AT_ONCE = 8


class FrailtyErrors(ModelErrors):
    """The model's errors, with those of the centers' effects."""

    def __init__(self, point: Estimate, covariance: np.ndarray) -> None:
        super().__init__(point, covariance)
        problem, theta, deaths = point.problem, point.effects.variance, point.problem.deaths
        self._shares = shares = _center_shares(point)
        information = np.diag(deaths @ shares) - (shares.T * deaths) @ shares
        values, vectors = np.linalg.eigh(information)
        self._effect_roots = vectors * np.sqrt(theta / (1 + theta * values.clip(0)))
        to_user = user_columns(problem, point.columns, point.selected)
        self._shift = point.effects.shift[:, point.columns] @ to_user

    def of_model(self, coef: np.ndarray, jumps: np.ndarray, effects: np.ndarray) -> np.ndarray:
        others = super().of_model(coef - effects @ self._shift, jumps, effects)
        return np.hstack([others, (effects - jumps @ self._shares) @ self._effect_roots])

    def of_baseline(self, baseline: Baseline, times: np.ndarray | None) -> BaselineVariance:
        parts = super().of_baseline(baseline, times)
        wanted = wanted_jumps(baseline.time, times, all_earlier=False)
        jumps = np.exp(baseline.log_jump - baseline.log_jump.max())[:, None]
        mean_shares = (np.cumsum(jumps * self._shares, axis=0) / np.cumsum(jumps, axis=0))[wanted]
        roots, variance = mean_shares @ self._effect_roots, np.full(len(jumps), np.nan)
        variance[wanted] = parts.variance[wanted] + np.sum(roots**2, axis=1)
        own = np.sum(self._effect_roots**2, axis=1)
        return replace(
            parts,
            variance=variance,
            times=None if times is None else np.unique(times),
            center_shift=self._shift,
            center_variance=own - 2 * roots @ self._effect_roots.T,
        )


def _center_shares(point: Estimate) -> np.ndarray:
    """(T, K) each center's share of each risk set."""
    sets, codes = FittedRiskSets(point.conditional, point.coef), range(len(point.effects.effect))
    center = np.asarray(point.problem.cohort.center)[:, None]
    parts = (codes[k : k + _CENTERS_AT_ONCE] for k in codes[::_CENTERS_AT_ONCE])
    return np.hstack([sets.mean_of(center == np.array(part)) for part in parts])
