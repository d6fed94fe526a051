"""The log-normal frailty model of Ha and others (2014), at a given variance θ.

With η = Xβ + v[center] in the pooled likelihood l, (β, v) maximize h = l − vᵀv / 2θ less the
penalty. The solvers see β alone, with v at its maximum, so their matrices never grow with the
number of centers K. Everything is written in a = v / θ, which equals l's score in v at that
maximum and stays finite at θ = 0. I is l's information in (β, v), and J is h's.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpsh.core.arrays import choose, dot, ratio
from jaxpsh.core.fast.blocks import written_out
from jaxpsh.core.likelihood import likelihood
from jaxpsh.core.risk_set import RiskSets
from jaxpsh.core.timeline import segment_sum
from jaxpsh.frailty.means import projected_means, risk_set_means

EXCESS_TOLERANCE = 1e3  # what `excess` must reach, over the solver's tolerance
_MOST_STEPS = 60
_ROW_BLOCKS = 16
BLOCK = 16  # K is a multiple of this


class Guide(NamedTuple):
    """The quadratic model of h around some earlier point. It sets the speed, not the answer.

    Attributes:
        coef: (d,) β there.
        center_score: (K,) a there.
        inverse: (K, K) B = (1 + θ I_vv)⁻¹, so that J_vv⁻¹ = θB.
        response: (d, K) I_βv B, by which a falls as β rises.
        information: (d, d) I_ββ − θ I_βv B I_vβ, the inverse of J⁻¹'s block for β.
    """

    coef: Any
    center_score: Any
    inverse: Any
    response: Any
    information: Any

    def center_score_at(self, coef: Array) -> Array:
        return self.center_score - dot(coef - self.coef, self.response)


class _Trial(NamedTuple):
    """One a, with h and l's (n,) score in η there, h's score in v, and the guide's next step."""

    center_score: Array
    value: Array
    residual: Array
    gap: Array
    step: Array


class Profiled(NamedTuple):
    """h as a function of β: an `Objective`. X is (d, n), and `center` (n,) codes below K."""

    X: Array
    transposed: Array  # X.T, kept since transposing is slow
    sets: RiskSets
    offset: Array
    center: Array
    variance: Any
    guide: Guide
    tolerance: Any

    @property
    def rows(self) -> Array:
        return self.sets.patients

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        def one(coef: Array) -> tuple[Array, Array]:
            # At the maximum in v, v's own movement adds nothing to the score.
            best = self.best_pull(coef, dot(coef, self.X))
            return best.value, dot(self.X, best.residual)

        return lax.map(one, coefs)

    def information(self, coef: Array) -> Array:
        """The guide's, which the caller renews. The true h judges each step."""
        return self.guide.information

    def predictor(self, fixed: Array, center_score: Array) -> Array:
        return fixed + self.offset + self.variance * center_score[self.center]

    def by_center(self, values: Array) -> Array:
        return segment_sum(values, self.center, len(self.guide.center_score))

    def best_pull(self, coef: Array, fixed: Array) -> _Trial:
        """Maximize h in a, along the guide's Newton steps with Barzilai and Borwein's lengths."""
        guide, theta = self.guide, self.variance
        enough, eps = self.rows * (self.tolerance / 10) ** 2, jnp.finfo(fixed.dtype).eps
        noise = 64 * eps * self.rows

        def unfinished(state: tuple[_Trial, Array, int]) -> Array:
            at, _, count = state
            return (count == 0) | ((theta * dot(at.gap, at.step) > enough) & (count < _MOST_STEPS))

        def iterate(state: tuple[_Trial, Array, int]) -> tuple[_Trial, Array, int]:
            old, length, count = state
            center_score = old.center_score + length * old.step
            eta = self.predictor(fixed, center_score)
            value, residual = jax.value_and_grad(likelihood)(eta, self.sets)
            value, gap = (
                value - theta * dot(center_score, center_score) / 2,
                self.by_center(residual) - center_score,
            )
            accepted = (count == 0) | (value >= old.value - noise - 64 * eps * jnp.abs(value))
            secant = ratio(length * dot(old.step, old.gap), dot(old.step, old.gap - gap))
            length = jnp.where(accepted, jnp.where(secant > 0, secant.clip(max=8), 1), length / 4)
            new = _Trial(center_score, value, residual, gap, dot(guide.inverse, gap))
            return choose(accepted, new, old), length, count + 1

        start, one = guide.center_score_at(coef), jnp.ones((), fixed.dtype)
        begin = _Trial(start, one, jnp.zeros_like(fixed), 0 * start, 0 * start)
        return lax.while_loop(unfinished, iterate, (begin, one, 0))[0]


class Expansion(NamedTuple):
    """What is known at one (β, θ), with J taken over v and the selected columns.

    Attributes:
        guide: The exact quadratic model there.
        among_centers: (K, K) I_vv.
        log_likelihood: h adjusted for v, Laplace's approximation to the marginal likelihood.
        adjustment: What adjusting for β as well takes from that, up to a constant.
        effect_variance: (K,) the diagonal of J⁻¹ for v.
        distance: How far v is from its maximum, on the scale of the solver's tolerance.
        excess: The adjusted profile's slope in θ, over the part of it that log det J contributes.
        rate: Roughly how fast `excess` falls as θ rises.
        omitted: About how much a basis leaves out, as a multiple of what the tolerance allows.
    """

    guide: Guide
    among_centers: Any
    log_likelihood: Any
    adjustment: Any
    effect_variance: Any
    distance: Any
    excess: Any
    rate: Any
    omitted: Any


def expand(model: Profiled, coef: Array, selected: Array, basis: Array | None) -> Expansion:
    """Differentiate the adjusted profile h − ½ log det J in θ, at the solver's `coef`.

    β and v move with θ so as to keep h's score in v at zero and that in the (d,) `selected`
    columns where it is, which is to replace the penalty by its tangent. J moves with them.

    I = Σ over rows of expected × wwᵀ − Σ over times of deaths × w̄w̄ᵀ, for w = (x, the center).
    The second sum costs T(d + K)². With an orthonormal (T, Q) `basis` of ever rougher functions
    of time, it takes only the part of w̄ that lies in their span.
    """
    X, sets, center, theta = model.X, model.sets, model.center, model.variance
    d, K, fixed = len(X), len(model.guide.center_score), dot(coef, model.X)
    best = model.best_pull(coef, fixed)
    center_score = (
        best.center_score + best.step
    )  # at θ = 0, h does not depend on a, and this step finds it

    def parts(eta: Array) -> tuple[Array, Array]:
        expected = sets.event - jax.grad(likelihood)(eta, sets)
        if basis is None:
            return expected, risk_set_means(eta, sets, X, center, K)
        return expected, projected_means(eta, sets, X, center, K, basis)

    eta = model.predictor(fixed, best.center_score)
    expected, means = parts(eta)
    moments = _moments(model, expected)
    joint = moments - dot(written_out(means.T), means)
    cross, among = joint[:d, d:], joint[d:, d:]
    eye = jnp.eye(K, dtype=X.dtype)
    inverse, center_log_det = _sweep(eye + theta * among)
    response = dot(cross, inverse)
    information = joint[:d, :d] - theta * dot(response, cross.T)
    information = (information + information.T) / 2

    covariance, log_det = _invert(information, jnp.where(selected, jnp.diagonal(moments)[:d], 0))
    spill = dot(covariance, response)
    shared = dot(response.T, spill)
    between = theta * inverse + theta**2 * shared
    whole = jnp.block([[covariance, -theta * spill], [-theta * spill.T, between]])  # J⁻¹

    # The trace of J⁻¹ times the change in I as (β, v) follow θ.
    coef_change = -dot(spill, center_score)
    effect_change = dot(inverse, center_score) - theta * dot(coef_change, response)
    eta_change = dot(coef_change, X) + effect_change[center]
    expected_change, mean_change = jax.jvp(parts, (eta,), (eta_change,))[1]
    # Each row's wᵀJ⁻¹w is the sum of its column here, and its center's diagonal of J⁻¹.
    leverages = written_out(X * (written_out(dot(covariance, X)) - 2 * theta * spill[:, center]))
    solved = dot(means, whole)
    drift = written_out(dot(leverages, expected_change)).sum() - 2 * jnp.sum(solved * mean_change)
    drift += dot(jnp.diagonal(between), model.by_center(expected_change))

    # `trace` is log det J's derivative with I held still. It vanishes if the selected columns
    # can stand in for the centers, and then the data say nothing about θ.
    alone = jnp.sum(inverse * among)
    trace, size = alone - jnp.trace(shared), dot(center_score, center_score)
    excess = ratio(size - trace - drift, jnp.where(trace > 1e-8 * alone, trace, 0))
    shrunk = jnp.where(theta > 1e-9, ratio(eye - inverse, theta), among) - shared
    typical = ratio(jnp.sum(shrunk**2), trace)
    rate = jnp.maximum(
        2 * ratio(dot(center_score, dot(shrunk, center_score)), size) - typical, typical / 4
    )

    # w̄ wanders like a random walk, whose q-th component has a square of about 1 / q². So the
    # rougher half of a basis holds about as much as lies beyond it. That corrects the
    # likelihood, and measures the error.
    rough = slice(0) if basis is None else slice(len(means) // 2, None)
    of_centers = dot(means[rough, d:], inverse)
    center_log_det -= theta * jnp.sum(of_centers * means[rough, d:])
    scale = jnp.minimum(model.rows, jnp.abs(best.value))
    of_likelihood = ratio(jnp.sum(solved[rough] * means[rough]) / 2, scale * model.tolerance)
    # Far from its root, `excess` needs only its leading digits.
    allowed = jnp.maximum(EXCESS_TOLERANCE * model.tolerance / 3, jnp.abs(excess) / 100)
    of_excess = ratio(jnp.sum(of_centers**2), alone) / allowed
    return Expansion(
        guide=Guide(coef, center_score, inverse, response, information),
        among_centers=among,
        log_likelihood=best.value - center_log_det / 2,
        adjustment=log_det / 2,
        effect_variance=jnp.diagonal(between),
        distance=jnp.sqrt(jnp.abs(theta * dot(best.gap, dot(inverse, best.gap))) / model.rows),
        excess=excess,
        rate=rate,
        omitted=jnp.maximum(of_likelihood, of_excess),
    )


def _moments(model: Profiled, weight: Array) -> Array:
    """(d + K, d + K) Σ weight × wwᵀ, by blocks of rows that stay in the processor's cache."""
    (d, n), K = model.X.shape, len(model.guide.center_score)
    size = n // math.gcd(n, _ROW_BLOCKS)

    def add(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        x = lax.dynamic_slice_in_dim(model.X, block * size, size, 1)
        rows, w, center = (
            lax.dynamic_slice_in_dim(values, block * size, size)
            for values in (model.transposed, weight, model.center)
        )
        weighted = written_out(rows * w[:, None])
        return sums[0] + dot(x, weighted), sums[1] + segment_sum(weighted, center, K)

    squares, cross = lax.fori_loop(0, n // size, add, (jnp.zeros((d, d)), jnp.zeros((K, d))))
    return jnp.block([[squares, cross.T], [cross, jnp.diag(model.by_center(weight))]])


def rise_in_excess(guide: Guide, coef: Array, selected: Array, before: Array) -> Array:
    """About how far `excess` at `coef` lies above that at the guide, as if l were quadratic.

    `selected` and `before` are the (d,) masks of the columns in J, here and at the guide.
    """

    def shared(mask: Array) -> Array:
        covariance = _invert(guide.information, mask * jnp.diagonal(guide.information))[0]
        return jnp.sum(dot(covariance, guide.response) * guide.response)

    center_score, size = guide.center_score_at(coef), dot(guide.center_score, guide.center_score)
    return ratio(dot(center_score, center_score) - size + shared(selected) - shared(before), size)


def guide_at(guide: Guide, among_centers: Array, old: Array, new: Array) -> Guide:
    """Carry a guide from one θ to another, as if l were quadratic."""

    def rebuilt() -> Guide:
        inverse = _sweep(jnp.eye(len(guide.center_score), dtype=new.dtype) + new * among_centers)[0]
        cross = guide.response + old * dot(guide.response, among_centers)
        response = dot(cross, inverse)
        information = guide.information - (new - old) * dot(guide.response, response.T)
        return guide._replace(inverse=inverse, response=response, information=information)

    guide = lax.cond(jnp.abs(new - old) > old / 20, rebuilt, lambda: guide)
    fall = dot(guide.inverse, dot(among_centers, guide.center_score))
    return guide._replace(center_score=guide.center_score - (new - old) * fall)


def _sweep(matrix: Array) -> tuple[Array, Array]:
    """The inverse and log determinant of a positive definite matrix, by blocked Gauss-Jordan.

    LAPACK's threads spin while they wait, which at these sizes made a path ten times slower
    whenever another process wanted a core. It does not start them for one block.
    """
    eye = jnp.eye(BLOCK, dtype=matrix.dtype)

    def step(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (matrix, log_det), at = state, block * BLOCK
        rows = lax.dynamic_slice_in_dim(matrix, at, BLOCK)
        lower = lax.linalg.cholesky(lax.dynamic_slice_in_dim(rows, at, BLOCK, 1))
        root = jax.scipy.linalg.solve_triangular(lower, eye, lower=True)
        half = dot(root, rows)
        edge = lax.dynamic_update_slice_in_dim(dot(root.T, half), -dot(root.T, root), at, 1)
        matrix = lax.dynamic_update_slice_in_dim(matrix - dot(half.T, half), edge, at, 0)
        matrix = lax.dynamic_update_slice_in_dim(matrix, edge.T, at, 1)
        return matrix, log_det + 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))

    begin = matrix, jnp.zeros((), matrix.dtype)
    swept, log_det = lax.fori_loop(0, len(matrix) // BLOCK, step, begin)
    return -swept, log_det


def _invert(matrix: Array, diagonal: Array) -> tuple[Array, Array]:
    """The inverse and log determinant over the columns whose `diagonal`, their scale, is not 0.

    Directions without information are left out: those that are collinear, and those whose
    estimate is infinite, where the determinant's slope would be rounding error.
    """
    scale = ratio(jnp.ones_like(diagonal), jnp.sqrt(diagonal.clip(0)))
    values, vectors = jnp.linalg.eigh(matrix * jnp.outer(scale, scale))
    kept, vectors = values > 1e-8, vectors * scale[:, None]
    inverse = dot(vectors * ratio(kept * 1.0, values)[None], vectors.T)
    logs = jnp.log(jnp.where(kept, values, 1)) + jnp.log(jnp.where(diagonal > 0, diagonal, 1))
    return inverse, jnp.sum(logs)
