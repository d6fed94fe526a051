"""A weighted linear regression with a random intercept for each center, drawn in every chain.

Arrays have the m chains first and the n rows last. Each step is one product for all the chains.
"""

from typing import NamedTuple

import numpy as np


class Products(NamedTuple):
    """Weighted sums over the rows: of (m, p, p) pairs of predictors, and (m, p, K) by center."""

    gram: np.ndarray
    by_center: np.ndarray


class Predictors:
    """The p predictors: those that all chains share, of which the first is 1, then their own.

    Attributes:
        shared: (p0, n).
        own: (m, p − p0, n) those made from incomplete columns.
        center: (n,) codes; 0 without centers.
        weight: (n,) case weights; 0 for a row that is only filled in.
    """

    def __init__(
        self, shared: np.ndarray, own: np.ndarray, center: np.ndarray, weight: np.ndarray
    ) -> None:
        self.shared, self.own, self.center, self.weight = shared, own, center, weight
        self.centers = int(center.max()) + 1
        self._usual = self._products(weight)

    def products(self, weight: np.ndarray) -> Products:
        """Under (n,) weights. Those under the case weights are kept up to date, not found again."""
        return self._usual if weight is self.weight else self._products(weight)

    def update(self, columns: slice, rows: np.ndarray, values: np.ndarray) -> None:
        """Give some of the chains' own predictors new (m, columns, rows) values."""
        self.own[:, columns, rows] = values
        weighted, start = self.own[:, columns] * self.weight, len(self.shared)
        at = slice(start + columns.start, start + columns.stop)
        gram, by_center = self._usual
        gram[:, at], by_center[:, at] = self.times(weighted), self.sum_by_center(weighted)
        gram[:, :, at] = gram[:, at].mT.copy()

    def times(self, values: np.ndarray) -> np.ndarray:
        """(m, k, p) the products of (m, k, n) values with every predictor."""
        shared = values.reshape(-1, values.shape[-1]) @ self.shared.T
        return np.concatenate([shared.reshape(*values.shape[:2], -1), values @ self.own.mT], axis=2)

    def predict(self, coef: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """(m, n) from (m, p) coefficients and the (m, K) centers' effects."""
        shared, own = np.split(coef, [len(self.shared)], axis=1)
        return shared @ self.shared + (own[:, None] @ self.own)[:, 0] + effects[:, self.center]

    def sum_by_center(self, values: np.ndarray) -> np.ndarray:
        """(..., K) from (..., n)."""
        if self.centers == 1:
            return values.sum(axis=-1, keepdims=True)
        rows = values.reshape(-1, values.shape[-1])
        sums = np.array([np.bincount(self.center, row, self.centers) for row in rows])
        return sums.reshape(*values.shape[:-1], -1)

    def _products(self, weight: np.ndarray) -> Products:
        shared, own, m = self.shared * weight, self.own * weight, len(self.own)
        lower = self.times(own)
        corner = np.tile(shared @ self.shared.T, (m, 1, 1))
        upper = np.concatenate([corner, lower[:, :, : len(shared)].mT], axis=2)
        sums = np.tile(self.sum_by_center(shared), (m, 1, 1)), self.sum_by_center(own)
        return Products(np.concatenate([upper, lower], axis=1), np.concatenate(sums, axis=1))


class Draw(NamedTuple):
    """The (m, p) coefficients and (m, K) centers' effects: their posterior mode, and a draw.

    `deviation` is the (m, 1) residual standard deviation that was drawn.
    """

    mode: tuple[np.ndarray, np.ndarray]
    drawn: tuple[np.ndarray, np.ndarray]
    deviation: np.ndarray


class Regression:
    """The regression on all predictors but the `excluded` ones, which are the response's own."""

    def __init__(self, predictors: Predictors, excluded: slice, rng: np.random.Generator) -> None:
        m, own, _ = predictors.own.shape
        self.predictors, self.rng = predictors, rng
        self.used = np.ones(len(predictors.shared) + own, bool)
        self.used[len(predictors.shared) :][excluded] = False
        # The variance between centers over the residual variance. Each draw estimates it anew.
        self.between = np.full((m, 1), 0.25 * (predictors.centers > 1))

    def draw(self, response: np.ndarray, weight: np.ndarray, known_scale: bool = False) -> Draw:
        """Fit an (m, n) response. With a `known_scale`, its variances are 1 / `weight`."""
        predictors, rng, used = self.predictors, self.rng, self.used
        gram, by_center = predictors.products(weight)
        weighted, sizes = response * weight, by_center[:, 0]
        totals, rows, p = predictors.sum_by_center(weighted), np.count_nonzero(weight), used.sum()

        # The centers' effects are integrated out: each takes a share of its center's total.
        share = self.between / (1 + self.between * sizes)
        sums = by_center[:, used]
        precision = gram[:, used][:, :, used] - (sums * share[:, None]) @ sums.mT
        right = predictors.times(weighted[:, None])[:, 0, used] - np.vecdot(
            sums, (share * totals)[:, None]
        )
        # A ridge that is worth one row, and more as the predictors come to outnumber the rows.
        precision += np.diag(np.r_[1e-6, np.full(p - 1, 1 + min(p * p / rows, p))])
        noise = np.linalg.cholesky(precision) @ rng.standard_normal((len(right), p, 1))
        solved = np.zeros((len(right), len(used), 2))
        solved[:, used] = np.linalg.solve(precision, np.dstack([right, noise]))
        mode, deviation = solved[..., 0], np.ones((len(right), 1))
        if not known_scale:
            squares = np.vecdot(weighted, response) - np.vecdot(share * totals, totals)
            squares = np.maximum(squares - np.vecdot(right, mode[:, used]), 1e-9)
            variance = squares / rng.chisquare(max(rows - p, rows / 2), len(squares))
            deviation = np.sqrt(variance * rows / weight.sum())[:, None]
        coef = mode + deviation * solved[..., 1]

        at_mode, residuals = (totals - (b[:, None] @ by_center)[:, 0] for b in (mode, coef))
        effects = share * residuals + deviation * np.sqrt(share) * rng.standard_normal(share.shape)
        if predictors.centers > 1:
            seen = sizes[0] > 0
            spread = np.sum((residuals / deviation)[:, seen] ** 2 / sizes[0, seen], axis=1)
            self.between = np.maximum(spread - seen.sum(), 0)[:, None] / sizes[0].sum()
        return Draw((mode, share * at_mode), (coef, effects), deviation)
