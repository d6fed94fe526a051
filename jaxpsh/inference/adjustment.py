"""What a term is adjusted for, where the columns are too many to adjust it for all of them.

That is the clear effects, and the terms that are correlated with it. A column can then bias the
term's estimate only if it is missed on both counts, which is known as double selection.
"""

from functools import cache

import numpy as np

from jaxpsh.estimation.estimability import diverging, invert, redundant
from jaxpsh.estimation.estimates import Estimate
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.newton import count_events, unpenalized_on
from jaxpsh.inference.risk_sets import FittedRiskSets

_EVENTS_PER_COLUMN = 5
_LEVEL = 0.1  # the chance that any term without an effect passes for a clear one
_MOST = 30  # correlated terms for any one


def clear_effects(point: Estimate, forced: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The selected terms that chance does not explain, with the `forced` ones.

    Among many candidates, some are selected for fitting the noise. Left in the model, they would
    inflate the true effects.

    Returns:
        The (D,) unpenalized estimate on those terms, and their columns.
    """
    problem, scaling = point.problem, point.problem.scaling
    model = _largest(point, forced, count_events(problem) / _EVENTS_PER_COLUMN)
    model, coef = np.setdiff1d(model, redundant(problem, model)), point.coef
    chance = _LEVEL / len(np.unique(scaling.groups[scaling.alive]))
    while True:
        coef = np.where(np.isin(np.arange(problem.width), model), coef, 0)
        if not len(model):
            return coef, model
        found = unpenalized_on(problem, coef, model)
        if found is not None and not len(diverging(problem, found, model)):
            coef = found
        if len(kept := _eliminate(problem, coef, model, forced, chance)) == len(model):
            return coef, model
        model = kept


def _largest(point: Estimate, forced: np.ndarray, most: float) -> np.ndarray:
    """The `forced` terms' columns, and those of the largest standardized effects up to `most`."""
    scaling = point.problem.scaling
    kept = np.flatnonzero(np.isin(scaling.groups, forced) & scaling.alive)
    columns = np.setdiff1d(point.columns, kept)
    _, term, size = np.unique(scaling.groups[columns], return_inverse=True, return_counts=True)
    order = np.argsort(-np.bincount(term, (point.coef * scaling.spread)[columns] ** 2) / size)
    largest = order[len(kept) + np.cumsum(size[order]) <= most]
    return np.union1d(kept, columns[np.isin(term, largest)])


def _eliminate(
    problem: Problem, coef: np.ndarray, model: np.ndarray, forced: np.ndarray, chance: float
) -> np.ndarray:
    """Backward elimination by Wald's test, until each term is `forced` or has p below `chance`.

    They go one at a time, since two correlated terms can each hide the other's effect.
    """
    from scipy.special import chdtrc

    b, covariance = coef[model], invert(problem, problem.information(coef, model))[0]
    term = problem.scaling.groups[model]
    while len(b):
        _, first, size = np.unique(term, return_index=True, return_counts=True)
        chi2 = b[first] ** 2 / np.maximum(np.diagonal(covariance)[first], 1e-300)
        for k in np.flatnonzero(size > 1):
            own = slice(first[k], first[k] + size[k])
            chi2[k] = b[own] @ invert(problem, covariance[own, own])[0] @ b[own]
        if (p := np.where(np.isin(term[first], forced), 0, chdtrc(size, chi2))).max() < chance:
            break
        out = term == term[first[p.argmax()]]
        shared = covariance[np.ix_(~out, out)]
        slopes = shared @ invert(problem, covariance[np.ix_(out, out)])[0]
        b, covariance = (
            b[~out] - slopes @ b[out],
            covariance[np.ix_(~out, ~out)] - slopes @ shared.T,
        )
        model, term = model[~out], term[~out]
    return model


class CorrelatedTerms:
    """Regresses a term on the others by forward selection, with the information as covariance.

    That is the regression of its Schoenfeld residuals on theirs. A term enters while it explains
    more than the best of so many unrelated terms would. It enters whole, so that no reference level
    matters. Only those rows of the information are found that belong to a regression's own term,
    or to one that has entered.

    Attributes:
        candidates: For each size s of term, the (terms, s) columns and their (terms, s, s)
            information.
    """

    def __init__(self, sets: FittedRiskSets, model: np.ndarray) -> None:
        problem, self.sets = sets.problem, sets
        self.events, alive = count_events(problem), np.flatnonzero(problem.scaling.alive)
        self.groups, self.count = problem.scaling.groups, len(alive)
        self.most = int(np.clip(self.events / 10, 1, _MOST))
        self.most_columns = max(self.most, self.events / _EVENTS_PER_COLUMN)
        self.noise = 1e-8 * problem.events * problem.scaling.spread**2
        sizes = np.bincount(self.groups[alive])[self.groups[alive]]
        each = (
            alive[sizes == s].reshape(-1, s) for s in np.unique(sizes) if s <= self.most_columns
        )
        self.candidates = [(terms, sets.information_within(terms)) for terms in each]
        self._of_model = dict(zip(model.tolist(), sets.information_with(model).T, strict=True))
        self._known = dict(self._of_model)

    def information(self, columns: np.ndarray) -> np.ndarray:
        """(k, D) rows of the information, which are kept until the next call of `adjusting`."""
        self._find(columns)
        return np.array([self._known[j] for j in columns.tolist()])

    def adjusting(self, needed: list[np.ndarray]) -> list[np.ndarray]:
        """For each set of whole terms: its columns, the correlated terms' and the model's."""
        self._known, columns = dict(self._of_model), np.unique(np.concatenate(needed))
        self._find(columns)
        terms = np.split(columns, np.flatnonzero(np.diff(self.groups[columns])) + 1)
        near = {self.groups[own[0]]: _Regression(self, own) for own in terms}
        going = list(near.values())
        # The regressions advance together, to share their passes over the rows.
        for _ in range(self.most):
            if not (steps := [(each, new) for each in going if len(new := each.best())]):
                break
            self._find(np.concatenate([new for _, new in steps]))
            for each, new in steps:
                each.enter(new)
            going = [each for each, _ in steps]
        return [
            np.array(sorted({*self._of_model}.union(*(near[g].used for g in self.groups[own]))))
            for own in needed
        ]

    def _find(self, columns: np.ndarray) -> None:
        if new := sorted(set(columns.tolist()) - self._known.keys()):
            self._known.update(zip(new, self.sets.information_with(np.array(new)).T, strict=True))


class _Regression:
    """One term's forward selection.

    Attributes:
        used: Its own columns, and those that have entered.
        explained: (r, D) every column's covariance with an orthonormal basis of the entered.
    """

    def __init__(self, search: CorrelatedTerms, own: np.ndarray) -> None:
        self.search, self.own, self.used = search, own, own.tolist()
        self.explained = np.empty((0, len(search.noise)))

    def enter(self, columns: np.ndarray) -> None:
        self.explained = np.vstack([self.explained, self._covariances(columns)])
        self.used += columns.tolist()

    def best(self) -> np.ndarray:
        """The columns of the term that is furthest past its threshold, or none."""
        search, best, highest = self.search, self.own[:0], 1.0
        shared = self._covariances(self.own)
        shared[:, self.used] = 0
        room = search.most_columns - len(self.used) + len(self.own)
        for terms, information in search.candidates:
            if not len(shared) or (size := terms.shape[1]) > room:
                break
            known = self.explained[:, terms]
            left = information - np.einsum("rgs,rgt->gst", known, known)
            squares = _squared_correlations(shared[:, terms], left, search.noise[terms])
            pairs = min(len(shared), size)
            statistic = -search.events * pairs * np.log1p(-min(squares.max() / pairs, 1 - 1e-12))
            if (ratio := statistic / _threshold(len(shared) * size, search.count)) > highest:
                best, highest = terms[squares.argmax()], ratio
        return best

    def _covariances(self, columns: np.ndarray) -> np.ndarray:
        """(r, D) those of every column with an orthonormal basis of what is left of `columns`."""
        rows = self.search.information(columns) - self.explained[:, columns].T @ self.explained
        unit = np.sqrt(self.search.noise[columns])
        values, vectors = np.linalg.eigh(rows[:, columns] / np.outer(unit, unit))
        return (vectors[:, values > 1] / np.sqrt(values[values > 1])).T / unit @ rows


def _squared_correlations(shared: np.ndarray, left: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(terms,) the sum of each term's squared canonical correlations with r orthonormal columns.

    Args:
        shared: (r, terms, s) its covariances with those.
        left: (terms, s, s) its own covariance.
        noise: (terms, s) a variance below this is rounding.
    """
    products = np.einsum("rgs,rgt->gst", shared, shared)
    if noise.shape[1] == 1:
        return (products[:, 0] / np.where(left[:, 0] > noise, left[:, 0], np.inf))[:, 0]
    steadied = left + noise[:, :, None] * np.eye(noise.shape[1])
    return np.einsum("gss->g", np.linalg.solve(steadied, products))


@cache
def _threshold(df: int, columns: int) -> float:
    """The χ² on `df` degrees of freedom that is as rare as 2 log(columns) is on one."""
    from scipy.special import chdtrc, chdtri

    return float(chdtri(df, chdtrc(1, 2 * np.log(max(columns, 2)))))
