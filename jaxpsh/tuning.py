"""Gradient descent with optax: on λ and penalty weights, and on batches of whole centers."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpsh import core
from jaxpsh.core.arrays import working_dtype
from jaxpsh.core.own_penalties import as_it_is_now
from jaxpsh.errors import ConvergenceWarning, InputError, warn
from jaxpsh.options import check_count
from jaxpsh.penalties import Penalty, check_arguments

__all__ = ["Batch", "Tuned", "center_batches", "tune"]


class Tuned(NamedTuple):
    """The best point that `tune` visited. Its fit has converged.

    Attributes:
        lam: λ.
        penalty_weights: (d,).
        coef: (d,) what `core.solve` gives on the training rows at those values.
        history: The held-out log-likelihood at the start and after each step. This point's is
            the largest, and is optimistic: judge the fit on rows that `tune` has not seen.
    """

    lam: float
    penalty_weights: np.ndarray
    coef: np.ndarray
    history: np.ndarray


class _Task(NamedTuple):
    """The checked arguments of `tune`, as one pytree."""

    training: tuple[Array, core.RiskSets]
    held_out: tuple[Array, core.RiskSets]
    penalty: Penalty
    lam: Array
    weights: Array
    max_iterations: int


def tune(
    training: tuple[ArrayLike, core.RiskSets],
    held_out: tuple[ArrayLike, core.RiskSets],
    penalty: Penalty,
    lam: float,
    *,
    tune_weights: bool = False,
    penalty_weights: ArrayLike | None = None,
    groups: Sequence[Hashable] | None = None,
    optimizer: Any = None,
    steps: int = 100,
    max_iterations: int = 100,
) -> Tuned:
    """Raise the held-out likelihood of `core.solve` by gradient steps on the penalty's size.

    The optimizer minimizes minus the held-out log-likelihood per event, over the logarithms of
    λ and of the weights. A coefficient at zero gives its weight no gradient, so start from a λ
    small enough to keep every column that may matter. Like `core`, this does not standardize,
    and follows X's dtype. It is a loop on the host, and cannot go under `jit`.

    Args:
        training: (X, sets) to fit, with sets from `core.risk_sets`.
        held_out: (X, sets) to judge each fit.
        penalty: One of `jaxpsh.penalties`.
        lam: The λ to start from.
        tune_weights: Whether the penalty weights move too.
        penalty_weights: (d,) the weights to start from, by default 1. A weight of 0 stays 0.
        groups: A label for each column.
        optimizer: Any optax optimizer, by default `optax.adam(0.1)`.
        steps: How many of its steps to take.
        max_iterations: The limit on passes over the data in one fit.

    Raises:
        InputError: If an argument cannot be used, or the first fit does not converge.

    Warns:
        ConvergenceWarning: If a later fit does not converge, which ends the descent, or if the
            start has no gradient to follow.
    """
    check_count("steps", steps, 1)
    task = _read(training, held_out, penalty, lam, penalty_weights, max_iterations)
    labels = _labels(groups, len(task.weights))
    optimizer = _default_optimizer() if optimizer is None else optimizer
    zeros = {"lam": jnp.zeros_like(task.lam), "weights": jnp.zeros_like(task.weights)}
    logs = zeros if tune_weights else {"lam": zeros["lam"]}
    state = optimizer.init(logs)

    history, points = [], []
    for step in range(steps + 1):
        (loss, (log_likelihood, point)), gradient = _evaluate(zeros | logs, task, labels)
        gradient = {name: gradient[name] for name in logs}
        slopes = np.concatenate([np.ravel(part) for part in gradient.values()])
        if not np.isfinite(np.r_[loss, slopes]).all():
            _report_failure(step)
            break
        history.append(float(log_likelihood))
        points.append(point)
        if step == 0 and not slopes.any():
            warn(
                f"The fit does not change with λ near lam={lam:g}, so nothing was tuned. Start "
                "where the penalty shrinks a coefficient without removing it.",
                ConvergenceWarning,
            )
            break
        if step < steps:
            logs, state = _update(logs, state, loss, gradient, task, labels, optimizer)
    best, weights, coef = points[int(np.argmax(history))]
    return Tuned(float(best), np.asarray(weights), np.asarray(coef), np.array(history))


def _read(
    training: Any, held_out: Any, penalty: Any, lam: Any, weights: Any, max_iterations: int
) -> _Task:
    check_count("max_iterations", max_iterations, 1)
    if not isinstance(penalty, Penalty):
        raise InputError(f"penalty must be an object such as penalties.Lasso(), not {penalty!r}.")
    check_arguments(penalty)
    if np.ndim(lam) != 0 or not 0 < lam < np.inf:
        raise InputError(f"lam must be one positive number, not {lam!r}.")
    training, held_out = _pair("training", training), _pair("held_out", held_out)
    dtype, d = working_dtype(training[0]), training[0].shape[1]
    if held_out[0].shape[1] != d:
        raise InputError(f"training has {d} columns, but held_out has {held_out[0].shape[1]}.")
    weights = np.ones(d) if weights is None else np.asarray(weights, float)
    if weights.shape != (d,) or not np.all(np.isfinite(weights) & (weights >= 0)):
        raise InputError(f"penalty_weights must be {d} finite numbers of at least 0.")
    lam, weights = jnp.asarray(lam, dtype), jnp.asarray(weights, dtype)
    return _Task(training, held_out, as_it_is_now(penalty), lam, weights, max_iterations)


def _pair(name: str, pair: Any) -> tuple[Array, core.RiskSets]:
    if not (isinstance(pair, Sequence) and len(pair) == 2 and isinstance(pair[1], core.RiskSets)):
        raise InputError(f"{name} must be a pair (X, sets), with sets from core.risk_sets.")
    X, sets = jnp.asarray(pair[0]), pair[1]
    if X.ndim != 2 or len(X) != len(sets.weight):
        raise InputError(f"{name} has sets of {len(sets.weight)} rows, but X of shape {X.shape}.")
    if not np.isfinite(X).all():
        raise InputError(f"{name} has missing or infinite values in X. Drop or impute them.")
    if not np.any(sets.event):
        raise InputError(f"{name} has no events of interest (status 1). Split the rows otherwise.")
    return X, sets


def _labels(groups: Any, d: int) -> tuple[Hashable, ...] | None:
    """The groups as a tuple, since a static argument of `jit` must be hashable."""
    if groups is None:
        return None
    if len(groups) != d:
        raise InputError(f"groups has {len(groups)} labels, but X has {d} columns.")
    return tuple(groups.tolist() if hasattr(groups, "tolist") else groups)


def _report_failure(step: int) -> None:
    what = "did not converge, or has no derivative because its columns are collinear"
    if step == 0:
        raise InputError(
            f"The fit at the starting λ {what}. Standardize X, or raise lam or max_iterations."
        )
    warn(
        f"Tuning stopped at step {step}, where the fit {what}. The result is the best earlier "
        "point. Lower the learning rate, or raise max_iterations.",
        ConvergenceWarning,
    )


def _loss(logs: dict[str, Array], task: _Task, groups: Any) -> tuple[Array, Any]:
    """Minus the held-out log-likelihood per event, with λ and the weights scaled by exp(`logs`)."""
    lam = task.lam * jnp.exp(logs["lam"])
    weights = task.weights * jnp.exp(logs.get("weights", 0))
    # Each fit starts from zero. From the last step's fit, the loss would depend on the route.
    solution = core.solve(
        *task.training,
        task.penalty,
        lam,
        groups=groups,
        penalty_weights=weights,
        max_iterations=task.max_iterations,
    )
    X, sets = task.held_out
    log_likelihood = core.log_likelihood(solution.coef, X, sets)
    loss = (-log_likelihood / jnp.sum(sets.event)).astype(lam.dtype)
    # An infinite loss also turns a line search away from a fit that failed.
    usable = solution.converged & jnp.isfinite(lam * jnp.sum(weights))
    return jnp.where(usable, loss, jnp.inf), (log_likelihood, (lam, weights, solution.coef))


_evaluate = jax.jit(jax.value_and_grad(_loss, has_aux=True), static_argnums=2)


# Compiled apart from `_evaluate`, so that a new learning rate does not compile the solver again.
@partial(jax.jit, static_argnames=("groups", "optimizer"))
def _update(
    logs: Any, state: Any, loss: Array, gradient: Any, task: _Task, groups: Any, optimizer: Any
) -> tuple[Any, Any]:
    import optax  # here, because it would slow down `import jaxpsh`

    extra = {"value": loss, "grad": gradient, "value_fn": lambda at: _loss(at, task, groups)[0]}
    change, state = optax.with_extra_args_support(optimizer).update(gradient, state, logs, **extra)
    return optax.apply_updates(logs, change), state


@cache
def _default_optimizer() -> Any:
    """Made once, since `jit` would take each new one for a new program."""
    import optax

    return optax.adam(0.1)


class Batch(NamedTuple):
    """Whole centers, padded to a fixed size.

    Attributes:
        rows: (size,) indices into the data. Padding repeats the batch's own rows.
        center: (size,) their centers, numbered from 0 within the batch.
        weights: (size,) 1, or 0 for padding.
    """

    rows: np.ndarray
    center: np.ndarray
    weights: np.ndarray


def center_batches(center: Any, size: int, *, seed: int = 0) -> list[Batch]:
    """Deal every center at random into batches of `size` rows, which share one compilation.

    The batches' stratified likelihoods add up to that of all the data. That is so for no other
    model, since the others share risk sets or the censoring curve between centers.

    >>> [int(batch.weights.sum()) for batch in center_batches(list("aabbcc"), size=5)]
    [4, 2]
    """
    check_count("size", size, 1)
    check_count("seed", seed, 0)
    center = np.asarray(center)
    if center.ndim != 1 or not len(center):
        raise InputError(f"center must have a label for each row, not the shape {center.shape}.")
    if any(label is None or label != label for label in set(center.tolist())):
        raise InputError("center has missing values. Drop those rows.")
    _, codes, counts = np.unique(center, return_inverse=True, return_counts=True)
    if counts.max() > size:
        raise InputError(
            f"size={size} cannot hold the largest center. Pass {counts.max()} or more."
        )
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])

    dealt: list[list[np.ndarray]] = []
    room = np.full(len(counts), size)
    for k in np.random.default_rng(seed).permutation(len(counts)):
        first = int(np.argmax(room[: len(dealt) + 1] >= counts[k]))
        if first == len(dealt):
            dealt.append([])
        dealt[first].append(members[k])
        room[first] -= counts[k]

    def pad(parts: list[np.ndarray]) -> Batch:
        local = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        real = np.arange(size) < len(local)
        # Whole numbers, so that the weights leave the dtype of the risk sets as it is.
        return Batch(np.resize(np.concatenate(parts), size), np.resize(local, size), real * 1)

    return [pad(parts) for parts in dealt]
