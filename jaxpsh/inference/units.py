"""The independent units, and how far deleting one would move the estimate.

Unit u carries a part of the information as a member of risk sets,

    Ω_u = Σ over its rows j and the event times t of d(t) p_j(t) (z_j − z̄(t)) (z_j − z̄(t))ᵀ,

and deleting it moves the estimate by about δ_u = (I − Ω_u)⁻¹ φ_u (Mancl and DeRouen 2001). The
sandwich takes I⁻¹ φ_u, which is too small for a large center, or for one of the few patients who
carry a column.
"""

from collections.abc import Iterator

import numpy as np

from jaxpsh.core.sandwich import Units
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.risk_sets import FittedRiskSets
from jaxpsh.numerics import blocks
from jaxpsh.runtime.padding import pad, power_of_two

_LEAST_LEFT = 1e-8  # the share of the information that remains without a unit that has it all
_MOST_DELETED = 30  # centers, each of which costs a pass for the information
_MOST_CELLS, _LEAST_PERIODS = 2**20, 16


def independent_units(problem: Problem) -> tuple[np.ndarray, np.ndarray | None]:
    """What multiplies each row's φ, and the unit it is summed into if that is not the row."""
    cohort = problem.cohort
    if problem.role.clustered:
        return problem.weight, cohort.center
    # A row with a count stands for that many independent rows, each with its sampling weight.
    scale = problem.weight / (1 if cohort.counts is None else np.sqrt(cohort.counts))
    return scale, None if cohort.patient is None else cohort.last_row


def sampling_weights(problem: Problem) -> np.ndarray:
    """(n,) the case weight of each one of the patients whom a row stands for."""
    return problem.weight / (1 if problem.cohort.counts is None else problem.cohort.counts)


def padded_units(problem: Problem, factor: np.ndarray | float = 1) -> Units:
    """The units as `core` takes them, with each row's influence multiplied by `factor`."""
    (scale, unit), rows = independent_units(problem), problem.shape.rows
    scale = pad(problem.cast(scale * factor), rows)
    if unit is None and not problem.small:  # in a small table, all models share one program
        return Units(scale)
    codes = unit_codes(problem).astype(np.int32)
    few = problem.role.clustered and not problem.small
    return Units(scale, pad(codes, rows), power_of_two(codes.max() + 1, 256) if few else rows)


def unit_codes(problem: Problem) -> np.ndarray:
    """(n,) each row's independent unit, numbered from 0."""
    unit = independent_units(problem)[1]
    if unit is None:
        return np.arange(len(problem.weight))
    return (np.cumsum(np.bincount(unit) > 0) - 1)[unit]


def unit_sums(problem: Problem, values: np.ndarray) -> np.ndarray:
    """(units, k) the sums of (n, k) `values` over each independent unit."""
    if independent_units(problem)[1] is None:
        return values
    from scipy.sparse import csc_array

    codes = unit_codes(problem)
    return csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1))) @ values


def by_unit(problem: Problem, values: np.ndarray) -> np.ndarray:
    """(n, k) derivatives by case weight as (units, k), whose Gram matrix is their covariance."""
    return unit_sums(problem, independent_units(problem)[0][:, None] * values)


class PatientLeverage:
    """Patients as units.

    Each Ω is taken as r rᵀ, as if z − z̄ stayed at its mean over the patient's time at risk. Then δ
    needs no solve of its own.
    """

    def __init__(self, sets: FittedRiskSets, columns: np.ndarray) -> None:
        problem, expected = sets.problem, sets.expected_events
        if (counts := problem.cohort.counts) is not None:
            expected = expected * counts  # which leaves the r of one of those patients
        expected = unit_sums(problem, expected[:, None])
        root = np.sqrt(np.where(expected > 1e-12, expected, np.inf))
        self.roots = unit_sums(problem, sets.deviations(columns)) / root

    def moves(self, phi: np.ndarray, inverse: np.ndarray, among: np.ndarray) -> np.ndarray:
        """(units, k) δ from φ and I⁻¹, in the model of the columns at positions `among`."""
        solved, share = self._leverages(inverse, among)
        solved *= (np.einsum("ij,ij->i", solved, phi) / (1 - share))[:, None]
        return phi @ inverse + solved

    def of_dominant(self, inverse: np.ndarray, among: np.ndarray) -> np.ndarray:
        """What the patients who each carry most of some direction add to the model's variance.

        The estimate fits such a patient so closely that φ is near 0 whatever happened. With a share
        h, δ² is on average h / (1 − h) times the model's variance, and this raises it to that.
        """
        solved, share = self._leverages(inverse, among)
        solved, share = solved[share > 0.5], share[share > 0.5]
        return (solved.T * (1 / (1 - share) - 1 / share)) @ solved

    def _leverages(self, inverse: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """I⁻¹ r, and each patient's share h = rᵀ I⁻¹ r of the information in that direction."""
        solved = (roots := self.roots[:, among]) @ inverse
        return solved, np.minimum(np.einsum("ij,ij->i", solved, roots), 1 - _LEAST_LEFT)


class CenterLeverage:
    """Centers as units.

    Expanding the product in Ω gives terms in z zᵀ and z z̄ᵀ, which are sums over a center's rows,
    and one in z̄ z̄ᵀ, which needs the center's share of each risk set. A stratum has all of its
    own. Where centers share the risk sets of many rows, that term takes their shares as constant
    within periods of equally many event times.
    """

    def __init__(self, sets: FittedRiskSets, columns: np.ndarray) -> None:
        problem, Z, means = sets.problem, sets.covariates(columns), sets.means(columns)
        functions, kind = sets.functions, sets.kind[columns]
        center, deaths, k = unit_codes(problem), sets.deaths, len(columns)
        self.weighted_means = np.sqrt(deaths)[:, None] * means

        # Ω is A + Aᵀ, where A sums left × right over the center's entries.
        entries = []
        for which, function in enumerate(functions.T):
            sums = sets.expected(function[:, None] * np.c_[means, functions])
            entries.append((center, Z * (kind == which), Z * sums[:, k + kind] / 2 - sums[:, :k]))
        self.period_shares = None
        if problem.role.stratified:
            own = self.weighted_means
            entries.append((center[problem.event_rows], own, own / 2))
        else:
            count = min(len(deaths), max(_MOST_CELLS // max(len(Z), k * k), _LEAST_PERIODS))
            self.period = np.arange(len(deaths)) * count // len(deaths)
            within = (self.period[:, None] == np.arange(count)) / np.bincount(self.period, deaths)
            self.period_shares = unit_sums(problem, sets.expected(within))
        self.owner, self.left, self.right = map(np.concatenate, zip(*entries, strict=True))

    def moves(self, phi: np.ndarray, inverse: np.ndarray, among: np.ndarray) -> np.ndarray:
        """(units, k) δ from φ and I⁻¹, in the model of the columns at positions `among`."""
        moves = phi @ inverse
        for centers, carried in self.information(among):
            moves[centers] = _without(moves[centers], inverse, carried)
        return moves

    def information(self, among: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A few centers at a time, with their (centers, k, k) Ω."""
        left, right, k = self.left[:, among], self.right[:, among], len(among)
        if self.period_shares is not None:
            by_period = np.empty((self.period_shares.shape[1], k, k))
            means = self.weighted_means[:, among]
            for periods, times in _equal_runs(self.period, k):
                by_period[periods] = means[times].mT @ means[times]
        for centers, rows in _equal_runs(self.owner, k):
            half = left[rows].mT @ right[rows]
            carried = half + half.mT
            if self.period_shares is not None:
                carried += np.tensordot(self.period_shares[centers], by_period, 1)
            yield centers, carried


class DeletedCenters:
    """A few centers that share their risk sets, each of which is really deleted.

    Deleting a large one also changes the others' risk-set means, which φ and Ω follow only to first
    order. Here they are the exact falls in the score and in the information.
    """

    def __init__(self, sets: FittedRiskSets, columns: np.ndarray) -> None:
        problem, coef, center = sets.problem, sets.coef, unit_codes(sets.problem)
        rests = (problem.with_weights(problem.weight * (center != k)) for k in np.unique(center))
        score, information = problem.score(coef), problem.information(coef, columns)
        falls = [
            ((score - rest.score(coef))[columns], information - rest.information(coef, columns))
            for rest in rests
        ]
        self.scores, self.carried = map(np.array, zip(*falls, strict=True))

    def moves(self, phi: np.ndarray, inverse: np.ndarray, among: np.ndarray) -> np.ndarray:
        """(units, k) δ, as for the other kinds of unit. It has no use for φ."""
        carried = self.carried[:, among[:, None], among]
        return _without(self.scores[:, among] @ inverse, inverse, carried)


def _without(moves: np.ndarray, inverse: np.ndarray, carried: np.ndarray) -> np.ndarray:
    """(I − Ω)⁻¹ φ for each unit, from its (units, k) I⁻¹ φ and its (units, k, k) Ω."""
    whole = (1 + _LEAST_LEFT) * np.eye(len(inverse))
    return np.linalg.solve(whole - inverse @ carried, moves[..., None])[..., 0]


def _equal_runs(codes: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of codes that are equally frequent, with the (codes, count) positions of each."""
    order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(counts) - counts
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for part in blocks(len(alike), width * max(width, count)):
            yield alike[part], order[starts[alike[part], None] + np.arange(count)]


Leverage = PatientLeverage | CenterLeverage | DeletedCenters


def leverage(sets: FittedRiskSets, columns: np.ndarray) -> Leverage:
    """What the problem's units carry of the information over `columns`."""
    problem = sets.problem
    if not problem.role.clustered:
        return PatientLeverage(sets, columns)
    deleted = not problem.role.stratified and problem.centers <= _MOST_DELETED
    return (DeletedCenters if deleted else CenterLeverage)(sets, columns)


def baseline_leverage(problem: Problem, coef: np.ndarray) -> np.ndarray:
    """(n,) the share of its baseline's expected events that each row's unit has."""
    cohort, expected = problem.cohort, FittedRiskSets(problem, coef).expected_events
    stratum = np.asarray(cohort.center if problem.role.stratified else 0 * cohort.index)
    share = expected / np.maximum(np.bincount(stratum, expected)[stratum], 1e-300)
    if cohort.counts is not None and not problem.role.clustered:
        share = share / cohort.counts
    unit = unit_codes(problem)
    return np.minimum(np.bincount(unit, share)[unit], 1 - _LEAST_LEFT)


def mean_leverage(problem: Problem) -> np.ndarray:
    """(n,) the share of all the patients' weight that each row's unit has."""
    cohort, unit = problem.cohort, unit_codes(problem)
    share = problem.weight * cohort.is_last / problem.rows
    if cohort.counts is not None and not problem.role.clustered:
        share = share / cohort.counts
    return np.bincount(unit, share)[unit]
