"""The present code beside release 0.2.0, each in its own process, taking turns."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.measure import seconds, table
from benchmarks.worker import MANY, SHORT, VMAPPED, WARM

RELEASE = "eec5bae"
VERSIONS = "release", "present"
ROOT = Path(__file__).parents[1]
_BUDGET = 12  # seconds for a case, after which three turns are enough


@cache
def _unpacked():
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxpsh"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def start(version, cache, module, *arguments):
    """Run a module in a new process that imports the "present" code or the "release"."""
    path = [ROOT] if version == "present" else [_unpacked().name, ROOT]
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": os.pathsep.join(map(str, path)), "JAXPSH_CACHE": str(cache)}
    command = [sys.executable, "-P", "-m", f"benchmarks.{module}", *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment, **pipes)


@contextlib.contextmanager
def worker(version, cache="off"):
    """A new process, as a function from a case and a problem to seconds and peak bytes."""
    with start(version, cache, "worker", version) as process:

        def run(case, problem=None):
            print(json.dumps([case, problem]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run


def in_turn(runs, case, problem):
    """Each version's median, after a call that compiles."""
    for run in runs:
        run(case, problem)
    times = []
    while len(times) < 3 or (len(times) < 15 and np.sum(times) < _BUDGET):
        times.append([run(case, problem)[0] for run in runs])
    return np.median(times, axis=0)


def warm(only=""):
    cases = [(case, "registry") for case in WARM if case not in (SHORT, *MANY)]
    cases += [("LASSO", "uncorrelated"), ("Stratified MCP", "uncorrelated")]
    cases += [(case, name) for name in ("small", "wide") for case in ("LASSO", SHORT)]
    cases += [(VMAPPED, "wide"), *((case, "small") for case in MANY)]

    def rows(runs):
        for case, name in cases:
            if any(part in f"{name} {case}." for part in only.split(",")):
                before, now = in_turn(runs, case, name)
                yield [name.title(), case, seconds(before), seconds(now), f"{before / now:.2f}"]

    with worker("release") as old, worker("present") as new:
        header = ["Problem", "Fit", "0.2.0", "Now", "Times as fast"]
        table("After compilation", header, rows([old, new]))


def first_calls(only=""):
    sessions = {
        "The first fit of 400 rows": [("LASSO", "small")],
        "The first fit of 1,000 rows": [("first fit", None)],
        "An analysis of nine calls": [("analysis", None)],
        "Six more tables": [("analysis", None), ("six tables", None)],
        "The first registry fit": [("LASSO", "registry")],
    }

    def last(steps, *version):
        with worker(*version) as run:
            return [run(*step)[0] for step in steps][-1]

    def rows():
        for name, steps in sessions.items():
            if any(part in name for part in only.split(",")):
                with tempfile.TemporaryDirectory() as folder:
                    before = last(steps, "release")
                    now = [last(steps, "present", folder) for _ in range(2)]
                yield [name, seconds(before), *(f"{seconds(t)} ({t / before:.2f})" for t in now)]

    table("In a new process", ["Work", "0.2.0", "Empty cache", "A later process"], rows())


def memory():
    def rows():
        for name in ("small", "registry", "million", "very_wide"):
            peaks = []
            for version in VERSIONS:
                with worker(version) as run:
                    peaks.append(run("LASSO", name)[1])
            sizes = [f"{size / 1e6:,.0f} MB" for size in peaks]
            yield [name.replace("_", " ").capitalize(), *sizes, f"{peaks[1] / peaks[0]:.2f}"]

    table("Peak memory of a first fit", ["Problem", "0.2.0", "Now", "Ratio"], rows())


def loops():
    def counts(version, rows):
        return json.loads(start(version, "off", "loops", rows).communicate()[0])

    rows = (
        [f"{n:,}", *np.transpose([counts("release", n), counts("present", n)]).ravel()]
        for n in (3369, 33_690)
    )
    header = ["Rows", "Round trips, 0.2.0", "Now", "Loop steps, 0.2.0", "Now"]
    table("A LASSO path on an accelerator", header, rows)


def transfers():
    def rows():
        for name in ("registry", "hundreds"):
            counts = (start(v, "off", "transfers", name).communicate()[0] for v in VERSIONS)
            yield [name.title(), *np.transpose(list(map(json.loads, counts))).ravel()]

    header = ["Problem", "Calls, 0.2.0", "Now", "kB sent, 0.2.0", "Now", "kB fetched, 0.2.0", "Now"]
    table("Between the host and an accelerator, in the solver's calls", header, rows())
