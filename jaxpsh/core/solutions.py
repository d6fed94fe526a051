"""Penalized fits as pure, differentiable functions."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from jaxpsh.core import lqa
from jaxpsh.core.arrays import check_shape, dot
from jaxpsh.core.callers import entry_point
from jaxpsh.core.design import Design
from jaxpsh.core.implicit import stationary_point
from jaxpsh.core.likelihood import in_dtype, row_values
from jaxpsh.core.newton import start_at
from jaxpsh.core.own_penalties import as_it_is_now
from jaxpsh.core.paths import Control, Workload, follow, resolve
from jaxpsh.core.penalty import GroupPenalty, Groups, runs, tolerance_unit
from jaxpsh.core.quadratic import Information
from jaxpsh.core.risk_set import RiskSets
from jaxpsh.penalties import AdaptiveLasso, Lasso, Penalty

_CHOICES = {"solver": ("auto", "lqa", "cd"), "strategy": ("auto", "sequential", "vmap")}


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


@entry_point
def path(
    X: ArrayLike,
    sets: RiskSets,
    penalty: Penalty | None,
    lambdas: ArrayLike,
    *,
    groups: Sequence[Hashable] | None = None,
    penalty_weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    start: ArrayLike | None = None,
    solver: str = "auto",
    strategy: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = 100,
) -> Solution:
    """Maximize l(β) − n Σ_g p(‖β_g‖; w_g √d_g λ) at each λ, each from the solution before it.

    n is the sum of the case weights. The result is differentiable, in both modes, with respect
    to X, the offset, the case weights, λ, the penalty weights and the penalty's own parameters.

    Args:
        X: (n, d) covariates, used as they are. Their dtype is that of the computation.
        sets: From `risk_sets`.
        penalty: One of `jaxpsh.penalties`, or None.
        lambdas: (L,) largest first.
        groups: A label for each column. Static under `jit`.
        penalty_weights: (d,) w. A group takes the mean over its columns; 0 leaves it unpenalized.
        offset: (n,) a known term in η.
        start: (d,) where the first λ climbs from; zero by default.
        solver: "lqa", "cd" or "auto".
        strategy: "vmap" or "auto", which solve several λ together, or "sequential".
        tolerance: The distance from stationarity, in score / n: 1e-10, or 2e-5 in float32.
        max_iterations: The limit on passes over the data at one λ.
    """
    for name, value in {"solver": solver, "strategy": strategy}.items():
        if value not in _CHOICES[name]:
            raise ValueError(f"Unknown {name} {value!r}. Use {str(_CHOICES[name])[1:-1]}.")
    if penalty is None and solver == "auto":
        solver = "lqa"
    design, on_groups, order = _assemble(X, sets, offset, penalty, lambdas, groups, penalty_weights)
    check_shape(on_groups.lam, None)
    dtype = design.X.dtype
    first = np.zeros(len(order), dtype) if start is None else jnp.asarray(start, dtype)
    check_shape(first, len(order))
    if tolerance is None:
        tolerance = 1e-10 if dtype == jnp.float64 else 2e-5
    limits = jnp.asarray(tolerance, dtype), max_iterations
    # The search is a program of its own, so that it is never differentiated, and is not
    # compiled again for each kind of derivative.
    found = _search(*lax.stop_gradient((design, on_groups, first[order], limits)), solver, strategy)
    coef, log_likelihood = _differentiable(found, design, on_groups)
    return found._replace(coef=coef[:, np.argsort(order)], log_likelihood=log_likelihood)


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
    check_shape(jnp.asarray(lam))
    return jax.tree.map(lambda x: x[0], path(X, sets, penalty, jnp.asarray(lam)[None], **settings))


@entry_point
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
    design, on_groups, order = _assemble(X, sets, None, penalty, lam, groups, penalty_weights)
    coef = jnp.asarray(beta, design.X.dtype)
    check_shape(coef, len(order))
    check_shape(on_groups.lam)
    return _lqa_step(coef[order], design, on_groups)[np.argsort(order)]


@jax.jit
def _lqa_step(coef: Array, design: Design, penalty: GroupPenalty) -> Array:
    shrinkage, (score,) = design.rows * penalty.lqa_diagonal(coef), design.evaluate(coef[None])[1]
    information, every = Information.of(design.information(coef)), jnp.ones(len(coef), bool)
    system = lqa.System(information, shrinkage, jnp.zeros_like(coef), penalty.groups, every)
    return coef + lqa.step(system, score - shrinkage * coef)


def _assemble(
    X: Any, sets: RiskSets, offset: Any, penalty: Any, lam: Any, labels: Any, weights: Any
) -> tuple[Design, GroupPenalty, np.ndarray]:
    """Order the columns so that each group's are adjacent, and cast everything to X's dtype."""
    if isinstance(penalty, AdaptiveLasso):
        raise TypeError("In jaxpsh.core, use Lasso() with penalty_weights=1 / abs(first estimate).")
    if not isinstance(penalty, Penalty | None):
        raise TypeError(f"penalty must be an object such as penalties.MCP(), not {penalty!r}.")
    X = row_values(X, sets)
    check_shape(X, None, None)
    (n, d), dtype = X.shape, X.dtype
    offset = np.zeros(n, dtype) if offset is None else row_values(offset, sets).astype(dtype)
    check_shape(offset, n)

    codes: dict[Hashable, int] = {}
    labels = range(d) if labels is None else labels
    labels = labels.tolist() if hasattr(labels, "tolist") else labels
    member = np.array([codes.setdefault(label, len(codes)) for label in labels])
    weights = np.ones(d, dtype) if weights is None else jnp.asarray(weights, dtype)
    check_shape(member, d)
    check_shape(weights, d)
    order, ones = np.argsort(member, kind="stable"), np.ones(d, dtype)
    first, size = runs(member[order])
    groups = Groups(first, size, ones, ones, ones, int(size.max()))
    factor = groups.sum(jnp.asarray(weights[order])) / np.sqrt(size).astype(dtype)
    groups = replace(groups, factor=0 * factor if penalty is None else factor)

    penalty = Lasso() if penalty is None else as_it_is_now(penalty)
    penalty = jax.tree.map(lambda x: jnp.asarray(x, dtype), penalty)
    on_groups = GroupPenalty(penalty, groups, np.ones((), dtype), jnp.asarray(lam, dtype))
    return Design(X.T[order], in_dtype(sets, dtype), offset), on_groups, order


@partial(jax.jit, static_argnames=("solver", "strategy"))
def _search(
    design: Design, penalty: GroupPenalty, start: Array, limits: Any, solver: str, strategy: str
) -> Solution:
    dtype, weight, length = start.dtype, design.sets.weight / design.rows, len(penalty.lam)
    spread = jnp.sqrt(dot((design.X - dot(design.X, weight)[:, None]) ** 2, weight))
    unit = tolerance_unit(penalty.groups.norm(spread), limits[0], dtype)
    penalty = penalty._replace(groups=replace(penalty.groups, spread=spread, unit=unit))

    def search(
        on_cpu: bool, design: Design, penalty: GroupPenalty, start: Array, limits: Any
    ) -> Solution:
        convex = penalty.penalty.convex is True
        work = Workload(design.sets.cells, len(start), dtype, length, convex, on_cpu)
        way = resolve(solver, strategy, work)
        state = follow(design, penalty, start_at(start), Control(limits[0], limits[1], *way))
        at, converged = jax.tree.map(lambda x: x[:length], (state.iterates, state.converged))
        return Solution(at.coef, at.value * design.rows, converged, at.iterations)

    # On a CPU, the lanes already fill the vectors, so a caller's vmap is quickest as a loop.
    cpu, default = sequential_vmap(partial(search, True)), partial(search, False)
    return lax.platform_dependent(design, penalty, start, limits, cpu=cpu, default=default)


@jax.jit
def _differentiable(found: Solution, design: Design, penalty: GroupPenalty) -> tuple[Array, Array]:
    """Give the solutions their derivatives, holding one λ's work at a time."""

    def at(point: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        coef, value, lam = point
        return stationary_point(coef, value, design, penalty._replace(lam=lam))

    return lax.map(jax.checkpoint(at), (found.coef, found.log_likelihood, penalty.lam))
