"""Many fits of one table: `validate` beside a loop in R, and beside single fits."""

import warnings
from functools import partial

import numpy as np

import jaxpsh
from benchmarks import peers, problems
from benchmarks.measure import fit, in_turn, once, seconds, table, warm


def validate(problem, **arguments):
    data = problem.X, problem.time, problem.status, problem.center
    with warnings.catch_warnings(action="ignore", category=jaxpsh.DataWarning):
        return jaxpsh.validate(*data, horizon=np.median(problem.time), **arguments)


def against_fastcmprsk():
    """R's loop only fits the paths, and neither chooses λ nor measures anything."""
    problem = problems.small()
    splits = partial(validate, problem, penalty="lasso", lambdas=problem.lambdas)
    result, time, row = splits(), warm(splits), ["absent", ""]
    if peer := peers.fastcmprsk_without(problem, [result.held_out(k) for k in range(100)]):
        paths = peer[1].reshape(100, len(problem.lambdas), -1)
        gap = np.abs(paths[result.lambdas[:, None] == problem.lambdas] - result.coef).max()
        if gap > 1e-3:
            raise RuntimeError(f"The coefficients differ by {gap:.1e}.")
        row = [f"{seconds(peer[0])} ({peer[0] / time:.3g}×)", f"{gap:.0e}"]
    header = ["`validate`", "The same paths by fastcmprsk", "Largest gap"]
    table("100 splits of 400 × 8, LASSO", header, [[seconds(time), *row]])


def bootstrap(resamples=200):
    problem = problems.registry()

    def rows():
        for model, penalty in [("pooled", "lasso"), ("stratified", "mcp")]:
            arguments = {"model": model, "penalty": penalty, "lambdas": problem.lambdas}
            one = partial(fit, problem, **arguments)
            run = partial(validate, problem, scheme="bootstrap", **arguments)
            in_turn([one, partial(run, splits=2)], rounds=1)  # compiles
            before, time, after = warm(one), once(partial(run, splits=resamples)), warm(one)
            single = (before + after) / 2
            yield [f"{model}, {penalty}", seconds(single), seconds(time), f"{time / single:.0f}"]

    header = ["Model", "One fit", f"{resamples} resamples", "In fits"]
    table("The registry's bootstrap, with a horizon", header, rows())


def every_section():
    against_fastcmprsk()
    bootstrap()


if __name__ == "__main__":
    every_section()
