"""Run cases for `benchmarks.release`, with whichever jaxpsh is first on the path.

It uses only the interface of version 0.2.0. Each line of input names a case, and each line of
output is its seconds and the process's peak memory.
"""

import json
import sys
import warnings
from functools import cache
from pathlib import Path

import jax
import numpy as np

import jaxpsh
from benchmarks import problems
from benchmarks.measure import fit, once, peak_bytes, settle
from jaxpsh.penalties import MCP, Lasso

VMAP = jaxpsh.Options(strategy="vmap")


def validate(problem, **arguments):
    data = problem.X, problem.time, problem.status, problem.center
    arguments |= {"model": "stratified", "penalty": "lasso", "lambdas": problem.lambdas}
    jaxpsh.validate(*data, horizon=np.median(problem.time), splits=5, **arguments)


@cache
def _paths(penalty, batched):
    """`core.path` under 100 weight vectors: by `vmap`, or in a loop."""
    data, weights = problem("small"), np.random.default_rng(0).exponential(size=(100, 400))

    def path(weights):
        sets = jaxpsh.core.risk_sets(data.time, data.status, weights=weights)
        return jaxpsh.core.path(data.X, sets, penalty, data.lambdas).coef

    one, every = jax.jit(path), jax.jit(jax.vmap(path))
    run = (lambda: every(weights)) if batched else (lambda: [one(each) for each in weights])
    return jax.enable_x64(True)(lambda: jax.block_until_ready(run()))


SHORT, VMAPPED = "MCP, the first 30 λ", 'LASSO, `strategy="vmap"`'
# Each takes a problem, and whether it is run by the present code.
MANY = {
    "100 splits": lambda p, _: jaxpsh.validate(
        p.X, p.time, p.status, horizon=np.median(p.time), splits=100
    ),
    "100 LASSO paths, `vmap` against a loop": lambda _, present: _paths(Lasso(), present)(),
    "100 MCP paths, `vmap` against a loop": lambda _, present: _paths(MCP(), present)(),
}
WARM = MANY | {
    "LASSO": lambda p, _: fit(p),
    VMAPPED: lambda p, present: fit(p, **{"options": VMAP} if present else {}),
    "Stratified MCP": lambda p, _: fit(p, model="stratified", penalty="mcp"),
    'Stratified MCP, `strategy="vmap"`': lambda p, _: fit(
        p, model="stratified", penalty="mcp", options=VMAP
    ),
    "Unpenalized, stratified": lambda p, _: fit(p, model="stratified", penalty=None, lambdas=None),
    "One time effect": lambda p, _: fit(p, time_effects={0: "log1p"}),
    "Frailty": lambda p, _: fit(p, model="frailty"),
    "Cox censoring": lambda p, _: fit(p, censoring=jaxpsh.Cox(p.X[:, :3])),
    "`CV(5)`": lambda p, _: fit(p, criterion=jaxpsh.CV(5)),
    "`validate`": lambda p, _: validate(p),
    # At smaller λ, MCP fits a wide problem's noise without end.
    SHORT: lambda p, _: fit(p, penalty="mcp", lambdas=p.lambdas[:30]),
}


@cache
def table(rows, columns):
    import pandas as pd

    data = jaxpsh.simulate.independent(rows, columns, effects=[0.8, 0, -0.6], seed=rows)
    frame = pd.DataFrame(data.X, columns=[f"x{j}" for j in range(columns)])
    return frame.assign(time=data.time, status=data.status, site=np.arange(rows) % 20)


def first_fit():
    return jaxpsh.fit(table(1000, 8), "time", "status", "site")


def an_analysis():
    frame = table(1000, 8)
    data, result = (frame, "time", "status", "site"), first_fit()
    for penalty in ("lasso", "scad", "alasso"):
        jaxpsh.fit(*data, penalty=penalty)
    jaxpsh.fit(*data, formula="bs(x0, df=4) + x1 + x2 + x3 + x4 + x5 + x6 + x7")
    jaxpsh.fit(*data, model="marginal")
    result.diagnose(frame)
    result.with_intervals(frame)
    jaxpsh.validate(*data, horizon=0.5, splits=5)


SIZES = (90, 3), (240, 12), (600, 5), (1400, 20), (2200, 9), (3100, 30)


def six_tables():
    for size in SIZES:
        jaxpsh.fit(table(*size), "time", "status", "site")


FIRST = {"first fit": first_fit, "analysis": an_analysis, "six tables": six_tables}


@cache
def problem(name):
    return getattr(problems, name)()


def main(present):
    assert (Path(jaxpsh.__file__).parents[1] == Path(__file__).parents[1]) == present
    warnings.simplefilter("ignore", jaxpsh.DataWarning)
    for size in ((1000, 8), *SIZES):
        table(*size)
    for line in sys.stdin:
        case, name = json.loads(line)
        given = (problem(name), present) if name else ()
        elapsed = once(lambda case=case, given=given: (WARM | FIRST)[case](*given))
        settle()  # or the other version's turn would pay
        print(json.dumps([elapsed, peak_bytes()]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1] == "present")
