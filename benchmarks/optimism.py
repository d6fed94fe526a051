"""Is a corrected measure nearer than the apparent one to a model's value in a large new sample?

Run as `python -m benchmarks.optimism [data sets]`. Each data set has 200 rows and 8 columns, with
half the paper's effects: the small study with modest predictors in which optimism matters.
"""

import sys
import warnings

import numpy as np

import jaxpsh
from benchmarks.measure import table
from jaxpsh import metrics, simulate

EFFECTS = [0.4, 0, 0, 0.5, 0, 0, 0.3, 0]
HORIZON, RESAMPLES, MEASURES = 1.0, 40, ["auc", "slope"]


def one_study(seed, penalty, new):
    """(3, measures) the apparent and corrected values, and those in the `new` sample."""
    data = simulate.independent(200, 8, EFFECTS, seed=seed)
    rows = data.X, data.time, data.status
    settings = {"scheme": "bootstrap", "splits": RESAMPLES, "horizon": HORIZON, "seed": seed}
    summary = jaxpsh.validate(*rows, penalty=penalty, **settings).summary().loc[MEASURES]
    cif = jaxpsh.fit(*rows, penalty=penalty).predict_cif(new.X, HORIZON)
    true = metrics.assess(cif, HORIZON, new.time, new.status).table.loc[MEASURES, "estimate"]
    return summary["apparent"], summary["corrected"], true


def rows(studies):
    new = simulate.independent(20_000, 8, EFFECTS, seed=10**6)
    for penalty in ("mcp", None):
        found = np.array([one_study(seed, penalty, new) for seed in range(studies)])
        for measure, values in zip(MEASURES, found.transpose(2, 0, 1), strict=True):
            # A fit that selects nothing has no slope.
            apparent, corrected, true = values[~np.isnan(values).any(axis=1)].T
            errors = np.array([apparent - true, corrected - true])
            sizes = np.abs(errors)
            figures = [true.mean(), *errors.mean(axis=1), *sizes.mean(axis=1)]
            gain = sizes[0] - sizes[1]
            yield [
                *(penalty, measure, len(true), *(f"{figure:.3f}" for figure in figures)),
                f"{gain.mean():.4f} ± {gain.std(ddof=1) / np.sqrt(len(gain)):.4f}",
            ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpsh.DataWarning)
    header = ["Penalty", "Measure", "Data sets", "In the new sample", "Bias, apparent", "Corrected"]
    header += ["Mean absolute error, apparent", "Corrected", "Gain, with its error"]
    table("The bootstrap's correction", header, rows(int(sys.argv[1]) if sys.argv[1:] else 500))
