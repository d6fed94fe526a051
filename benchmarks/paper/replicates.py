"""Fit one simulated data set by every method, and record what happened."""

import time
import warnings

import numpy as np

import jaxpsh
from benchmarks.paper.designs import BY_NAME, METHODS


def batch(name, replicates):
    return [replicate(BY_NAME[name], number) for number in replicates]


def replicate(design, number, methods=METHODS):
    """A record of plain values, so that it can be stored as JSON."""
    start = time.process_time()
    data = design.sample(number)
    fits = {method: _fit(design, data, method) for method in methods}
    return {
        "replicate": number,
        "truth": data.coef.tolist(),
        "censored": float(np.mean(data.status == 0)),
        "events": float(np.mean(data.status == 1)),
        "fits": fits,
        "seconds": time.process_time() - start,
    }


def _fit(design, data, method):
    real = data.coef != 0
    columns = real if method == "Oracle" else np.ones_like(real)
    penalty = None if method in ("MPLE", "Oracle") else method.lower()
    center = None if design.model == "pooled" else data.center
    coef, se = np.zeros(len(real)), np.full(len(real), np.nan)
    record = {"error": None, "converged": False, "path_converged": False, "on_path": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = jaxpsh.fit(
                *(data.X[:, columns], data.time, data.status, center),
                model=design.model,
                penalty=penalty,
                **design.arguments,
            )
        except Exception as error:  # any failure is a result: it is counted, and counts as wrong
            coef[:], record["error"] = np.nan, f"{type(error).__name__}: {error}"
        else:
            coef[columns], se[columns] = fit.coef, fit.se
            record["converged"] = fit.converged
            record["path_converged"] = bool(fit.path.converged.all())
            # Tells a criterion that passed over the true model from a path that never held it.
            record["on_path"] = bool(((fit.path.coef != 0) == real[columns]).all(axis=1).any())
    said = [f"{warning.category.__name__}: {warning.message}" for warning in caught]
    return record | {"coef": coef.tolist(), "se": se.tolist(), "warnings": said}
