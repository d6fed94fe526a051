"""The coverage of `debias` by each method, as the events for a column grow.

Run as `python -m benchmarks.intervals.methods`. As in a clinical table, the 16 columns are
correlated and half of them have an effect, most of which are too weak to be selected.
"""

import warnings

import numpy as np

import jaxpsh
from benchmarks.measure import table

EFFECTS = np.array([0.6, 0.2, 0.2, 0, 0.4, 0.2, 0, 0, -0.3, -0.2, 0, 0, 0.2, 0, 0, 0])
REPEATS = 300


def one(rows, seed):
    """The events for a column, and each method's coverage of the true effects and mean length."""
    data = jaxpsh.simulate.independent(rows, len(EFFECTS), EFFECTS, seed=seed)
    given = data.X, data.time, data.status
    fit, found = jaxpsh.fit(*given), [np.sum(data.status == 1) / len(EFFECTS)]
    for method in "full", "by_term":
        try:
            lower, upper = np.log(
                fit.debias(*given, method=method)[["lower", "upper"]]
            ).T.to_numpy()
        except jaxpsh.InputError:  # too few events for the full model
            return np.full(5, np.nan)
        found += [100 * np.mean(((lower < EFFECTS) & (upper > EFFECTS))[EFFECTS != 0])]
        found += [np.median(upper - lower)]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpsh.DataWarning)
    sizes = 90, 120, 160, 250, 500
    means = (np.nanmean([one(rows, seed) for seed in range(REPEATS)], axis=0) for rows in sizes)
    header = ["Events for a column", "Full", "Length", "By term", "Length"]
    table("Coverage of true effects", header, ([f"{x:.3g}" for x in row] for row in means))
