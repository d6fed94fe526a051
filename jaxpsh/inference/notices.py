"""The warnings that a fit gives, each at most once."""

from dataclasses import replace

import numpy as np

from jaxpsh.errors import ConvergenceWarning, listing, warn
from jaxpsh.estimation.estimates import SolvedPath
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.support import least_centers, levels_without_events
from jaxpsh.inference.variance import Uncertainty

UNDERSTATED_REMEDY = "Pass variance='model' or variance='corrected'."


def about_left_out(names: tuple[str, ...], left_out: dict[int, str]) -> None:
    for reason in sorted(set(left_out.values())):
        columns = listing(names[j] for j in sorted(left_out) if left_out[j] == reason)
        warn(f"Left out of the model as {reason}, with a coefficient of 0: {columns}.")


def about_data(problem: Problem) -> None:
    plan = problem.plan
    about_left_out(plan.names, problem.scaling.left_out)
    if plan.variance == "model" and plan.model == "marginal":
        warn(
            "variance='model' takes the patients of a center as independent, so the standard "
            "errors are the pooled model's. Use variance='corrected' to allow for the centers."
        )
    elif plan.variance == "model" and problem.cohort.weights is not None:
        warn(
            "variance='model' takes weights as numbers of patients, so under sampling weights its "
            "standard errors are usually too small. Use variance='corrected'."
        )
    if len(gaps := _gaps(problem)):
        warn(
            f"Nobody was under observation just before the entry at {listing(gaps, 3)}, so rows "
            "with a competing event before that are left out of the risk sets after it. Start "
            "the analysis later, or estimate censoring from more rows together."
        )


def _gaps(problem: Problem) -> np.ndarray:
    """Entry times at which a censoring curve has a competing event behind it and no row on it."""
    cohort = problem.cohort
    if cohort.entry is None or problem.plan.hazard == "cause_specific":
        return np.zeros(0)
    cohort = replace(cohort, entry=cohort.first_entry).take(np.flatnonzero(cohort.is_last))
    assert cohort.entry is not None
    local = cohort.center if problem.role.local_censoring else None
    keys = [key for key in (local, cohort.censoring_group) if key is not None] or [cohort.index * 0]
    curve = np.unique(np.stack(keys), axis=1, return_inverse=True)[1]
    # Shifting each curve's ranks past the last one's lets one running maximum serve them all.
    ranks = np.unique(np.stack([cohort.entry, cohort.time]), return_inverse=True)[1]
    start, stop = ranks + curve * (ranks.max() + 1)
    order = np.argsort(start)
    reach = np.maximum.accumulate(stop[order])
    competed = np.maximum.accumulate(np.where(cohort.status[order] == 2, curve[order], -1))
    rows = order[1:]
    gap = (reach[:-1] <= start[rows]) & (competed[:-1] == curve[rows]) & (cohort.entry[rows] > 0)
    return np.unique(cohort.entry[rows[gap]])


def about_path(path: SolvedPath, chosen: int) -> None:
    if path.saturated and chosen == len(path.lambdas) - 1:
        warn(
            "The chosen λ is the last before the path would select more columns than half the "
            "events, or for a large sparse X about twice as many as BIC, so the criterion had no "
            "minimum. Merge the levels of large factors, use criterion='ebic' with many columns, "
            "or give lambdas= to go further."
        )
    failed = path.lambdas[~path.converged]
    if not len(failed):
        return
    consequence = "None of them was chosen" if path.converged.any() else "Do not use the estimates"
    warn(
        f"The solver did not converge at {len(failed)} of {len(path.lambdas)} values of λ, the "
        f"largest {failed[0]:.3g}; see path.converged. {consequence}. Raise "
        "Options(max_iterations=...), try Options(solver='lqa') if columns are nearly collinear "
        "or a level has no events, or fit fewer columns.",
        ConvergenceWarning,
    )


def about_estimates(problem: Problem, uncertainty: Uncertainty, few: dict[int, int]) -> None:
    """`few` has the columns that rest on few events, with their counts."""
    names, empty = problem.plan.names, levels_without_events(problem, few)
    levels = ", or ".join(empty[:10]) + f", or {len(empty) - 10:,} more" * (len(empty) > 10)
    if len(uncertainty.infinite):
        cause = f"no event has {levels}" if empty else "they separate the events"
        warn(
            f"The coefficients of {listing(names[j] for j in sorted(uncertainty.infinite))} are "
            f"infinite, because {cause}. The values shown are where the solver stopped, and have "
            "no standard error. Merge levels, drop the column, or use penalty='lasso'."
        )
    elif empty:
        warn(
            f"No event has {levels}. Only the penalty keeps that coefficient "
            "finite, so its size says more about λ than about the data. Merge levels."
        )
    unexplained = [j for j in few if (few[j] or not empty) and j not in uncertainty.infinite]
    _about_few_events(problem, {j: few[j] for j in unexplained})
    if len(uncertainty.collinear):
        warn(
            f"The selected columns {listing(names[j] for j in sorted(uncertainty.collinear))} "
            "are collinear, so their separate effects are arbitrary and have no standard error. "
            "Drop one of them."
        )
    _about_few_centers(problem, uncertainty.in_few_centers)


def about_understated(problem: Problem, ratios: dict[int, float]) -> None:
    """`ratios` has the entries of β whose sandwich is far below the model's standard error."""
    if not ratios:
        return
    shares = ", ".join([f"{ratio:.0%}" for ratio in ratios.values()][:10])
    warn(
        f"With so few events ({problem.events:,.0f} in all), the sandwich is unreliable for "
        f"{listing(problem.plan.names[j] for j in ratios)}: its standard error is only {shares} of "
        f"the model's own, so the p-value is likely too small. {UNDERSTATED_REMEDY}"
    )


def about_debiased(
    problem: Problem,
    infinite: np.ndarray,
    collinear: np.ndarray,
    local: np.ndarray,
    few: dict[int, int],
) -> None:
    """The entries of β whose de-biased estimate is missing or in doubt."""
    names = problem.plan.names
    if len(infinite):
        warn(
            f"There is no de-biased estimate of {listing(names[j] for j in infinite)}: without the "
            "penalty it is infinite, as when a level has no events or a term has too many columns "
            "for them. Merge levels, or drop the column."
        )
    if len(collinear := np.setdiff1d(collinear, infinite)):
        warn(
            f"There is no de-biased estimate of {listing(names[j] for j in collinear)}: the data "
            "cannot tell their effects from those of other columns. Drop the redundant ones."
        )
    lost, few = {*infinite, *collinear, *local}, still_doubtful(problem, few)
    _about_few_events(problem, {j: count for j, count in few.items() if j not in lost})
    _about_few_centers(problem, local)


def still_doubtful(problem: Problem, few: dict[int, int]) -> dict[int, int]:
    """Few events mislead a sandwich. Other variances mend all but a column with no event."""
    variance = problem.plan.variance
    mended = variance == "model" or (variance == "corrected" and not problem.role.clustered)
    return {j: count for j, count in few.items() if count == 0 or not mended}


def few_events_remedy(model: str, variance: str) -> str:
    correctable = variance != "corrected" and model in ("pooled", "stratified")
    start = "Pass variance='corrected', merge" if correctable else "Merge"
    return f"{start} levels, or drop the column."


def _about_few_events(problem: Problem, few: dict[int, int]) -> None:
    if not few:
        return
    plan = problem.plan
    warn(
        f"Few events inform {listing(plan.names[j] for j in few)}: only "
        f"{listing(few.values())} of the {problem.events:,.0f} differ from the "
        "rest in that column, or are at its reference level. The standard error and the "
        f"p-value can be far too small. {few_events_remedy(plan.model, plan.variance)}"
    )


def _about_few_centers(problem: Problem, local: np.ndarray) -> None:
    if len(local):
        least = {3: "three", 4: "four", 5: "five"}[least_centers(problem)]
        warn(
            f"{listing(problem.plan.names[j] for j in local)} vary in fewer than {least} centers, "
            f"and so have no standard error under model={problem.plan.model!r}, which treats "
            "each center as one observation. Drop them, or use model='stratified'."
        )
