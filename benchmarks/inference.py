"""Simulate the test of proportional hazards, the intervals for incidence, and Cox censoring.

Run as `python -m benchmarks.inference`, or name some of the parts: tests, coverage, censoring and
frailty. Every figure is followed by its Monte Carlo error.
"""

import sys
import time as clock

import numpy as np

import jaxpsh

MODELS = ["pooled", "stratified", "marginal", "highly_stratified"]
BETA = np.array([0.5, -0.5, 0.0])
CHANGE = 0.4  # the time at which a late effect starts, near the median event
CENTER_SIZE, STABLE = 5, 0.7
FRAILTIES = [(20, 0.3), (50, 1.0)]  # centers, and the variance of their log frailties
PATIENTS, TIMES = np.array([[0.0, 0.0, 0.0], [1.0, 0.0, 1.0]]), np.array([0.3, 1.0])


def baseline(t):
    """Λ₀ of a row of zeros, which 60% of such rows reach with an event."""
    return -np.log1p(0.6 * np.expm1(-t))


def draw(rng, rows, model="pooled", late_effect=BETA[0], censoring_effect=0.0):
    """X, time, status and center, under which `model` holds with coefficients BETA.

    The first column's effect becomes `late_effect` at CHANGE. Where the center is the unit, its
    rows share a positive stable frailty and half of each covariate's variance.
    """
    X, center, scale = rng.normal(size=(rows, 3)), np.arange(rows) % 2, 1.0
    exposure = rng.exponential(size=rows)
    if model == "stratified":
        scale = 1 + center / 2
    elif model != "pooled":
        center, count = np.arange(rows) // CENTER_SIZE, -(-rows // CENTER_SIZE)
        X = (X + rng.normal(size=(count, 3))[center]) / np.sqrt(2)
        # Kanter's frailty. The power leaves each exposure a unit exponential in the margin; without
        # it hazards are proportional within a center instead.
        u, e = rng.uniform(0, np.pi, count), rng.exponential(size=count)
        frailty = np.sin(STABLE * u) / np.sin(u) ** (1 / STABLE)
        frailty *= (np.sin((1 - STABLE) * u) / e) ** (1 / STABLE - 1)
        exposure = (exposure / frailty[center]) ** (STABLE if model == "marginal" else 1)
    return X, *outcomes(rng, X, scale, exposure, late_effect, censoring_effect), center


def draw_frailty(rng, rows, centers, variance, late_effect=BETA[0]):
    """The same under the frailty model, and each center's true log frailty.

    The rows of a center share half of each covariate's variance.
    """
    center, effect = np.arange(rows) % centers, rng.normal(0, np.sqrt(variance), centers)
    X = (rng.normal(size=(rows, 3)) + rng.normal(size=(centers, 3))[center]) / np.sqrt(2)
    ends = outcomes(rng, X, np.exp(effect[center]), rng.exponential(size=rows), late_effect)
    return (X, *ends, center), effect


def outcomes(rng, X, scale, exposure, late_effect, censoring_effect=0.0):
    """Time and status, for rows that have the event once their hazard adds up to `exposure`."""
    rows, early = len(X), scale * np.exp(X @ BETA)
    late, by_change = early * np.exp((late_effect - BETA[0]) * X[:, 0]), baseline(CHANGE)
    needed = np.minimum(exposure / early, by_change)
    needed += np.maximum(exposure - early * by_change, 0) / late
    share = -np.expm1(-needed) / 0.6
    event = share < 1
    time = np.where(event, -np.log1p(-share * event), rng.exponential(0.5, rows))
    censoring = rng.exponential(2, rows) * np.exp(-censoring_effect * X[:, 0].clip(-1.5, 1.5))
    return np.minimum(time, censoring), (2 - event) * (time < censoring)


def rejections(model, penalty, repeats, rows=500, late_effect=BETA[0]):
    """(repeats, terms) whether the test rejects at 5%."""
    rng, found = np.random.default_rng(1), []
    for _ in range(repeats):
        data = draw(rng, rows, model, late_effect)
        # One LASSO fit that shrinks the effects by about half is the hardest case for the level.
        fit = jaxpsh.fit(*data, model=model, penalty=penalty, lambdas=penalty and 0.08)
        p = fit.diagnose(*data).proportionality["p"].to_numpy()
        assert np.isfinite(p).all()
        found.append(p < 0.05)
    return np.array(found)


def coverage(model, penalty, repeats, rows=500):
    """(repeats, patients × times) whether the 95% interval holds the true incidence."""
    rng, found = np.random.default_rng(2), []
    for _ in range(repeats):
        data = draw(rng, rows, model)
        fit = jaxpsh.fit(*data, model=model, penalty=penalty)
        found.append(_covers(fit.with_intervals(*data, times=TIMES)))
    return np.array(found)


def dependent_censoring(repeats, rows=500):
    """By way of weighting: (repeats, 6) the first coefficient's error, then what is covered."""
    rng, found = np.random.default_rng(3), {"Kaplan-Meier": [], "Cox": []}
    for _ in range(repeats):
        data = draw(rng, rows, censoring_effect=1.5)[:3]
        for name, censoring in zip(
            found, [None, jaxpsh.Cox(data[0][:, 0].clip(-1.5, 1.5))], strict=True
        ):
            fit = jaxpsh.fit(*data, penalty=None, censoring=censoring)
            error = fit.coef[0] - BETA[0]
            covered = _covers(fit.with_intervals(*data, times=TIMES, censoring=censoring))
            found[name].append([error, abs(error) < 1.959964 * fit.se[0], *covered])
    return {name: np.array(values, float) for name, values in found.items()}


def frailty(centers, variance, repeats, rows=500, late_effect=BETA[0]):
    """(repeats, terms) whether the test rejects, and what `coverage` gives for the first center."""
    rng, rejected, covered = np.random.default_rng(4), [], []
    for _ in range(repeats):
        data, effect = draw_frailty(rng, rows, centers, variance, late_effect)
        fit = jaxpsh.fit(*data, model="frailty", penalty=None)
        p = fit.diagnose(*data).proportionality["p"].to_numpy()
        assert np.isfinite(p).all()
        rejected.append(p < 0.05)
        covered.append(_covers(fit.with_intervals(*data, times=TIMES), effect[0]))
    return np.array(rejected), np.array(covered)


def _covers(fit, effect=0.0):
    truth = -np.expm1(-np.outer(np.exp(PATIENTS @ BETA + effect), baseline(TIMES)))
    _, lower, upper = fit.predict_interval(PATIENTS, TIMES, center=0)
    return ((lower <= truth) & (truth <= upper)).ravel()


def percent(hits):
    rates = np.atleast_1d(hits.mean(axis=0))
    errors = np.atleast_1d(hits.std(axis=0)) / np.sqrt(len(hits))
    return "  ".join(f"{100 * r:5.1f} ({100 * e:.1f})" for r, e in zip(rates, errors, strict=True))


def report_tests(repeats=500):
    print(f"Rejections at 5%, of {repeats}: level for each term | power, of {repeats // 4}")
    for model, penalty in [*((model, None) for model in MODELS), ("pooled", "lasso")]:
        level = rejections(model, penalty, repeats)
        power = rejections(model, penalty, repeats // 4, late_effect=0.0)[:, 0]
        print(f"{model:18}{penalty!s:6}{percent(level)} | {percent(power)}", flush=True)


def report_coverage(repeats=500):
    print(f"Coverage of 95% intervals, of {repeats}: two patients, each at two times")
    for model, penalty in [*((model, None) for model in MODELS[:3]), ("pooled", "mcp")]:
        print(f"{model:18}{penalty!s:6}{percent(coverage(model, penalty, repeats))}", flush=True)


def report_censoring(repeats=300):
    print(f"Dependent censoring, of {repeats}: bias | coverage of the coefficient, the incidence")
    for name, found in dependent_censoring(repeats).items():
        bias = f"{found[:, 0].mean():+.3f} ({found[:, 0].std() / np.sqrt(repeats):.3f})"
        print(f"{name:14}{bias} | {percent(found[:, 1:])}")


def report_frailty(repeats=500):
    print(f"Frailty model, of {repeats}: level | power, of {repeats // 4} | a center's coverage")
    for centers, variance in FRAILTIES:
        level, covered = frailty(centers, variance, repeats)
        power = frailty(centers, variance, repeats // 4, late_effect=0.0)[0][:, 0]
        figures = " | ".join(map(percent, (level, power, covered)))
        print(f"{centers} centers, variance {variance}  {figures}", flush=True)


REPORTS = {
    "tests": report_tests,
    "coverage": report_coverage,
    "censoring": report_censoring,
    "frailty": report_frailty,
}


def main():
    for name in sys.argv[1:] or REPORTS:
        start = clock.process_time()
        REPORTS[name]()
        print(f"{clock.process_time() - start:.0f} s of CPU\n", flush=True)


if __name__ == "__main__":
    main()
