"""The outcome's part in the chains: how well each candidate value explains a row's follow-up.

Given the baseline Λ, row j adds δ η − exp(η) ∫ R(t) dΛ(t) to the log-likelihood. The second term is
its expected number of events, which is a derivative of the risk sets' denominators. So the weights
of censoring, delayed entry and the strata are all those of the fit.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpsh.core.arrays import dot
from jaxpsh.core.design import Design
from jaxpsh.core.likelihood import log_denominators
from jaxpsh.core.risk_set import RiskSets
from jaxpsh.estimation.plan import Plan, likelihood_plan
from jaxpsh.inputs import Cohort
from jaxpsh.models import MODELS
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.padding import pad

_NEWTON_STEPS = 30


@program
def _derivatives(X: Array, offset: Array, coef: Array, sets: RiskSets) -> tuple[Array, ...]:
    """The log-likelihood, score and information of each chain's (m, d, n) design."""

    def of_chain(chain: tuple[Array, Array, Array]) -> tuple[Array, ...]:
        X, offset, coef = chain
        design = Design(X, sets, offset)
        (value,), (score,) = design.evaluate(coef[None])
        return value, score, design.information(coef)

    return lax.map(of_chain, (X, offset, coef))


@program
def _expected_events(X: Array, offset: Array, coef: Array, events: Array, sets: RiskSets) -> Array:
    """(m, n) each row's share of (m, T) events at each time, by its risk in the chain."""

    def of_chain(X: Array, offset: Array, coef: Array, events: Array) -> Array:
        eta = dot(coef, X) + offset
        return jax.grad(lambda eta: dot(events, log_denominators(eta, sets)))(eta)

    return lax.map(lambda chain: of_chain(*chain), (X, offset, coef, events))


@program
def choose(change: Array, event: Array, expected: Array, prior: Array, uniform: Array) -> Array:
    """(m, rows) which of K candidates each chain keeps, by their prior times their likelihood.

    Args:
        change: (causes, K, m, rows) how far each candidate would move η.
        event: (causes, rows) whether the row had the cause.
        expected: (causes, m, rows) its expected events at its present value.
        prior: (K, m or 1, rows) the logs of the candidates' prior weights.
        uniform: (m, rows) random numbers.
    """
    change = jnp.minimum(change, 300)
    likelihood = event[:, None, None] * change - expected[:, None] * jnp.exp(change)
    logs = prior + likelihood.sum(axis=0)
    weights = jnp.exp(logs - logs.max(axis=0, keepdims=True))
    lower = jnp.tri(len(weights), dtype=weights.dtype)
    cumulative = jnp.tensordot(lower, weights, 1, precision="highest")
    return jnp.sum(cumulative <= (uniform * cumulative[-1])[None], axis=0)


class OutcomeModel:
    """One hazard's model, with every column and no selection, in m chains.

    Attributes:
        mode, coef: (m, D) the estimates on standardized columns, and the draws around them.
        event: (n,) whether a row had this cause.
        expected: (m, n) each row's expected events under the draw.
    """

    def __init__(self, cohort: Cohort, plan: Plan, m: int, rng: np.random.Generator) -> None:
        self.cohort, self.rng, self.has_frailty = cohort, rng, plan.model == "frailty"
        # Only the risk sets are taken from this problem, so one column is enough.
        model = "pooled" if self.has_frailty else plan.model
        only_sets = likelihood_plan(model, plan.names[:1], None, plan.hazard)
        problem = MODELS[model].prepare(replace(cohort, X=cohort.X[:, :1]), only_sets)
        self.sets, self.weight, d = problem.design.sets, problem.weight, cohort.X.shape[1]
        self.offset = np.tile(np.asarray(problem.design.offset), (m, 1))
        self.frailty = np.ones((m, len(self.weight)))
        self.event, self.events = cohort.status == 1, problem.events
        self.mode = self.coef = np.zeros((m, 8 * -(-d // 8)))
        self.expected = np.zeros(self.frailty.shape)
        # The ridge is light until the columns are many for the events. At most, it is the prior
        # that gives the linear predictor a variance of 1.
        self.ridge = 0.25 + min(d * d / max(self.events, 1), d)

    def draw(self, X: Array) -> None:
        """Draw β, the baseline and any frailties, given each chain's (m, D, padded n) design."""
        offset = self.offset + pad(np.log(self.frailty), self.offset.shape[1])
        precision = self._climb(X, offset)
        noise = np.linalg.cholesky(precision) @ self.rng.standard_normal((*self.mode.shape, 1))
        self.coef = self.mode + np.linalg.solve(precision, noise)[..., 0]
        # Breslow's jumps are events over denominators. With gamma draws for the events, the chains
        # follow the partial likelihood even where a center has only two rows.
        deaths = np.asarray(self.sets.deaths)
        events = self.rng.standard_gamma(deaths, (len(offset), len(deaths)))
        expected = np.asarray(_expected_events(X, offset, self.coef, events, self.sets))
        self.expected = expected[:, : len(self.weight)] / self.weight
        if self.has_frailty:
            self._draw_frailties()

    def _climb(self, X: Array, offset: np.ndarray) -> np.ndarray:
        """Move `mode` by Newton's steps, and return the (m, D, D) posterior precision."""
        start, step, best = self.mode, np.zeros(self.mode.shape), np.full(len(offset), -np.inf)
        for _ in range(_NEWTON_STEPS):
            coef = start + step
            found: Any = _derivatives(X, offset, coef, self.sets)
            value, score, information = map(np.asarray, found)
            value = value - self.ridge * np.vecdot(coef, coef) / 2
            # A full step can overshoot where a column is skewed.
            if (fell := ~(value >= best - 1e-6)).any():
                step[fell] /= 2
                continue
            precision = information + self.ridge * np.eye(coef.shape[1])
            score = score - self.ridge * coef
            start, step, best = coef, np.linalg.solve(precision, score[..., None])[..., 0], value
            # The last step is taken on trust once it moves η by about 0.3 or less.
            if np.vecdot(step, score).max() < 0.1 * self.events:
                break
        self.mode = start + step
        return precision

    def _draw_frailties(self) -> None:
        """Gamma frailties stand in for log-normal ones, since they can be drawn exactly."""
        center, plain = np.asarray(self.cohort.center), self.expected / self.frailty
        observed = np.bincount(center, self.weight * self.event)
        plain *= observed.sum() / (plain @ self.weight)[:, None]
        due = np.array([np.bincount(center, self.weight * row) for row in plain])
        variance = np.sum((observed - due) ** 2 - observed, axis=1) / np.vecdot(due, due)
        prior = 1 / variance.clip(1e-4, 4)[:, None]
        frailty = self.rng.standard_gamma(prior + observed) / (prior + due)
        self.frailty = np.maximum(frailty, 1e-6)[:, center]
        self.expected = plain * self.frailty
