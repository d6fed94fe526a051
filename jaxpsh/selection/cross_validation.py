"""The cross-validated partial likelihood along a path. Each fold is fitted from the start."""

import math
from dataclasses import replace

import numpy as np

from jaxpsh.batch import FitBatch
from jaxpsh.criteria import CV
from jaxpsh.errors import InputError, warn
from jaxpsh.estimation.building import patient_counts
from jaxpsh.estimation.estimates import SolvedPath
from jaxpsh.estimation.problem import Problem
from jaxpsh.inputs import Cohort
from jaxpsh.models import MODELS
from jaxpsh.options import has_missing
from jaxpsh.selection.choice import Selection, best, degrees_of_freedom


def cross_validate(cv: CV, problem: Problem, path: SolvedPath) -> Selection:
    """Choose λ by the deviance of the folds."""
    automatic = np.ndim(cv.folds) == 0
    held = deal(cv, problem.cohort, problem.role.clustered) if automatic else _given(cv, problem)
    held_weight = held * (problem.weight / held.sum(axis=0).clip(1))
    events = held_weight @ (problem.cohort.status == 1)
    if np.count_nonzero(events) < 2:
        raise InputError("Cross-validation needs events in two folds. Use criterion='bic'.")
    batch = FitBatch(problem)

    def of_fold(k: int) -> np.ndarray:
        return _deviance(problem, batch, path.lambdas, held[k], held_weight[k].sum())

    deviance = np.array(batch.map(of_fold, len(held), "folds"))
    criterion, k = deviance.sum(axis=0), len(events)
    # A fold's deviance grows with its events, so the spread is measured around that share.
    residual = deviance - np.outer(events / events.sum(), criterion)
    se = np.sqrt(k / (k - 1) * np.sum(residual**2, axis=0))
    if np.isnan(criterion).all():
        raise InputError("No λ could be fitted in every fold. Use more folds, or criterion='bic'.")
    chosen = best(criterion, path.converged)
    if np.isnan(criterion[chosen + 1 : chosen + 2]).any():
        warn(
            "Cross-validation chose the smallest λ that every fold could fit, so a smaller one "
            "may be better. The folds have too few events for more columns: use more folds."
        )
    if cv.rule == "1se":
        chosen = int(np.argmax(path.converged & (criterion <= criterion[chosen] + se[chosen])))
    return Selection(degrees_of_freedom(problem, path), criterion, se, chosen)


def deal(cv: CV, cohort: Cohort, whole: bool) -> np.ndarray:
    """(folds, n) how many of the patients whom each row ends are in each automatic fold.

    The patients, or `whole` centers, are sorted by their events and dealt out like cards, which
    gives each fold a like share of the events.
    """
    rng, folds = np.random.default_rng(cv.seed), np.asarray(cv.folds).item()
    n, row = len(cohort.time), cohort.patients()
    center = np.zeros(n, int) if cohort.center is None else cohort.center
    center, status = np.unique(center, return_inverse=True)[1][row], cohort.status[row]
    units, kind = (int(center.max()) + 1, "centers") if whole else (len(row), "rows")
    if folds > units:
        raise InputError(f"CV(folds={folds}) has only {units} {kind}. Use fewer folds.")
    keys = [np.bincount(center, status == 1)] if whole else [center, status]
    hand = np.empty(units, int)
    hand[np.lexsort([rng.random(units), *keys])] = np.arange(units) % folds
    fold = hand[center] if whole else hand
    return np.bincount(fold * n + row, minlength=folds * n).reshape(-1, n)


def _given(cv: CV, problem: Problem) -> np.ndarray:
    """As `deal`, for folds that are given as a label for each row."""
    cohort, labels = problem.cohort, np.asarray(cv.folds)
    if labels.shape != (cohort.schema.rows,) or has_missing(labels):
        raise InputError(
            f"CV's folds needs a label, none missing, for each of the {cohort.schema.rows} "
            f"rows; its shape is {labels.shape}."
        )
    fold = np.unique(labels[cohort.index].astype(str), return_inverse=True)[1]
    if (apart := fold != fold[cohort.last_row]).any():
        raise InputError(
            "CV's folds differ between the rows of a patient, first at position "
            f"{cohort.index[apart.argmax()]:,}. Give all rows with one id the same fold."
        )
    if problem.role.clustered:
        pairs = np.unique(np.stack([np.asarray(cohort.center), fold]), axis=1)
        if pairs.shape[1] > problem.centers:
            warn(
                f"CV's folds split centers, which the {problem.plan.model} model treats as "
                "units, so the criterion is optimistic. Give each center one fold."
            )
    return (fold == np.arange(fold.max() + 1)[:, None]) * patient_counts(cohort)


def _deviance(
    problem: Problem, batch: FitBatch, lambdas: np.ndarray, held: np.ndarray, held_weight: float
) -> np.ndarray:
    """(L,) one fold's deviance; NaN where its fit did not converge or its path had ended."""
    model, cohort = MODELS[problem.plan.model], problem.cohort
    training = cohort.recount(patient_counts(cohort) - held)
    part, path = batch.follow_path(training, lambdas, left_out=problem.scaling.left_out)
    restated = replace(path, coef=problem.scaling.from_user(part.scaling.to_user(path.coef)))
    whole = model.partial_likelihoods(problem, restated)
    # The training rows' sampling weights were scaled to their own mean; undo that.
    ratio = (problem.rows - held_weight) / part.rows
    trained = ratio * (model.fitted_likelihoods(part, path) - part.events * math.log(ratio))
    deviance = np.full(len(lambdas), np.nan)
    deviance[: len(whole)] = np.where(path.converged, -2 * (whole - trained), np.nan)
    return deviance
