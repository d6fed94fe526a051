"""Small data sets that trip solvers up. All are 120 × 5, so that they share compilations."""

from types import SimpleNamespace

import numpy as np

NAMES = ["tiny_centers", "eventless_centers", "heavy_ties", "skewed", "uncensored", "no_competing"]
ROWS = 120


def load(name, seed=0):
    """X, time, status and center. There are 6 centers, or 70 in `tiny_centers`."""
    rng = np.random.default_rng([seed, NAMES.index(name)])
    X, coef = rng.normal(size=(ROWS, 5)), np.array([0.7, 0, -0.5, 0, 0.3])
    X[:, 1] += 0.5 * X[:, 0]
    if name == "skewed":
        X, coef = np.exp(X), np.array([1.2, 0, -1, 0, 0.6])
    else:
        X[:, 4] = X[:, 4] > 0
    sizes = [2] * 50 + [1] * 20 if name == "tiny_centers" else [40, 30, 20, 15, 10, 5]
    center = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))

    eta = X @ coef + rng.normal(0, 0.5, len(sizes))[center]
    # Status is the position of the first of these: censoring, the event, a competing event.
    times = np.column_stack(
        [
            rng.uniform(0, 4, ROWS),
            rng.exponential(np.exp(np.median(eta) - eta)),
            rng.exponential(2, ROWS),
        ]
    )
    if name == "uncensored":
        times[:, 0] = np.inf
    if name == "no_competing":
        times[:, 2] = np.inf
    if name == "eventless_centers":
        # The first center, a middle one with only competing events, and the last, all censored.
        times[np.isin(center, [0, 3, 5]), 1] = np.inf
        times[center == 3, 0] = times[center == 5, 2] = np.inf
    time, status = times.min(axis=1), times.argmin(axis=1)
    if name == "heavy_ties":
        time = np.minimum(np.floor(3 * time), 4)
    return SimpleNamespace(X=X, time=time, status=status, center=center)
