"""Time a process's first `fit` of a saved problem, and report its peak memory."""

import json
import resource
import sys
from pathlib import Path

import numpy as np

import jaxpsh
from benchmarks.measure import fit, once
from benchmarks.problems import Problem


def peak_bytes():
    # On Linux ru_maxrss is inherited from the parent, which holds large problems of its own.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(path, arguments="{}", cache=None):
    if cache:
        jaxpsh.enable_cache(cache)
    with np.load(path) as saved:
        problem = Problem(*(saved.get(name) for name in Problem._fields))
    elapsed = once(lambda: fit(problem, **json.loads(arguments)))
    print(json.dumps({"seconds": elapsed, "peak": peak_bytes()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
