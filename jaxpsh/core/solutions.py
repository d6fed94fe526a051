"""Penalized fits as pure, differentiable functions."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpsh.core.arrays import dot, working_dtype
from jaxpsh.core.design import Design
from jaxpsh.core.implicit import stationary_point
from jaxpsh.core.likelihood import in_dtype
from jaxpsh.core.newton import SOLVERS, Control, pick_solver, start_at
from jaxpsh.core.own_penalties import as_it_is_now
from jaxpsh.core.paths import STRATEGIES, Outcome, follow, lane_count
from jaxpsh.core.penalty import GroupPenalty, Groups, runs, tolerance_unit
from jaxpsh.core.risk_set import RiskSets
from jaxpsh.penalties import AdaptiveLasso, Lasso, Penalty


class Solution(NamedTuple):
    """A penalized fit. From `path`, each field has a leading axis over λ.

    Attributes:
        coef: (d,) with exact zeros.
        log_likelihood: Without the penalty.
        converged: Whether `coef` is stationary. Its derivatives mean nothing otherwise.
        iterations: The number of passes over the data.
    """

    coef: Array
    log_likelihood: Array
    converged: Array
    iterations: Array


def path(
    X: ArrayLike,
    sets: RiskSets,
    penalty: Penalty | None,
    lambdas: ArrayLike,
    *,
    groups: Sequence[Hashable] | None = None,
    penalty_weights: ArrayLike | None = None,
    start: ArrayLike | None = None,
    solver: str = "auto",
    strategy: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = 100,
) -> Solution:
    """Maximize l(β) − n Σ_g p(‖β_g‖; w_g √d_g λ) at each λ, each from the solution before it.

    n is the sum of the case weights. The result is differentiable, in both modes, with respect
    to X, the case weights, λ, the penalty weights and the penalty's own parameters.

    Args:
        X: (n, d) covariates, used as they are. Their dtype is that of the computation.
        sets: From `risk_sets`.
        penalty: One of `jaxpsh.penalties`, or None.
        lambdas: (L,) largest first.
        groups: A label for each column. Static under `jit`.
        penalty_weights: (d,) w. A group takes the mean over its columns; 0 leaves it unpenalized.
        start: (d,) where the first λ climbs from; zero by default.
        solver: "lqa", "cd" or "auto".
        strategy: "vmap", which solves several λ together, "sequential", or "auto": vmapped,
            except for coordinate descent on a CPU.
        tolerance: The distance from stationarity, in score / n: 1e-10, or 2e-5 in float32.
        max_iterations: The limit on passes over the data at one λ.
    """
    for name, value, choices in (("solver", solver, SOLVERS), ("strategy", strategy, STRATEGIES)):
        if value not in ("auto", *choices):
            raise ValueError(f"Unknown {name} {value!r}. Use 'auto', {str(list(choices))[1:-1]}.")
    design, cost, order = _assemble(X, sets, penalty, lambdas, groups, penalty_weights)
    chex.assert_rank(cost.lam, 1)
    dtype = design.X.dtype
    first = jnp.zeros(len(order), dtype) if start is None else jnp.asarray(start, dtype)
    chex.assert_shape(first, order.shape)
    if tolerance is None:
        tolerance = 1e-10 if dtype == jnp.float64 else 2e-5
    control = Control(jnp.asarray(tolerance, dtype), max_iterations, solver)
    # The search is a program of its own, so that it is never differentiated, and is not
    # compiled again for each kind of derivative.
    outcome = _search(*lax.stop_gradient((design, cost, first[order], control)), strategy)
    coef, log_likelihood = _attach(outcome.coef, design, cost)
    coef = coef[:, np.argsort(order)]
    return Solution(coef, log_likelihood, outcome.converged, outcome.iterations)


def solve(
    X: ArrayLike, sets: RiskSets, penalty: Penalty | None, lam: ArrayLike, **settings: Any
) -> Solution:
    """The fit at one λ, climbing from zero. The keywords are those of `path`.

    >>> from jaxpsh.core import risk_sets
    >>> X = jnp.array([[1.0], [0.0], [1.0], [0.0]])
    >>> sets = risk_sets(jnp.arange(4.0), jnp.array([1, 1, 1, 0]))
    >>> bool(jax.grad(lambda lam: solve(X, sets, Lasso(), lam).coef[0])(0.05) < 0)
    True
    """
    chex.assert_rank(jnp.asarray(lam), 0)
    settings = {"strategy": "sequential", **settings}
    return jax.tree.map(lambda x: x[0], path(X, sets, penalty, jnp.asarray(lam)[None], **settings))


def lqa_step(
    beta: ArrayLike,
    X: ArrayLike,
    sets: RiskSets,
    penalty: Penalty | None,
    lam: ArrayLike,
    *,
    groups: Sequence[Hashable] | None = None,
    penalty_weights: ArrayLike | None = None,
) -> Array:
    """The paper's update, once: β + (I + nA)⁻¹(U − nAβ), A = diag(p′(‖β_g‖) / (‖β_g‖ + 10⁻⁶))."""
    design, cost, order = _assemble(X, sets, penalty, lam, groups, penalty_weights)
    coef = jnp.asarray(beta, design.X.dtype)
    chex.assert_shape([coef, cost.lam], [order.shape, ()])
    return _lqa_step(coef[order], design, cost)[np.argsort(order)]


@jax.jit
def _lqa_step(coef: Array, design: Design, cost: GroupPenalty) -> Array:
    shrinkage = design.rows * cost.lqa_diagonal(coef)
    _, score, information, _ = design.derivatives(coef)
    gradient, matrix = score - shrinkage * coef, information + jnp.diag(shrinkage)
    with jax.default_matmul_precision("highest"):
        return coef + jnp.linalg.solve(matrix, gradient)


def _assemble(
    X: Any, sets: RiskSets, penalty: Penalty | None, lam: Any, labels: Any, weights: Any
) -> tuple[Design, GroupPenalty, np.ndarray]:
    """Order the columns so that each group's are adjacent, and cast everything to X's dtype."""
    if isinstance(penalty, AdaptiveLasso):
        raise TypeError("In jaxpsh.core, use Lasso() with penalty_weights=1 / abs(first estimate).")
    if not isinstance(penalty, Penalty | None):
        raise TypeError(f"penalty must be an object such as penalties.MCP(), not {penalty!r}.")
    X = jnp.asarray(X)
    chex.assert_shape(X, (len(sets.weight), None))
    dtype, d = working_dtype(X), X.shape[1]
    codes: dict[Hashable, int] = {}
    labels = range(d) if labels is None else labels
    labels = labels.tolist() if hasattr(labels, "tolist") else labels
    member = np.array([codes.setdefault(label, len(codes)) for label in labels])
    weights = jnp.ones(d, dtype) if weights is None else jnp.asarray(weights, dtype)
    chex.assert_shape([member, weights], (d,))
    order = np.argsort(member, kind="stable")
    first, size = runs(member[order])
    factor = jnp.zeros(d, dtype).at[first].add(weights[order])[first] / np.sqrt(size).astype(dtype)
    ones = jnp.ones(d, dtype)
    groups = Groups(first, size, factor * (penalty is not None), ones, ones, int(size.max()))
    penalty = Lasso() if penalty is None else as_it_is_now(penalty)
    penalty = jax.tree.map(lambda x: jnp.asarray(x, dtype), penalty)
    design = Design(X.astype(dtype).T[order], in_dtype(sets, dtype), jnp.zeros(len(X), dtype))
    return (
        design,
        GroupPenalty(penalty, groups, jnp.ones((), dtype), jnp.asarray(lam, dtype)),
        order,
    )


@partial(jax.jit, static_argnames="strategy")
def _search(
    design: Design, cost: GroupPenalty, start: Array, control: Control, strategy: str
) -> Outcome:
    d, dtype, weight = len(start), start.dtype, design.sets.weight / design.rows
    spread = jnp.sqrt(dot((design.X - dot(design.X, weight)[:, None]) ** 2, weight))
    unit = tolerance_unit(cost.groups.norm(spread), control.tolerance, dtype)
    cost = cost._replace(groups=replace(cost.groups, spread=spread, unit=unit))

    def settings(on_cpu: bool) -> tuple[str, int]:
        solver = pick_solver(control.solver, d, on_cpu)
        alone = strategy == "sequential" or (strategy == "auto" and on_cpu and solver == "cd")
        lanes = 1 if alone else lane_count(on_cpu, design.sets.cells, d, dtype.itemsize)
        return solver, min(lanes, len(cost.lam))

    def search(solver: str, lanes: int) -> Outcome:
        return follow(design, cost, start_at(start), replace(control, solver=solver), lanes)

    cpu, other = settings(on_cpu=True), settings(on_cpu=False)
    if cpu == other:
        return search(*cpu)
    # The platform is not known until the program is lowered, so both branches are traced.
    return lax.platform_dependent(cpu=lambda: search(*cpu), default=lambda: search(*other))


@jax.jit
def _attach(coefs: Array, design: Design, cost: GroupPenalty) -> tuple[Array, Array]:
    """Give (L, d) solutions their derivatives and likelihoods, holding one λ's work at a time."""

    def at(point: tuple[Array, Array]) -> tuple[Array, Array]:
        coef = stationary_point(point[0], design, cost._replace(lam=point[1]))
        return coef, design.log_likelihood(coef)

    return lax.map(jax.checkpoint(at), (coefs, cost.lam))
