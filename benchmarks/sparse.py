"""Sparse designs of health-record codes: `python -m benchmarks.sparse [section ...]`.

Each fit runs in a new process that loads its data from a file, so that the peak memory is that of
the matrix and the fit. That process uses only the interface of version 0.2.0.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path
from statistics import NormalDist

import numpy as np
from scipy import sparse

import jaxpsh
from benchmarks import peers
from benchmarks.measure import once, peak_bytes, seconds, table
from benchmarks.problems import Problem
from benchmarks.release import start
from jaxpsh.simulate import outcomes

EFFECTS, CENTERS = 40, 200
FITS = {
    "lasso": {"model": "pooled", "penalty": "lasso"},
    "mcp": {"model": "stratified", "penalty": "mcp", "criterion": "ebic", "lambdas": None},
}


def codes(rows, columns, density):
    """A problem and its true coefficients. The j-th commonest code's share falls as 1 / (j + 10).

    The ten values of λ end where about 60 columns of noise have joined the true ones.
    """
    rng = np.random.default_rng(0)
    share = 1 / (10 + np.arange(columns))
    counts = rng.binomial(rows, (density * share / share.mean()).clip(max=0.5))
    carriers = [
        np.sort(rng.choice(rows, count, replace=False)).astype(np.int32) for count in counts
    ]
    parts = np.ones(counts.sum()), np.concatenate(carriers), np.r_[0, counts.cumsum()].astype("i4")
    X = sparse.csc_array(parts, shape=(rows, columns)).tocsr()
    coef = np.zeros(columns)
    coef[rng.choice(columns // 5, EFFECTS, replace=False)] = np.resize([0.5, -0.5], EFFECTS)
    eta = X @ coef - 1
    time, status = outcomes.censor(rng, outcomes.unit_exponential(rng, eta, None), 4, 0 * eta)

    event = status == 1
    mean = counts / rows
    top = np.max(np.abs((event - event.mean()) @ X) / np.sqrt(mean * (1 - mean)).clip(1e-9)) / rows
    bottom = -NormalDist().inv_cdf(30 / columns) * np.sqrt(event.sum()) / rows
    center = rng.integers(CENTERS, size=rows)
    return Problem(X, time, status, center, np.geomspace(top, bottom, 10)), coef


class Saved:
    """A problem in a temporary folder, which also holds the compiled programs."""

    def __init__(self, *size):
        self._folder = tempfile.TemporaryDirectory()
        self.path, (problem, self.truth) = Path(self._folder.name), codes(*size)
        self.stored = problem.X.nnz
        sparse.save_npz(self.path / "X", problem.X, compressed=False)
        np.savez(self.path / "rest", *problem[1:])

    def run(self, case, calls, version="present"):
        """Each call's seconds, the peak bytes after the first, and the last one's results."""
        arguments = "sparse", "--fit", self.path, case, calls
        with start(version, self.path / "programs", *arguments) as process:
            return json.loads(process.stdout.read())


def _load(folder):
    return Problem(sparse.load_npz(folder / "X.npz"), *np.load(folder / "rest.npz").values())


def _fit(folder, case, calls):
    warnings.simplefilter("ignore", jaxpsh.DataWarning)
    problem, fits, times, peak = _load(Path(folder)), [], [], 0
    arguments = {"lambdas": problem.lambdas} | FITS[case]
    for _ in range(int(calls)):
        times.append(once(lambda: fits.append(jaxpsh.fit(*problem[:4], **arguments))))
        peak = peak or peak_bytes()
    path = fits[-1].path
    if not path.converged.all():
        raise RuntimeError("A timed fit did not converge.")
    found = {"path": path.coef.tolist(), "coef": fits[-1].coef.tolist()}
    print(json.dumps({"seconds": times, "peak": peak} | found))


def _gigabytes(run):
    return f"{run['peak'] / 1e9:.2f} GB"


def against_others():
    saved = Saved(100_000, 5000, 0.01)
    now = saved.run("lasso", 8)
    warm, path = np.median(now["seconds"][1:]), np.array(now["path"])

    def row(name, time, peak="", coef=path):
        return [name, seconds(time), f"{time / warm:.1f}", peak, f"{np.abs(coef - path).max():.0e}"]

    def rows():
        yield row("jaxpsh, after compilation", warm)
        yield row("jaxpsh, first call ever", now["seconds"][0], _gigabytes(now))
        later = saved.run("lasso", 1)
        yield row("jaxpsh, first call of a later process", later["seconds"][0], _gigabytes(later))
        old = saved.run("lasso", 3, "release")
        yield row("0.2.0, after compilation", np.median(old["seconds"][1:]), coef=old["path"])
        yield row("0.2.0, first call", old["seconds"][0], _gigabytes(old), old["path"])
        peer = peers.cyclops(_load(saved.path))
        yield row("Cyclops", peer[0], coef=peer[1]) if peer else ["Cyclops", "not installed"]

    title = f"100,000 × 5,000 at 1%: a LASSO path to {np.count_nonzero(path[-1])} columns"
    table(title, ["", "Time", "Ratio", "Peak memory", "Largest difference"], rows())


def million():
    saved = Saved(1_000_000, 20_000, 0.002)
    run = saved.run("mcp", 1)
    chosen, true = np.array(run["coef"]) != 0, saved.truth != 0
    counts = len(run["path"]), np.sum(chosen & true), np.sum(chosen & ~true)
    table(
        "1,000,000 × 20,000 at 0.2%: stratified MCP with EBIC, on the automatic grid",
        ["First call", "Peak memory", "Values of λ", f"True columns, of {EFFECTS}", "False ones"],
        [[seconds(run["seconds"][0]), _gigabytes(run), *counts]],
    )


def scale():
    def rows():
        for size in [(100_000, 5000, 0.001), (100_000, 5000, 0.01), (1_000_000, 5000, 0.01)]:
            saved = Saved(*size)
            run = saved.run("lasso", 2 if size[0] > 100_000 else 4)
            shape, time = "{:,} × {:,} at {:.1%}".format(*size), np.median(run["seconds"][1:])
            last = np.count_nonzero(run["path"][-1])
            yield [shape, f"{saved.stored:,}", last, seconds(time), _gigabytes(run)]

    header = ["Problem", "Non-zeros", "Columns at the last λ", "After compilation", "Peak memory"]
    table("Ten times the non-zeros", header, rows())


SECTIONS = {"others": against_others, "million": million, "scale": scale}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--fit"]:
        _fit(*sys.argv[2:])
    elif strange := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"No section is called {strange.pop()}. They are {', '.join(SECTIONS)}.")
    else:
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section]()
