"""Which coefficients the data cannot determine: those that are collinear, and infinite ones."""

import numpy as np

from jaxpsh.estimation.problem import Problem
from jaxpsh.estimation.scaling import aliased
from jaxpsh.runtime.processes import gather


def singular_below(problem: Problem) -> float:
    """The relative size at which a pivot or an eigenvalue is rounding error."""
    return 1e-10 if problem.plan.options.dtype == "float64" else 1e-5


def redundant(problem: Problem, columns: np.ndarray) -> np.ndarray:
    """Those of `columns` about which the risk sets say nothing, given the earlier ones."""
    if not len(columns):
        return columns
    null = problem.information(np.zeros(problem.width), columns)
    reference = problem.events * problem.scaling.spread[columns] ** 2
    return columns[aliased(null, reference, singular_below(problem))]


def exceeds(matrix: np.ndarray, least: float) -> bool:
    """Whether every eigenvalue does. A Cholesky factor tells far sooner than they are found."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix - least * np.eye(len(matrix)))).all())
    except np.linalg.LinAlgError:
        return False


def invert(problem: Problem, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalized inverse, and which columns have a part in a direction that it lacks."""
    # Far toward an infinite estimate, a column's information can round to zero or less.
    root = np.sqrt(np.where(np.diagonal(matrix) > 1e-60, np.diagonal(matrix), np.inf))
    correlation = np.clip(matrix / np.outer(root, root), -1, 1)
    if exceeds(correlation, singular_below(problem)):
        inverse = np.linalg.inv(correlation) / np.outer(root, root)
        return (inverse + inverse.T) / 2, np.zeros(len(root), bool)
    values, vectors = np.linalg.eigh(correlation)
    kept = values > singular_below(problem) / 100
    scaled = vectors[:, kept] / root[:, None]
    return (scaled / values[kept]) @ scaled.T, np.linalg.norm(vectors[:, ~kept], axis=1) > 1e-3


def diverging(
    problem: Problem, coef: np.ndarray, columns: np.ndarray, matrix: np.ndarray | None = None
) -> np.ndarray:
    """Those of the unshrunk `columns`, whose information is `matrix`, with no finite estimate.

    On the way to infinity the score vanishes, so the solver stops. But the information vanishes
    with it, and Newton's next step still moves some linear predictor by about 1.

    Nearly equal columns have little information too, but as little at zero. So only the part of the
    step counts along which the information has fallen.
    """
    if not len(columns):
        return columns
    matrix = problem.information(coef, columns) if matrix is None else matrix
    spread = problem.scaling.spread[columns]
    relative = matrix / np.outer(spread, spread) / problem.events
    if exceeds(relative, 1e-2):
        return columns[:0]
    null = problem.information(0 * coef, columns) / np.outer(spread, spread) / problem.events
    whole = spread * (invert(problem, matrix)[0] @ problem.score(coef)[columns])
    fallen, step = _fallen(problem, relative, null), np.zeros(len(coef))
    step[columns] = fallen @ (fallen.T @ null @ whole) / spread
    Z, n = problem.columns, len(problem.weight)
    parts = np.array_split(columns, -(-len(columns) // 16))
    ranges = np.concatenate([np.ptp(Z.dense(part)[:, :n], axis=1) for part in parts])
    spans = np.r_[np.ptp(Z.times(step[None])[0, :n]), np.abs(step[columns]) * ranges]
    move, *moves = gather(problem.plan.options, spans).max(axis=0)
    found = (np.array(moves) > 0.02 * max(moves)) & (move > 0.1)
    if exceeds(relative, 1e4 * singular_below(problem)):
        return columns[found]

    # A direction can also be so far gone that its score and information are rounding error.
    values, vectors = np.linalg.eigh(relative)
    at_null = np.einsum("ik,ij,jk->k", vectors, null, vectors, optimize=True)
    gone = (values < singular_below(problem) * at_null) & (at_null > singular_below(problem))
    return columns[found | (np.linalg.norm(vectors[:, gone], axis=1) > 0.05)]


def _fallen(problem: Problem, information: np.ndarray, null: np.ndarray) -> np.ndarray:
    """The directions with under a tenth of their `null` information, orthonormal under that."""
    values, vectors = np.linalg.eigh(null)
    kept = values > singular_below(problem) / 100
    whiten = vectors[:, kept] / np.sqrt(values[kept])
    ratios, directions = np.linalg.eigh(whiten.T @ information @ whiten)
    return whiten @ directions[:, ratios < 0.1]
