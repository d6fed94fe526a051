"""Simulate the interval for a new center, and the frailty variance's interval and test.

Run as `python -m benchmarks.new_center`, or name some of the parts: interval and variance.
"""

import sys
import warnings

import numpy as np

import jaxpsh
from benchmarks.inference import BETA, baseline, outcomes, percent

PATIENT, TIMES = np.array([[0.5, 0.0, 0.0]]), np.array([0.3, 1.0])
MODELS = ("stratified", "frailty")
NEW_CENTERS = 1000  # for each data set, so that only the data sets add Monte Carlo error


def draw(rng, centers, sd):
    """Centers of log-normal size around 40 rows, whose log baselines are normal.

    The rows of a center share a fifth of each covariate's variance.
    """
    center = np.repeat(np.arange(centers), np.ceil(40 * rng.lognormal(0, 0.5, centers)).astype(int))
    X = np.sqrt(0.8) * rng.normal(size=(len(center), 3))
    X += np.sqrt(0.2) * rng.normal(size=(centers, 3))[center]
    scale, exposure = np.exp(rng.normal(0, sd, centers))[center], rng.exponential(size=len(X))
    return X, *outcomes(rng, X, scale, exposure, BETA[0]), center


def coverage(model, centers, sd, repeats):
    """(repeats, times) the share of new centers whose true incidence the 95% interval holds."""
    rng, found = np.random.default_rng([5, centers]), []
    for _ in range(repeats):
        data = draw(rng, centers, sd)
        fit = jaxpsh.fit(*data, model=model, penalty=None).with_intervals(*data, times=TIMES)
        _, lower, upper = fit.predict_interval(PATIENT, TIMES, new_center=True)
        risk = np.exp(PATIENT @ BETA + rng.normal(0, sd, NEW_CENTERS))
        truth = -np.expm1(-np.outer(risk, baseline(TIMES)))
        found.append(np.mean((lower <= truth) & (truth <= upper), axis=0))
    return np.array(found)


def report_interval(repeats=500):
    print(f"Coverage of a new center's incidence at t = 0.3 and 1, of {repeats} data sets")
    for centers in (20, 10, 5):
        for sd in (0.25, 0.5):
            figures = (percent(coverage(model, centers, sd, repeats)) for model in MODELS)
            cells = " | ".join(map(" ".join, zip(MODELS, figures, strict=True)))
            print(f"{centers:2} centers, sd {sd:4}: {cells}", flush=True)


def report_variance(repeats=300):
    print(f"Frailty variance, of {repeats}: its 95% interval covers | the test rejects at 5%")
    for centers, sd in (20, 0), (20, 0.5), (5, 0.5):
        rng, found = np.random.default_rng([6, centers]), []
        for _ in range(repeats):
            data = draw(rng, centers, sd)
            test = jaxpsh.fit(*data, model="frailty", penalty=None).frailty_test(*data)
            found.append([test.lower <= sd**2 <= test.upper, test.p < 0.05])
        print(f"{centers:2} centers, sd {sd:3}: {percent(np.array(found))}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpsh.DataWarning)
    for name in sys.argv[1:] or ("interval", "variance"):
        {"interval": report_interval, "variance": report_variance}[name]()
