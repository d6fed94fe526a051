"""The record of a fit on imputed tables, made from a record for each."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jaxpsh import rubin
from jaxpsh.batch import FitBatch
from jaxpsh.errors import InputError, Notice, collecting, listing, warn
from jaxpsh.estimation.estimates import Estimate, SolvedPath
from jaxpsh.estimation.problem import Prior, Problem
from jaxpsh.imputation.selection import SharedSolution, estimate_at, newton_step
from jaxpsh.models import MODELS
from jaxpsh.records import Baseline, Frailty, Path
from jaxpsh.results.assembly import checksums, infer, make_record, variable_ranges
from jaxpsh.results.record import FitRecord, Pooling
from jaxpsh.runtime.progress import track
from jaxpsh.selection import Selection

Result = TypeVar("Result")


def each_table(
    work: Callable[[int], Result], m: int, batch: FitBatch | None = None
) -> list[Result]:
    """`work(k)` for each table. Warnings that differ only in their numbers are given once."""

    def quietly(k: int) -> tuple[Result, list[Notice]]:
        with collecting() as found:
            return work(k), found

    if batch is None:
        done = [quietly(k) for k in track(range(m), "tables", None)]
    else:
        done = batch.map(quietly, m, "tables")
    distinct: dict[str, Notice] = {}
    for notice in (notice for _, found in done for notice in found):
        distinct.setdefault(re.sub(r"(?<![\w'])\d[\d.,]*", "", notice.message), notice)
    for notice in distinct.values():
        warn(notice.message, notice.category)
    return [result for result, _ in done]


def pool(tables: Sequence[FitRecord], like: FitRecord | None = None) -> FitRecord:
    """Rubin's rules over fits at one λ. The path is that of `like`, or else the tables' mean."""
    first, varies = tables[0], tables[0].time_effects is not None
    if len(tables) == 1:
        return first
    chosen = np.array([table.coef != 0 for table in tables])
    if (odd := chosen.any(axis=0) != chosen.all(axis=0)).any():
        raise InputError(
            f"{listing(np.array(first.names)[odd])} is constant or collinear in some of the "
            "imputed tables only, so its estimates cannot be pooled. Merge levels, or drop it."
        )
    coefs = np.array([table.coef[chosen[0]] for table in tables])
    like = like or replace(first, path=_mean_path([table.path for table in tables]))

    def flagged(name: str) -> tuple[str, ...]:
        found = {column for table in tables for column in getattr(table, name) or ()}
        return tuple(column for column in first.names if column in found)

    baselines: dict[str, Any] = {
        name: _mean_baseline([getattr(table, name) for table in tables], varies)
        for name, value in vars(first).items()
        if isinstance(value, Baseline)
    }
    return replace(
        like,
        covariance=np.mean([table.covariance for table in tables], axis=0) + rubin.between(coefs),
        frailty=like.frailty and _mean_frailty([table.frailty for table in tables], like.frailty),
        infinite=flagged("infinite"),
        few_events=flagged("few_events") or None,
        understated=flagged("understated") or None,
        baseline_variance=None,
        pooled_variance=None,
        pooling=replace(like.pooling or Pooling(len(tables)), tables=tuple(tables)),
        **baselines,
    )


def _mean_path(paths: list[Path]) -> Path:
    names = "coef", "log_likelihood", "df", "criterion"
    means = {name: np.mean([getattr(path, name) for path in paths], axis=0) for name in names}
    return replace(paths[0], converged=np.all([path.converged for path in paths], axis=0), **means)


def _mean_baseline(baselines: list[Baseline], varies: bool) -> Baseline:
    """The baseline whose log cumulative hazard is the tables' mean, as then is every row's.

    Under time effects that `varies`, no baseline does so for every row. The jumps' logs are pooled.
    """
    first, logs = baselines[0], np.array([baseline.log_jump for baseline in baselines])
    if varies:
        return replace(first, log_jump=logs.mean(axis=0))
    jumps = []
    for own in np.split(logs, np.flatnonzero(np.diff(first.stratum)) + 1, axis=1):
        total = np.logaddexp.accumulate(own, axis=1)
        # How much each jump raises log Λ, found without subtracting nearly equal numbers.
        rises = np.logaddexp(0, own[:, 1:] - total[:, :-1]).mean(axis=0)
        jumps.append(total.mean(axis=0) + np.r_[0, np.log(-np.expm1(-np.maximum(rises, 1e-300)))])
    return replace(first, log_jump=np.concatenate(jumps))


def _mean_frailty(found: list[Frailty | None], like: Frailty) -> Frailty:
    tables = [frailty for frailty in found if frailty is not None]
    effect, variance, _ = rubin.pool([f.effect for f in tables], [f.se**2 for f in tables])
    theta, along = float(np.mean([f.variance for f in tables])), like.path_variance
    along = along if along is None or len(along) > 1 else np.array([theta])
    return replace(like, variance=theta, effect=effect, se=np.sqrt(variance), path_variance=along)


def of_path(
    stack: Problem,
    path: SolvedPath,
    selection: Selection,
    tables: Sequence[Problem],
    only_to_predict: bool,
) -> FitRecord:
    """The record of a path over the `stack` of all the `tables`."""
    point = MODELS[stack.plan.model].point(stack, path, selection.chosen)
    with collecting():
        record = make_record(point, path, selection, only_to_predict=True)
    ranges = None if only_to_predict else variable_ranges(stack.cohort, point.selected)
    record = replace(record, schema=tables[0].cohort.schema, ranges=ranges)
    return at_chosen(record, stack, tables, not only_to_predict)


def at_chosen(
    fit: FitRecord, stack: Problem, tables: Sequence[Problem], with_variance: bool = True
) -> FitRecord:
    """Complete a penalized `fit`, of which the path over the `stack` is known, at its chosen λ.

    Each table's estimate is one Newton step from there. The steps are centred, so that the tables'
    mean is the point on the path.
    """
    thetas = None if fit.frailty is None else fit.frailty.path_variance
    theta = None if thetas is None else float(thetas[fit.chosen])
    shared = SharedSolution(fit.coef, fit.recipe.shrinkage[fit.chosen], theta)
    batch, m = FitBatch(tables[0]), len(tables)
    # Only over the stack is the point stationary, so only there can an infinite one be told.
    with collecting() as said:
        infinite = infer(estimate_at(stack, shared)[0], with_variance=False).infinite
    for notice in said if infinite else ():
        warn(notice.message, notice.category)
    lost = np.isin(fit.selected, infinite)

    def step_in(k: int) -> np.ndarray:
        point, step = estimate_at(tables[k], shared)[0], np.zeros(tables[k].width)
        step[point.columns] = newton_step(point, point.columns, point.shrinkage[point.columns])[0]
        return tables[k].scaling.to_user(step) * (fit.coef != 0)

    steps = np.array(each_table(step_in, m, batch)) if with_variance else np.zeros((m, 1))
    coefs = fit.coef + steps - steps.mean(axis=0)

    def record_of(k: int) -> FitRecord:
        point, path = estimate_at(tables[k], shared._replace(coef=coefs[k]))
        found, scaling = infer(_stationary(point), with_variance), tables[k].scaling
        row = {key: v[[fit.chosen]] for key, v in vars(fit.path).items() if v is not None}
        row |= {"coef": scaling.to_user(path.coef), "log_likelihood": path.log_likelihood}
        recipe = replace(
            fit.recipe,
            shrinkage=shared.shrinkage[None],
            deviation=scaling.deviation,
            checksums=checksums(tables[k]) if with_variance else None,
        )
        if len(found.covariance) == len(lost):  # or else `pool` refuses this table
            found.covariance[lost] = found.covariance[:, lost] = np.nan
        return replace(
            fit,
            path=Path(**row),
            chosen=0,
            best=None,
            recipe=recipe,
            frailty=MODELS[fit.model].saved_effects(point, path),
            left_out=tuple(fit.names[j] for j in sorted(scaling.left_out)),
            pooling=None,
            **found._replace(infinite=(*infinite, *found.infinite))._asdict(),
        )

    return pool(each_table(record_of, m, batch), fit)


def _stationary(point: Estimate) -> Estimate:
    """The point with its score taken off. After one step some is left, which is no divergence."""
    problem, width = point.problem, point.problem.width
    prior = problem.prior or Prior(np.zeros(width), np.zeros((width, width)))
    prior = prior._replace(slope=prior.slope - problem.score(point.coef))
    return replace(point, problem=replace(problem, prior=prior))
