"""Fits written down rather than fitted, so that what they should say can be worked out by hand."""

from dataclasses import replace

import numpy as np

from jaxpsh.inputs import Schema, read
from jaxpsh.records import Baseline, Frailty, Path, Recipe, TimeEffects
from jaxpsh.results.assembly import variable_ranges
from jaxpsh.results.fit import Fit, record_of
from jaxpsh.results.record import FitRecord

TIMES = np.array([1.0, 2.0, 4.0])
JUMPS = np.array([0.1, 0.2, 0.3])


def made(coef=(0.5, 0.0, -1.0), names=None, centers=(), **changes):
    """A pooled MCP fit at the second of three λ, with every standard error 0.25."""
    coef, d = np.array(coef, float), len(coef)
    names = tuple(names or (f"x{j}" for j in range(d)))
    schema = Schema(
        names=names,
        terms=names,
        centers=centers,
        cause=1,
        censored=0,
        outcomes=((0, 1200), (1, 30), (2, 20)),
        rows=100,
        dropped=0,
        missing=(),
        roles={"time": None, "status": None, **({"center": None} if centers else {})},
        time_unit=None,
        encoding=None,
    )
    path = Path(
        lambdas=np.array([1.0, 0.1, 0.01]),
        coef=np.outer([0, 1, 1.5], coef),
        log_likelihood=np.array([-110.0, -100.0, -99.0]),
        df=np.array([0.0, 2.0, 2.0]),
        criterion=np.array([220.0, 210.0, 215.0]),
        converged=np.ones(3, bool),
    )
    record = FitRecord(
        model="pooled",
        penalty="MCP(gamma=2.7)",
        criterion="BIC",
        names=names,
        path=path,
        chosen=1,
        covariance=np.eye(np.count_nonzero(coef)) / 16,
        schema=schema,
        recipe=Recipe(np.arange(d), names, True, np.zeros((3, d)), np.ones(d)),
        baseline=Baseline(np.zeros(3, int), TIMES, np.log(JUMPS), np.array([5.0])),
    )
    return Fit(replace(record, **changes))


def changed(fit, **changes):
    """The fit with other values in its record."""
    return Fit(replace(record_of(fit), **changes))


def from_formula(marrow, formula, coef=None):
    """The columns of a real formula, with arbitrary coefficients and a full covariance."""
    cohort = read(marrow, "days", "outcome", formula=formula, cause="relapse", censored="censored")
    rng, d = np.random.default_rng(0), len(cohort.schema.names)
    fit = made(rng.normal(0, 0.05, d) if coef is None else coef, cohort.schema.names)
    root = rng.normal(0, 0.01, (len(fit.selected), d))
    ranges = variable_ranges(cohort, np.arange(d))
    return changed(fit, schema=cohort.schema, covariance=root @ root.T, ranges=ranges)


def stratified():
    """Center "north" has the first and last jumps, "quiet" none and "south" the second."""
    order, follow_up = [0, 2, 1], np.array([5.0, 4.0, 3.0])
    baseline = Baseline(np.array([0, 0, 2]), TIMES[order], np.log(JUMPS[order]), follow_up)
    return made(centers=("north", "quiet", "south"), model="stratified", baseline=baseline)


def highly_stratified():
    return made(centers=("north", "south"), model="highly_stratified", baseline=None)


def frailty(variance=0.5):
    effects = Frailty(variance, np.array([0.3, -0.3]), np.array([0.1, 0.2]))
    return made(centers=("north", "south"), model="frailty", frailty=effects)


def with_time_effects(fit, gamma=(0.2, -0.4)):
    """Add x0 × t and x2 × log(t)."""
    wide = made((*fit.coef, *gamma), (*fit.names, "x0:linear(t)", "x2:log(t)"))
    table = TimeEffects(np.array([0, 2]), TIMES, np.c_[TIMES, np.log(TIMES)])
    kept = {
        name: getattr(record_of(fit), name) for name in ("model", "schema", "baseline", "frailty")
    }
    return changed(wide, time_effects=table, **kept)
