"""`assess`: the coverage of its intervals, and its cost.

Run as `python -m benchmarks.assessment`, or name some of the parts: coverage and cost.
"""

import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np

import jaxpsh
from benchmarks import problems
from benchmarks.measure import fit, in_turn, seconds, table, warm
from jaxpsh import metrics, simulate

HORIZON, EFFECTS = 0.5, [0.4, 0, 0, 0.5, 0, 0, 0.3, 0]
CALIBRATED = {"oe": 1, "intercept": 0, "slope": 1}


def with_true_risks(rows, censored, seed):
    """The arguments of `assess` for a model that is right."""
    data = simulate.independent(rows, 8, EFFECTS, censoring_rate=censored, seed=seed)
    risk = 1 - (1 + 0.6 * np.expm1(-HORIZON)) ** np.exp(data.X @ data.coef)
    return risk, HORIZON, data.time, data.status


def coverage(repeats=1000):
    def covers(rows, censored, seed):
        found = metrics.assess(*with_true_risks(rows, censored, seed)).table
        return [found.lower[name] < true < found.upper[name] for name, true in CALIBRATED.items()]

    def results():
        for rows, censored in (300, 0.2), (1000, 0.2), (1000, 0.55):
            shares = np.mean([covers(rows, censored, seed) for seed in range(repeats)], axis=0)
            yield [rows, f"{censored:.0%}", *(f"{100 * share:.1f}" for share in shares)]

    title = f"Coverage of 95% intervals, in {repeats:,} data sets"
    table(title, ["Rows", "Censored", *CALIBRATED], results())


def cost():
    def by_size():
        for rows in 10**5, 10**6:
            time = warm(run := partial(metrics.assess, *with_true_risks(rows, 0.3, 0)), 2)
            tracemalloc.start()
            run()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield [f"{rows:,}", seconds(time), f"{peak / 1e6:.0f} MB"]

    table("By the number of rows", ["Rows", "Time", "Peak of NumPy's arrays"], by_size())
    problem = problems.registry()
    rows, horizon = (problem.X, problem.time, problem.status), np.median(problem.time)
    one, all_ = in_turn(
        [partial(fit, problem), partial(fit(problem).assess, *rows, horizon=horizon)]
    )
    row = [seconds(one), seconds(all_), f"{all_ / one:.1f}"]
    table("The registry", ["One LASSO fit", "`Fit.assess`", "In fits"], [row])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpsh.DataWarning)
    for name in sys.argv[1:] or ("coverage", "cost"):
        {"coverage": coverage, "cost": cost}[name]()
