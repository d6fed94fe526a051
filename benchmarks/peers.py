"""Time the other implementations. Each returns (seconds, coefficients), or None if absent."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

# A peer is timed as the median of up to five runs, stopping once this many seconds are spent.
_BUDGET = 10

_R_SCRIPT = """
suppressMessages(library({package}))
rows <- matrix(readBin("rows", "double", {n} * {width}), {n}, byrow = TRUE)
time <- rows[, 1]; status <- rows[, 2]; center <- rows[, 3]; X <- rows[, -(1:3)]
if (file.exists("entries")) {{
  e <- matrix(readBin("entries", "double", file.size("entries") / 8), ncol = 3)
  X <- Matrix::sparseMatrix(e[, 1], e[, 2], x = e[, 3], dims = c({n}, {d}))
}}
lambdas <- readBin("lambdas", "double", 1000)
seconds <- c()
while (length(seconds) < 5 && sum(seconds) < {budget}) {{
  start <- Sys.time()
  coef <- {call}
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}}
writeBin(c(median(seconds), as.numeric(coef)), "answer")
"""

# A Laplace prior of variance 2 / (nλ)² is the LASSO. Each fit starts from the one before.
_CYCLOPS = """{
  outcome <- getFineGrayWeights(time, status)
  data <- createCyclopsData(modelType = "fgr", y = status, time = time, sx = X,
                            pid = rep(1, nrow(X)), censorWeights = outcome$weights)
  sapply(lambdas, function(lambda) {
    stats::coef(fitCyclopsModel(data, createPrior("laplace", 2 / (nrow(X) * lambda)^2)))
  })
}"""


def comprisk(problem):
    if importlib.util.find_spec("comprisk") is None:
        return None
    from comprisk import PenalizedFineGrayRegression

    def run(rows, columns):
        model = PenalizedFineGrayRegression(penalty="lasso", lambdas=problem.lambdas)
        return model.fit(
            problem.X[rows, columns], time=problem.time[rows], event=problem.status[rows]
        )

    run(slice(200), slice(4))  # its own compilation is not counted
    seconds = []
    while len(seconds) < 5 and sum(seconds) < _BUDGET:
        start = time.perf_counter()
        model = run(slice(None), slice(None))
        seconds.append(time.perf_counter() - start)
    return np.median(seconds), model.coef_path_.T


def fastcmprsk(problem):
    call = "fastCrrp(Crisk(time, status) ~ X, penalty = 'LASSO', lambda = lambdas)$coef"
    return _in_r("fastcmprsk", call, problem)


def fastcmprsk_without(problem, held_out):
    """One path for each array in `held_out`, fitted to all but those rows."""
    lists = ",\n".join(f"c({', '.join(map(str, rows + 1))})" for rows in held_out)
    call = f"""sapply(list({lists}), function(held) {{
      t <- time[-held]; s <- status[-held]; Z <- X[-held, ]
      fastCrrp(Crisk(t, s) ~ Z, penalty = 'LASSO', lambda = lambdas)$coef
    }})"""
    return _in_r("fastcmprsk", call, problem)


def crrsc(problem):
    """One unpenalized stratified fit."""
    return _in_r("crrSC", "crrs(time, status, X, strata = center, ctype = 1)$coef", problem)


def has_r(package):
    probe = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode


def cyclops(problem):
    """The LASSO path of a sparse X, whose columns are scaled as jaxpsh scales them."""
    # Given a matrix, Cyclops needs the rows in order of falling time, and all in one stratum.
    order = np.lexsort([problem.status, -problem.time])
    X, time, status = problem.X[order].tocsc(), problem.time[order], problem.status[order]
    spread = np.sqrt(X.power(2).mean(axis=0) - X.mean(axis=0) ** 2)
    spread[spread == 0] = 1
    X.data /= np.repeat(spread, np.diff(X.indptr))
    found = _in_r("Cyclops", _CYCLOPS, problem._replace(X=X, time=time, status=status))
    return found and (found[0], found[1] / spread)


def _in_r(package, call, problem):
    if not has_r(package):
        return None
    n, d = problem.X.shape
    center = np.zeros(n) if problem.center is None else problem.center
    center = 1 + np.unique(center, return_inverse=True)[1]
    dense = np.empty((n, 0)) if (is_sparse := hasattr(problem.X, "tocoo")) else problem.X
    rows = np.column_stack([problem.time, problem.status, center, dense])
    script = _R_SCRIPT.format(
        package=package, call=call, n=n, d=d, width=rows.shape[1], budget=_BUDGET
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows.tofile(folder / "rows")
        if is_sparse:
            entries = problem.X.tocoo()
            np.r_[entries.row + 1, entries.col + 1, entries.data].tofile(folder / "entries")
        problem.lambdas.tofile(folder / "lambdas")
        (folder / "peer.R").write_text(script)
        subprocess.run(["Rscript", "peer.R"], cwd=folder, check=True, capture_output=True)
        answer = np.fromfile(folder / "answer")
    return answer[0], answer[1:].reshape(-1, d)
