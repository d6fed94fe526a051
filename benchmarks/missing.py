"""Multiple imputation: its bias, coverage and selection in simulations, and its cost.

    python -m benchmarks.missing simulate [--runs 300] [DESIGN ...]
    python -m benchmarks.missing speed [small] [registry]

Every design has the paper's eight correlated columns. z1, z2, z5 and z7 go missing with probability
expit(a + 0.7 z4), which leaves a quarter of the rows complete. Bias and coverage are those of the
unpenalized fit, and the true model is sought by MCP and BIC. "all" is the same table before any
value went missing.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxpsh
from jaxpsh import simulate
from jaxpsh.simulate.outcomes import censor, three_shapes

ROWS, TABLES = 400, 10
LOG_ODDS = {"z1": -0.9, "z2": -0.4, "z5": -0.4, "z7": -1.4}
OTHERS = "z2 + z3 + z4 + z5 + z6 + z7 + z8"
ROLES = "time", "status", "center"


class Study(NamedTuple):
    """A complete table, the true effects by name, and the arguments of its model."""

    frame: pd.DataFrame
    truth: dict[str, float]
    arguments: dict[str, Any]


def _frame(sample: simulate.Sample) -> pd.DataFrame:
    frame = pd.DataFrame(sample.X, columns=list(sample.names))
    return frame.assign(time=sample.time, status=sample.status, center=sample.center)


def numbers(seed: int) -> Study:
    """The paper's section 3.1, under the stratified model."""
    frame = _frame(simulate.three_centers(ROWS, seed=seed))
    return Study(frame, {"z1": 0.8, "z4": 1.0, "z7": 0.6}, {})


def _with_new_outcomes(frame: pd.DataFrame, first: Any, seed: int) -> pd.DataFrame:
    """Section 3.1's outcomes, where `first` takes the place of 0.8 z1 in the predictor."""
    rng, eta = np.random.default_rng([seed, 1]), (first + frame.z4 + 0.6 * frame.z7).to_numpy()
    time, status = censor(rng, three_shapes(rng, eta, frame.center.to_numpy()), 9.0, 0 * eta)
    return frame.assign(time=time, status=status)


def binary(seed: int) -> Study:
    """z1 is a Boolean, true in 31% of the rows."""
    frame, truth, _ = numbers(seed)
    frame = _with_new_outcomes(frame, 1.2 * (frame.z1 > 0.5), seed)
    return Study(frame.assign(z1=(frame.z1 > 0.5).astype("boolean")), truth | {"z1": 1.2}, {})


def factor(seed: int) -> Study:
    """z1 has three levels, whose effects are in no order."""
    frame = numbers(seed).frame
    level = pd.cut(frame.z1, [-np.inf, -0.3, 0.6, np.inf], labels=["a", "b", "c"])
    frame = _with_new_outcomes(frame, 1.4 * (level == "b") + 0.7 * (level == "c"), seed)
    return Study(frame.assign(z1=level), {"z1[b]": 1.4, "z1[c]": 0.7, "z4": 1.0, "z7": 0.6}, {})


def skewed(seed: int) -> Study:
    """z1 is log-normal, and the formula takes its log."""
    frame = numbers(seed).frame
    truth = {"log(z1)": 0.8, "z4": 1.0, "z7": 0.6}
    return Study(frame.assign(z1=np.exp(frame.z1)), truth, {"formula": f"log(z1) + {OTHERS}"})


def interaction(seed: int) -> Study:
    """Two incomplete columns interact."""
    frame, truth, _ = numbers(seed)
    frame = _with_new_outcomes(frame, 0.8 * frame.z1 + 0.5 * frame.z1 * frame.z7, seed)
    return Study(frame, truth | {"z1:z7": 0.5}, {"formula": f"z1 + {OTHERS} + z1:z7"})


def marginal(seed: int) -> Study:
    """The paper's section 3.3 with 100 centers of 4 rows, under the marginal model."""
    frame = _frame(simulate.positive_stable(100, 4, marginal=True, seed=seed))
    return Study(frame, {"z1": 0.8, "z4": 1.0, "z7": 0.6}, {"model": "marginal"})


def wide(seed: int) -> Study:
    """With 120 columns the full model cannot be fitted, so only the selection is measured."""
    frame = _frame(simulate.independent(ROWS, 120, seed=seed)).assign(center=0)
    return Study(frame, {"z1": 0.8, "z4": 1.0, "z7": 0.6}, {"criterion": "ebic"})


DESIGNS = {f.__name__: f for f in (numbers, binary, factor, skewed, interaction, marginal, wide)}


def with_holes(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([seed, 2])
    lost = {k: rng.random(len(frame)) < expit(a + 0.7 * frame.z4) for k, a in LOG_ODDS.items()}
    return frame.assign(**{name: frame[name].mask(rows) for name, rows in lost.items()})


def measure(data: Any, study: Study) -> dict[str, float]:
    """One data set's errors, whether its intervals cover, and whether MCP finds the truth."""
    selected = jaxpsh.fit(data, *ROLES, **study.arguments).selected
    found = {"true model": float(set(selected) == set(study.truth))}
    if study.frame.shape[1] < 100:
        table = jaxpsh.fit(data, *ROLES, penalty=None, **study.arguments).summary()
        for name, effect in study.truth.items():
            row = table.loc[name]
            found[f"bias {name}"] = row["coef"] - effect
            found[f"coverage {name}"] = float(row["lower"] < np.exp(effect) < row["upper"])
    return found


def simulation(name: str, runs: int) -> pd.DataFrame:
    """The mean of each measure over the data sets, with its standard error."""
    imputed, whole, unsettled = [], [], 0
    for seed in range(runs):
        study = DESIGNS[name](seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data = with_holes(study.frame, seed)
            tables = jaxpsh.impute(data, *ROLES, m=TABLES, seed=seed, **study.arguments)
            imputed.append(measure(tables, study))
            whole.append(measure(study.frame, study))
        unsettled += any("not settled" in str(warning.message) for warning in caught)
    print(f"\n{name}: {runs} data sets, m = {TABLES}; {unsettled} with chains that had not settled")
    results = pd.DataFrame(imputed)
    table = {"imputed": results.mean(), "se": results.sem(), "all": pd.DataFrame(whole).mean()}
    return pd.DataFrame(table).sort_index().round(3)


def _seconds(work: Callable[[], object], repeats: int) -> float:
    """The median time, after a first run that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def speed(name: str) -> None:
    """Imputing and fitting with m = 20, against one ordinary fit of the complete table."""
    if name == "small":
        frame, repeats = numbers(0).frame, 5
        data, arguments = with_holes(frame, 0), {}
    else:
        sample, rng, repeats = simulate.registry(), np.random.default_rng(0), 1
        frame, arguments = _frame(sample), {"groups": sample.groups}
        # Five numbers and five indicators, none of which shares its factor with another column.
        alone = [
            k
            for k, g in zip(sample.names, sample.groups, strict=True)
            if sample.groups.count(g) == 1
        ]
        by_values = sorted(alone, key=lambda name: frame[name].nunique())
        lost = {k: rng.random(len(frame)) < 0.2 for k in by_values[:5] + by_values[-5:]}
        data = frame.assign(**{k: frame[k].mask(rows) for k, rows in lost.items()})
    one = _seconds(lambda: jaxpsh.fit(frame, *ROLES, **arguments), 5 * repeats)
    many = _seconds(lambda: jaxpsh.fit(data, *ROLES, missing="impute", **arguments), repeats)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{name}: {many:.2f} s, the time of {many / one:.0f} ordinary fits of {1000 * one:.1f} ms; "
        f"peak memory {peak:.2f} GB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["simulate", "speed"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--runs", type=int, default=300)
    given = parser.parse_intermixed_args()
    if given.task == "speed":
        for name in given.names or ["small", "registry"]:
            speed(name)
    else:
        for name in given.names or DESIGNS:
            print(simulation(name, given.runs), flush=True)


if __name__ == "__main__":
    main()
