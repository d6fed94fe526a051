"""The adjusted profile likelihood, expanded at one (β, θ) after another."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpsh.core.fast.blocks import CPU_BATCH
from jaxpsh.core.risk_set import RiskSets
from jaxpsh.estimation.problem import Problem
from jaxpsh.frailty.likelihood import BLOCK, Expansion, Guide, Profiled, expand, guide_at
from jaxpsh.options import Options, tolerance
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.padding import pad, power_of_two

_MOST_EXPANSIONS = 30
# Below this tolerance × rows, a basis of time would seldom be close enough to be kept.
_ROOM_FOR_BASIS = 2e-4
_LARGEST_BASIS = 64  # beyond which the exact sum over the event times is about as quick

_expand, _guide_at = program(expand, hot=True), program(guide_at)


class CenterEffects(NamedTuple):
    """At one λ: θ, the (K,) v and its errors, and the (K, D) rate at which v falls as b rises."""

    variance: float
    effect: np.ndarray
    se: np.ndarray
    shift: np.ndarray


class Place(NamedTuple):
    """θ, the (d,) mask of the columns in J, and the expansion there."""

    variance: float
    selected: np.ndarray
    expansion: Expansion


def padded_centers(count: int) -> int:
    """Work grows as K³, so the larger sizes are closer together than powers of two."""
    size = power_of_two(count, BLOCK)
    return size if size <= 128 else size // 8 * -(-8 * count // size)


class Profile:
    """h for one problem. It remembers its last expansion, in `place`, to guide the next."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.tolerance = max(tolerance(options), 1e-13)
        self.centers, design = len(problem.cohort.schema.centers), problem.design
        d, K = problem.width, padded_centers(self.centers)
        center = pad(np.asarray(problem.cohort.center, np.int32), problem.shape.rows)
        # A saved fit knows its rows by their likelihood, so that is never found more coarsely.
        precision = min(self.tolerance, tolerance(Options()))
        self.model = Profiled(
            X=design.X,
            transposed=jax.device_put(np.asarray(design.X).T.copy()),
            sets=_trimmed(problem),
            offset=design.offset,
            center=jax.device_put(center),
            variance=np.float64(0),
            guide=Guide(np.zeros(d), np.zeros(K), np.eye(K), np.zeros((d, K)), np.zeros((d, d))),
            tolerance=np.float64(precision),
        )
        roomy = precision * problem.shape.rows >= _ROOM_FOR_BASIS
        self.basis = _time_basis(self.model.sets, CPU_BATCH) if roomy else None
        self.place = self.expand(self.model, np.zeros(d), np.zeros(d, bool))

    def expand(self, model: Profiled, coef: np.ndarray, selected: np.ndarray) -> Place:
        """The expansion at `coef`. A basis that leaves out too much is enlarged for good."""
        found = _expand(model, coef, selected, self.basis)
        found = jax.tree.map(np.asarray, found)
        if self.basis is not None and found.omitted > 1:
            size = power_of_two(min(1.5 * found.omitted, 1e3) * self.basis.shape[1], CPU_BATCH)
            self.basis = _time_basis(model.sets, size) if size <= _LARGEST_BASIS else None
            return self.expand(model, coef, selected)
        return Place(float(model.variance), selected, found)

    def model_at(self, variance: float) -> Profiled:
        """The model at another θ, guided by the last expansion."""
        old, new = np.float64(self.place.variance), np.float64(variance)
        guide, among = self.place.expansion[:2]
        guide = guide if new == old else _guide_at(guide, among, old, new)
        return self.model._replace(variance=new, guide=guide)

    def settle_effects(self, coef: np.ndarray, variance: float) -> None:
        """Move to the best v for a given β and θ."""
        for _ in range(_MOST_EXPANSIONS):
            self.place = self.expand(self.model_at(variance), coef, coef != 0)
            if self.place.expansion.distance <= self.tolerance:
                return

    def effects(self) -> CenterEffects:
        (variance, _, at), K = self.place, self.centers
        effect, se = variance * at.guide.center_score[:K] + 0.0, np.sqrt(at.effect_variance[:K])
        return CenterEffects(variance, effect, se, variance * at.guide.response.T[:K])


def _time_basis(sets: RiskSets, size: int) -> np.ndarray:
    """(T, size) orthonormal polynomials in the share of the events so far, times √deaths."""
    deaths = np.asarray(sets.deaths)
    share = (np.cumsum(deaths) - deaths / 2) / deaths.sum()
    polynomials = np.polynomial.legendre.legvander(2 * share - 1, size - 1)
    return np.linalg.qr(np.sqrt(deaths)[:, None] * polynomials)[0]


def _trimmed(problem: Problem) -> RiskSets:
    """The risk sets with fewer empty bins: small data have one for each row, at K² apiece."""
    sets, size = problem.design.sets, power_of_two(len(problem.event_rows) + 1, 256)
    if size >= problem.shape.bins:
        return sets

    def cut(values: jax.Array) -> jax.Array:
        return jax.device_put(np.asarray(values)[:size])

    line = sets.events
    line = line._replace(joined=cut(line.joined), final=cut(line.final), row=cut(line.row))
    return sets._replace(events=line, deaths=cut(sets.deaths), decay=cut(sets.decay))
