"""Each incomplete column's model given the others, which proposes values for its missing rows.

A column's observed values are numbered in rising order, and a chain holds those codes.
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy  # which loads scipy.special only once that is used

from jaxpsh.errors import InputError
from jaxpsh.imputation.regression import Predictors, Regression
from jaxpsh.inputs.incomplete import DataColumn

CANDIDATES = 16  # for a number. With the present value among them, any count gives a valid chain.
_GRID = np.linspace(-6, 6, 4097)  # of normal scores, whose codes are looked up and not searched for
_TIED = 0.02  # the share of the rows above which a value is a stretch of scores, and not a point
_NEWTON_STEPS = 12


class Margin:
    """A variable in some `rows` of the table, as its observed values under case weights show it.

    Attributes:
        values, shares: (S,) the distinct values, and the share of the weight that has each.
        code: (n,) each row's position in `values`, or that of a value next to its own.
        missing: The positions among `rows` that are to be imputed.
        as_predictors: (columns, S) each value's normal score, or its indicators of the levels.
    """

    def __init__(self, variable: DataColumn, rows: np.ndarray, weight: np.ndarray) -> None:
        x, absent = variable.values[rows], variable.missing[rows]
        if not (seen := ~absent & (weight > 0)).any():
            raise InputError(f"{variable.name!r} is missing in every row. Leave it out.")
        self.values, code = np.unique(x[seen], return_inverse=True)
        self.shares = np.bincount(code, weight[seen]) / weight[seen].sum()
        self.code = np.searchsorted(self.values[:-1], x)
        self.missing = np.flatnonzero(absent)
        if variable.is_factor:
            # Doubled, so that a level which half the rows have has a standard deviation of 1.
            self.as_predictors = 2 * (np.eye(len(self.values)) - self.shares[:, None])[1:]
        else:
            self.as_predictors = scipy.special.ndtri(np.cumsum(self.shares) - self.shares / 2)[None]


class ColumnModel(ABC):
    """One incomplete column in all m chains. `columns` are its own among the predictors."""

    def __init__(
        self, margin: Margin, predictors: Predictors, columns: slice, rng: np.random.Generator
    ) -> None:
        self.margin, self.predictors, self.columns, self.rng = margin, predictors, columns, rng
        m, missing = len(predictors.own), margin.missing
        self.code = np.tile(margin.code, (m, 1))
        self.code[:, missing] = rng.choice(len(margin.values), (m, len(missing)), p=margin.shares)
        self.publish()

        # A center that never recorded the column says nothing of it. Its effect is drawn afresh,
        # from the spread between the other centers.
        self.observed_weight = predictors.weight.copy()
        self.observed_weight[missing] = 0
        recorded = (predictors.sum_by_center(self.observed_weight) > 0)[predictors.center]
        everywhere = recorded[predictors.weight > 0].all()
        self.weight = predictors.weight if everywhere else predictors.weight * recorded

    def publish(self) -> None:
        """Show the present values to the other columns' regressions."""
        missing = self.margin.missing
        values = self.margin.as_predictors[:, self.code[:, missing]].swapaxes(0, 1)
        self.predictors.update(self.columns, missing, values)

    @abstractmethod
    def draw_parameters(self, weight: np.ndarray) -> None:
        """Draw the regression from the rows with (n,) weights, at their present values."""

    @abstractmethod
    def propose(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (K, m, rows) codes of the candidates, and the logs of their prior weights."""

    @abstractmethod
    def accept(self, rows: np.ndarray, chosen: np.ndarray) -> None:
        """Keep the (m, rows) `chosen` ones of the candidates that were last proposed."""


class Numbers(ColumnModel):
    """A linear regression of the normal score, so that skew and bounds need no transformation.

    The scale of scores is cut into a stretch for each observed value, as wide as its share.
    """

    def __init__(
        self, margin: Margin, predictors: Predictors, columns: slice, rng: np.random.Generator
    ) -> None:
        super().__init__(margin, predictors, columns, rng)
        self.regression = Regression(predictors, columns, rng)
        self.score = margin.as_predictors[0, self.code]
        cuts = scipy.special.ndtri(np.r_[0, np.cumsum(margin.shares[:-1]), 1])
        self.code_at = np.searchsorted(cuts[1:-1], _GRID)
        self.tied = np.flatnonzero(
            (margin.shares[margin.code] > _TIED) & (self.observed_weight > 0)
        )
        self.stretch = cuts[margin.code[self.tied] + np.array([[0], [1]])][:, None]

    def draw_parameters(self, weight: np.ndarray) -> None:
        _, drawn, self.deviation = self.regression.draw(self.score, weight)
        self.mean = self.predictors.predict(*drawn)
        # A value that many rows share, such as 0, tells only in which stretch a row's score lies.
        mean = self.mean[:, self.tied]
        low, high = scipy.special.ndtr((self.stretch - mean) / self.deviation)
        within = scipy.special.ndtri(
            (low + (high - low) * self.rng.random(mean.shape)).clip(1e-12, 1 - 1e-12)
        )
        self.score[:, self.tied] = np.clip(mean + self.deviation * within, *self.stretch)

    def propose(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = self.rng.standard_normal((CANDIDATES, len(self.code), len(rows)))
        scores *= self.deviation
        scores += self.mean[:, rows]
        scores[0] = self.score[:, rows]
        cells = ((scores - _GRID[0]) / (_GRID[1] - _GRID[0]) + 0.5).astype(np.intp)
        self.proposed = scores, self.code_at.take(cells, mode="clip")
        return self.proposed[1], np.zeros((CANDIDATES, 1, len(rows)))

    def accept(self, rows: np.ndarray, chosen: np.ndarray) -> None:
        for present, candidates in zip((self.score, self.code), self.proposed, strict=True):
            present[:, rows] = np.take_along_axis(candidates, chosen[None], 0)[0]


class Levels(ColumnModel):
    """A logistic regression for each level in turn, among the rows that have no earlier level."""

    def __init__(
        self, margin: Margin, predictors: Predictors, columns: slice, rng: np.random.Generator
    ) -> None:
        super().__init__(margin, predictors, columns, rng)
        chance = (margin.shares / np.cumsum(margin.shares[::-1])[::-1])[:-1]
        self.regressions = [Regression(predictors, columns, rng) for _ in chance]
        self.fitted = scipy.special.logit(chance)[:, None, None] + np.zeros(self.code.shape)
        self.drawn = self.fitted.copy()

    def draw_parameters(self, weight: np.ndarray) -> None:
        for level, (regression, eta) in enumerate(zip(self.regressions, self.fitted, strict=True)):
            among, has = self.code >= level, self.code == level
            for _ in range(_NEWTON_STEPS):
                # Each of Newton's steps is a weighted regression. The chains share their weights,
                # which changes the steps a little, but not where they end.
                chance = scipy.special.expit(eta)
                variance = np.mean(among * np.maximum(chance * (1 - chance), 1e-4), axis=0)
                response = eta + among * (has - chance) / np.maximum(variance, 1e-12)
                found = regression.draw(response, weight * variance, known_scale=True)
                step = self.predictors.predict(*found.mode) - eta
                eta += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 3, 1)
                if np.max(step**2 @ (weight * variance)) < 0.05 * (weight @ variance):
                    break
            self.drawn[level] = self.predictors.predict(*found.drawn)

    def propose(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        eta = self.drawn[:, :, rows]
        logs = np.zeros((len(eta) + 1, *eta.shape[1:]))
        logs[:-1] = scipy.special.log_expit(eta)
        logs[1:] += np.cumsum(logs[:-1] - eta, axis=0)
        return np.broadcast_to(np.arange(len(logs))[:, None, None], logs.shape), logs

    def accept(self, rows: np.ndarray, chosen: np.ndarray) -> None:
        self.code[:, rows] = chosen
