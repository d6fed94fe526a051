"""Clocks and tables."""

import itertools
import resource
import time
import warnings
from pathlib import Path

import numpy as np

import jaxpsh


def fit(problem, **arguments):
    """A whole `fit` call, standard errors and baseline included."""
    arguments = {"model": "pooled", "penalty": "lasso", "lambdas": problem.lambdas} | arguments
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxpsh.DataWarning)
        result = jaxpsh.fit(problem.X, problem.time, problem.status, problem.center, **arguments)
    if not result.path.converged.all():
        raise RuntimeError(f"A timed fit did not converge: {arguments}")
    return result


def once(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def settle():
    """Wait until this process is idle. BLAS's threads spin on after their work is done."""
    while True:
        used = time.process_time()
        time.sleep(0.01)
        if time.process_time() - used < 0.002:
            return


def in_turn(calls, rounds=5):
    """Each call's median after a first that compiles. Taking turns shares out a slow spell."""
    times = [[once(call) for call in calls] for _ in range(1 + rounds)]
    return np.median(times[1:], axis=0)


def warm(call, rounds=5):
    return in_turn([call], rounds)[0]


def peak_bytes():
    # On Linux ru_maxrss is inherited from the parent, which holds large problems of its own.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def seconds(value):
    return f"{1000 * value:.3g} ms" if value < 1 else f"{value:.3g} s"


def table(title, header, rows):
    print(f"\n### {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
