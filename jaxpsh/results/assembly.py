"""Put a path and the inference at one of its points into a record, on the user's scale."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxpsh.estimation.estimates import Estimate, SolvedPath
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference import notices, variance
from jaxpsh.inference.baseline import breslow, pooled_breslow
from jaxpsh.inference.support import with_few_events
from jaxpsh.inputs import Cohort, Matrix, SparseMatrix
from jaxpsh.inputs.formulas import inner_variables
from jaxpsh.inputs.incomplete import encoding_of
from jaxpsh.models import MODELS
from jaxpsh.records import Baseline, Path, Recipe
from jaxpsh.results.record import FitRecord
from jaxpsh.runtime.threads import meanwhile
from jaxpsh.selection import Selection

MOST_COLUMNS = 500  # beyond this, the unselected are worth neither the passes nor room in a file
_JOINED = 64
_AT_ONCE = 32  # columns that are copied


class Inference(NamedTuple):
    """The fields of a `FitRecord` that need the rows at its λ."""

    covariance: np.ndarray
    baseline: Baseline | None
    pooled_baseline: Baseline | None
    infinite: tuple[str, ...]
    few_events: tuple[str, ...] | None
    understated: tuple[str, ...] | None


def infer(point: Estimate, with_variance: bool = True) -> Inference:
    """Find the variance and the baseline, and warn of the estimates that are in doubt."""
    problem, names = point.problem, point.problem.plan.names
    wanted = with_variance and len(point.columns)

    def all_else() -> tuple[Baseline | None, Baseline | None, dict[int, int]]:
        pooled = pooled_breslow(problem, point.coef) if with_variance else None
        return (
            breslow(point.conditional, point.coef),
            pooled,
            with_few_events(problem, point.selected),
        )

    rest = meanwhile(all_else, problem.suits_overlap)
    uncertainty = variance.on_user_scale(point, variance.covariance(point) if wanted else None)
    baseline, pooled_baseline, few = rest()
    # A few events only make a standard error doubtful, so there must be one.
    lacking = {*uncertainty.collinear, *uncertainty.in_few_centers} if with_variance else few
    few = {j: count for j, count in few.items() if count == 0 or j not in lacking}
    few = notices.still_doubtful(problem, few)
    notices.about_estimates(problem, uncertainty, few)
    low = variance.understated(point, uncertainty.covariance) if wanted else {}
    low = {j: ratio for j, ratio in low.items() if j not in few}
    notices.about_understated(problem, low)
    return Inference(
        covariance=uncertainty.covariance,
        baseline=baseline,
        pooled_baseline=pooled_baseline,
        infinite=tuple(names[j] for j in sorted(uncertainty.infinite)),
        few_events=tuple(names[j] for j in few if j not in uncertainty.infinite) or None,
        understated=tuple(names[j] for j in low) or None,
    )


def make_record(
    point: Estimate, path: SolvedPath, selection: Selection, only_to_predict: bool = False
) -> FitRecord:
    """The record of a point. One that is `only_to_predict` has no variance, ranges or checksums."""
    problem, plan, scaling = point.problem, point.problem.plan, point.problem.scaling

    def of_columns() -> tuple[dict[str, list[float]] | None, np.ndarray | None]:
        if only_to_predict:
            return None, None
        return variable_ranges(problem.cohort, point.selected), checksums(problem)

    summaries = meanwhile(of_columns, problem.suits_overlap)
    inference, (ranges, sums) = infer(point, not only_to_predict), summaries()
    totals = round(problem.rows), problem.centers, round(problem.events)
    forced = plan.penalty_weights == 0
    return FitRecord(
        model=plan.model,
        penalty=None if plan.penalty is None else repr(plan.penalty),
        criterion=type(plan.criterion).__name__,
        names=plan.names,
        path=Path(
            lambdas=path.lambdas,
            coef=scaling.to_user(path.coef),
            log_likelihood=path.log_likelihood,
            df=selection.df,
            criterion=selection.criterion,
            converged=path.converged,
            criterion_se=selection.se,
        ),
        chosen=selection.chosen,
        schema=problem.cohort.schema,
        recipe=Recipe(
            groups=plan.groups,
            group_names=plan.group_names,
            standardize=plan.standardize,
            shrinkage=path.shrinkage[:, np.argsort(scaling.order)],
            deviation=scaling.deviation,
            hierarchical=bool(plan.interactions) or None,
            forced=forced if plan.penalty is not None and forced.any() else None,
            checksums=sums,
        ),
        time_effects=plan.time_effects,
        frailty=MODELS[plan.model].saved_effects(point, path),
        left_out=tuple(plan.names[j] for j in sorted(scaling.left_out)),
        whole=totals if plan.options.distributed else None,
        corrected=plan.variance == "corrected" or None,
        model_based=plan.variance == "model" or None,
        cause_specific=plan.hazard == "cause_specific" or None,
        ranges=ranges,
        **inference._asdict(),
    )


def checksums(problem: Problem) -> np.ndarray:
    """Each design column's weighted mean product with a scrambled function of the outcome.

    The likelihood cannot vouch for a column that is zero along the whole path. The rows' order
    does not matter.
    """
    cohort = problem.cohort
    scrambled = np.sin(1000 * (cohort.time / (cohort.time.max() or 1)) + (cohort.status == 1) + 1)
    weight, X = scrambled * problem.weight / problem.weight.sum(), cohort.X
    return np.einsum("i,ij->j", weight, X) if isinstance(X, np.ndarray) else weight @ X


def variable_ranges(cohort: Cohort, selected: np.ndarray) -> dict[str, list[float]] | None:
    """[least, a round number near the mean, greatest] for each numeric variable.

    A variable with only two values has its least in the middle too, as its reference level.

    Args:
        selected: Positions among the coefficients, of which a wide design keeps only these.
    """
    names, X, encoding = cohort.schema.names, cohort.X, encoding_of(cohort.schema)
    weight = cohort.share_of_patient * (1 if cohort.counts is None else cohort.counts)
    kept = np.arange(len(names))
    parts: Iterable[Matrix] = [X]
    if len(names) > MOST_COLUMNS:
        kept = selected[selected < len(names)][:MOST_COLUMNS]
    if len(names) > MOST_COLUMNS or isinstance(X, SparseMatrix):
        parts = (X[:, kept[k : k + _AT_ONCE]] for k in range(0, len(kept), _AT_ONCE))
    summaries = (summary for part in parts for summary in _summaries(np.asarray(part), weight))
    plain = {block for block in encoding["blocks"] if isinstance(block, str)}
    found = zip((names[j] for j in kept), summaries, strict=True)
    ranges = {name: summary for name, summary in found if name in plain}
    if cohort.inner is not None:
        ranges |= zip(inner_variables(encoding), _summaries(cohort.inner, weight), strict=True)
    return ranges or None


def _summaries(X: np.ndarray, weight: np.ndarray) -> list[list[float]]:
    least, greatest = _down_columns(np.minimum, X), _down_columns(np.maximum, X)
    varied = _down_columns(np.logical_or, (least != X) & (greatest != X))
    mean = np.einsum("i,ij->j", weight / weight.sum(), X)
    columns = np.c_[least, np.where(varied, mean, least), greatest].tolist()
    return [[low, _rounded(low, mean, high), high] for low, mean, high in columns]


def _down_columns(combine: np.ufunc, X: np.ndarray) -> np.ndarray:
    """Reduce each column. NumPy is several times faster when rows are joined into long ones."""
    whole = len(X) // _JOINED * _JOINED
    if whole and X.size and X.flags.c_contiguous:
        joined = combine.reduce(X[:whole].reshape(whole // _JOINED, -1))
        X = np.vstack([joined.reshape(_JOINED, -1), X[whole:]])
    return combine.reduce(X)


def _rounded(low: float, mean: float, high: float) -> float:
    """The mean, to two digits of its distance from the nearer end."""
    room = min(mean - low, high - mean)
    if not 0 < room < math.inf:
        return min(max(mean, low), high)
    return round(mean, 1 - math.floor(math.log10(room)))
