"""A whole script, from starting the interpreter to the printed table, in Python and in R."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import peers, worker
from benchmarks.measure import in_turn, once, seconds, table

_PYTHON = """
import jaxpsh, pandas
print(jaxpsh.fit(pandas.read_csv("rows.csv"), "time", "status", penalty={penalty}))
"""
_R = """
suppressMessages(library({package})); rows <- read.csv("rows.csv")
X <- as.matrix(rows[, setdiff(names(rows), c("time", "status"))])
{call}
"""
_UNPENALIZED = "print(summary(crr(rows$time, rows$status, X)))"
_LASSO = """path <- fastCrrp(Crisk(rows$time, rows$status) ~ X, penalty = "LASSO", nlambda = 50)
print(path$coef[, which.min(AIC(path, k = log(nrow(X))))])"""


def _times(frame, penalty, package, call):
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "rows.csv"), index=False)
        Path(folder, "script.R").write_text(_R.format(package=package, call=call))
        environment = os.environ | {"JAXPSH_CACHE": str(Path(folder, "cache"))}
        environment["PYTHONPATH"] = str(Path(__file__).parents[1])

        def run(*command):
            settings = {"cwd": folder, "env": environment, "capture_output": True, "check": True}
            return once(lambda: subprocess.run(command, **settings))

        ours = [run(sys.executable, "-c", _PYTHON.format(penalty=penalty)) for _ in range(4)]
        theirs = seconds(run("Rscript", "script.R")) if peers.has_r(package) else "absent"
    return seconds(ours[0]), seconds(np.median(ours[1:])), f"{theirs} ({package})"


def whole_scripts():
    import pandas as pd

    small, problem = worker.table(1000, 8).drop(columns="site"), worker.problem("registry")
    registry = pd.DataFrame(problem.X).add_prefix("x")
    registry = registry.assign(time=problem.time, status=problem.status)
    cases = {
        "1,000 × 8, unpenalized": (small, None, "cmprsk", _UNPENALIZED),
        "1,000 × 8, LASSO with BIC": (small, "'lasso'", "fastcmprsk", _LASSO),
        "Registry, LASSO with BIC": (registry, "'lasso'", "fastcmprsk", _LASSO),
    }
    rows = ([name, *_times(*case)] for name, case in cases.items())
    table("A whole script", ["Script", "Empty cache", "A later run", "R"], rows)


_README = """
import jaxpsh
data = jaxpsh.datasets.bone_marrow()
print(jaxpsh.fit(data, "days", "outcome", "hospital", cause="relapse", censored="censored"))
"""


def start_up(rounds=15):
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode.
        environment = os.environ | {"JAXPSH_CACHE": folder, "PYTHONDONTWRITEBYTECODE": ""}
        settings = {"env": environment, "capture_output": True}
        runs = [
            partial(subprocess.run, [sys.executable, "-c", script], check=True, **settings)
            for script in ("import jax, pandas", _README)
        ]
        imports, example = in_turn(runs, rounds)
    row = map(seconds, [imports, example, example - imports])
    table("The README's example, with a used cache", ["The imports", "It", "More"], [list(row)])


_INTERRUPTED = """
import os, signal, sys, threading, time, jaxpsh
data = jaxpsh.simulate.independent(8000, 2000, correlation=0)
delay, start = float(sys.argv[1]), time.perf_counter()
threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    while True:
        jaxpsh.fit(data.X, data.time, data.status, penalty=None)
except KeyboardInterrupt:
    print(time.perf_counter() - start - delay)
"""


def interruptions():
    def wait(delay):
        command = [sys.executable, "-c", _INTERRUPTED, str(delay)]
        return seconds(float(subprocess.check_output(command, stderr=subprocess.DEVNULL)))

    rows = ([f"{delay} s", wait(delay)] for delay in (1, 2, 4, 7, 11, 16))
    table("Ctrl-C in an unpenalized 8,000 × 2,000 fit", ["Pressed after", "Stops within"], rows)
