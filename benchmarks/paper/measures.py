"""The paper's four measures and the coverage of intervals, each with its Monte Carlo error."""

import csv
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

_Z = 1.959964
PCORR_SHORTFALL = 12
MMSE_RATIO = 1.5


class Estimate(NamedTuple):
    value: float
    error: float


class Cell(NamedTuple):
    """Zeros rightly and wrongly found, the percentage of true models, and the median error."""

    C: Estimate
    IC: Estimate
    Pcorr: Estimate
    MMSE: Estimate


class Printed(NamedTuple):
    C: float
    IC: float
    Pcorr: float
    MMSE: float


@cache
def printed():
    """The paper's figures, by table, design and method."""
    with Path(__file__).with_name("printed.csv").open(encoding="utf-8") as file:
        rows = list(csv.reader(file))[1:]
    return {tuple(row[:3]): Printed(*map(float, row[3:])) for row in rows}


def gather(records, method, key):
    return np.array([record["fits"][method][key] for record in records])


def mean(values):
    error = np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return Estimate(float(np.mean(values)), float(error))


def median(values):
    # The error is read off the order statistics, since the values are skewed and may be infinite.
    reach = min(_Z / (2 * np.sqrt(len(values))), 0.5)
    low, high = np.quantile(values, [0.5 - reach, 0.5 + reach], method="inverted_cdf").tolist()
    return Estimate(float(np.median(values)), (high - low) / (2 * _Z))


def cell(records, method):
    """A fit that raised has NaN coefficients, and gets the worst score on every measure."""
    truth, coef = np.array(records[0]["truth"]), gather(records, method, "coef")
    failed = np.isnan(coef).any(axis=1)
    right = np.sum(coef[:, truth == 0] == 0, axis=1)
    wrong = np.sum((coef[:, truth != 0] == 0) | failed[:, None], axis=1)
    exact = (right == np.sum(truth == 0)) & (wrong == 0)
    index = np.arange(len(truth))
    correlation = 0.5 ** np.abs(index[:, None] - index)
    error = np.einsum("ri,ij,rj->r", coef - truth, correlation, coef - truth)
    error[failed] = np.inf
    return Cell(mean(right), mean(wrong), mean(100.0 * exact), median(error))


def misses(ours, theirs):
    """The measures on which a cell falls short of the printed one."""
    short = {
        "Pcorr": ours.Pcorr.value < theirs.Pcorr - PCORR_SHORTFALL - 1e-9,
        "MMSE": ours.MMSE.value > MMSE_RATIO * theirs.MMSE,
    }
    return [measure for measure, missed in short.items() if missed]


def coverage(records, method):
    """The percentage of true effects in their 95% interval. One with no interval is not covered."""
    truth = np.array(records[0]["truth"])
    coef, se = (gather(records, method, key) for key in ("coef", "se"))
    covered = np.abs(coef - truth) <= _Z * se
    # A replicate's intervals are dependent, so the replicate is the unit of the error.
    return mean(100 * covered[:, truth != 0].mean(axis=1))


def width(records, method):
    """The median standard error over the estimates' spread, averaged over the true effects."""
    real = np.array(records[0]["truth"]) != 0
    coef, se = (gather(records, method, key)[:, real] for key in ("coef", "se"))
    if len(records) < 2:
        return np.nan
    return float(np.mean(np.nanmedian(se, axis=0) / np.nanstd(coef, axis=0, ddof=1)))


def troubles(fit):
    """Whether each thing that can go wrong with one fit did."""
    coef, raised = np.array(fit["coef"]), fit["error"] is not None
    return {
        "Raised": raised,
        "Not converged": not raised and not fit["converged"],
        "Some λ not converged": not raised and not fit["path_converged"],
        "Infinite or no error": not raised and bool(np.isnan(fit["se"])[coef != 0].any()),
        "Warned": bool(fit["warnings"]),
    }
