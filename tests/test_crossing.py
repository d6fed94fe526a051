"""Random combinations of the features, on small and awkward data.

Each must give a stationary answer by the dense definition, or a refusal or a warning. Set
JAXPSH_DRAWS for a longer search than the default.
"""

import os
import re
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import jaxpsh
from tests.dense import MODELS, Dense
from tests.judge import fit, worst_violation

DRAWS = int(os.environ.get("JAXPSH_DRAWS", "4"))
DATA_SETS = 15  # for each draw of the features that need a compilation of their own
REFUSALS = r"folds=3\) has only [12] center|Cox model of censoring has an infinite"


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def draw_data(rng):
    n, d = pick(rng, 4, 12, 30, 60, 60, 100), rng.integers(1, 7)
    makers = [
        lambda: rng.normal(size=n),
        lambda: rng.normal(2000, 30, n),
        lambda: rng.lognormal(0, 1.5, n),
        lambda: 1.0 * (rng.random(n) < pick(rng, 0.1, 0.5)),
    ]
    X = np.column_stack([pick(rng, *makers)() for _ in range(d)])
    X[:, -1] = pick(rng, *[X[:, -1]] * 8, X[:, 0], X[:, 0] + 0.05 * X[:, -1])
    eta = (X - X.mean(axis=0)) / (X.std(axis=0) + 1e-9) @ rng.normal(0, pick(rng, 0.3, 1), d)
    rates = [np.full(n, pick(rng, 1e-9, 0.3, 1)), np.exp(eta), np.full(n, pick(rng, 1e-9, 0.5, 1))]
    times = rng.exponential(1 / np.array(rates))
    time = pick(rng, times.min(axis=0), np.floor(4 * times.min(axis=0)))
    center = rng.integers(pick(rng, 2, 5, max(2, n // 2)), size=n)
    return SimpleNamespace(X=X, time=time, status=times.argmin(axis=0), center=center)


def draw_question(rng, data, kind):
    """Arguments for `fit`, and the same for `Dense`."""
    (n, d), model = data.X.shape, pick(rng, *MODELS)
    ours = {"model": model, "penalty": kind.penalty, "options": kind.options}
    counts, weights = (
        pick(rng, None, rng.integers(0, 4, n)),
        pick(rng, None, rng.lognormal(0, 1, n) * (rng.random(n) < 0.9)),
    )
    ours |= {"counts": counts, "weights": weights}
    counts = np.ones(n) if counts is None else counts
    case = counts * (1 if weights is None else weights)
    theirs = {"model": model, "weights": case * counts[case > 0].sum() / max(case.sum(), 1e-9)}
    if kind.penalty is not None:
        ours["lambdas"] = pick(rng, jaxpsh.Grid(8), jaxpsh.Grid(8), 0.03)
        ours["criterion"] = pick(rng, "bic", "aic", "ebic", jaxpsh.BIC(df="trace"), jaxpsh.CV(3))
        ours["standardize"] = pick(rng, True, True, kind.penalty == "alasso")
    if kind.grouped:
        ours["groups"] = np.arange(d) % max(1, (d + 1) // 2)
    if kind.entry:
        ours["entry"] = theirs["entry"] = data.time * rng.uniform(-1, 0.9, n).round(1).clip(0)
    if kind.censoring == "groups":
        theirs["censoring_by"] = np.arange(n) % 2
        ours["censoring"] = jaxpsh.KaplanMeier(by=theirs["censoring_by"])
    if kind.censoring == "cox":
        theirs["censoring_covariates"] = rng.uniform(size=(n, 1))
        ours["censoring"] = jaxpsh.Cox(theirs["censoring_covariates"])
    if kind.time_effect:
        ours["time_effects"], theirs["time_effects"] = {0: "log1p"}, [(0, np.log1p)]
    return ours, theirs


def is_thin(data, theirs):
    """Whether there are so few events that a fit may fairly be refused, or lose a column."""
    return np.count_nonzero(theirs["weights"] * (data.status == 1)) < 3 + 2 * data.X.shape[1]


def is_degenerate(data, theirs):
    """Whether the definition's information is singular at zero, so that a column must go."""
    dense = Dense(data.X, data.time, data.status, data.center, **theirs)
    spread = dense.Z.std(axis=0) + 1e-9
    information = dense.information(0 * spread) / np.outer(spread, spread)
    return np.linalg.eigvalsh(information)[0] < 1e-6


def judge(data, ours, theirs):
    """Check one fit, and say whether the dense definition could be asked about it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = fit(data, **ours)
        except jaxpsh.InputError as error:
            assert is_thin(data, theirs) or re.search(REFUSALS, str(error)), error  # noqa: PT017
            return False
    assert all(w.category in (jaxpsh.DataWarning, jaxpsh.ConvergenceWarning) for w in caught), [
        str(w) for w in caught
    ]
    said = " ".join(str(w.message) for w in caught)
    assert np.isfinite(result.path.coef).all()
    assert np.isfinite(result.path.log_likelihood).all()
    assert result.path.converged.all() or "did not converge" in said
    assert np.isfinite(result.se[result.coef != 0]).all() or "no standard error" in said
    assert str(result)
    if "Left out" in said or not result.path.converged.any():
        assert is_thin(data, theirs) or is_degenerate(data, theirs), said
        return False
    try:
        with np.errstate(all="raise", under="ignore"):
            dense = Dense(data.X, data.time, data.status, data.center, **theirs)
            if ours["penalty"] == "alasso":
                spread = dense.Z.std(axis=0)
                information = dense.information(dense.fit()) / np.outer(spread, spread)
                if np.linalg.eigvalsh(information)[0] < 1e-6:
                    return False  # the first estimate is infinite, and ridge stands in for it
    except (ArithmeticError, np.linalg.LinAlgError):  # an estimate that it needs is infinite
        return False
    scale = {"standardize": ours.get("standardize", True)}
    assert worst_violation(result, dense, ours["penalty"], ours.get("groups"), **scale) < 1e-6
    return True


@pytest.mark.parametrize("seed", range(DRAWS))
def test_combination(seed):
    rng = np.random.default_rng(seed)
    kind = SimpleNamespace(
        penalty=pick(rng, None, "lasso", "alasso", "scad", "mcp", "ridge", "elastic_net"),
        options=jaxpsh.Options(
            solver=pick(rng, "lqa", "cd"), strategy=pick(rng, "sequential", "sequential", "vmap")
        ),
        grouped=pick(rng, False, True),
        entry=pick(rng, False, True),
        censoring=pick(rng, None, None, "groups", "groups", "cox"),
        time_effect=seed % 8 == 7,
    )
    judged = 0
    for _ in range(DATA_SETS):
        data = draw_data(rng)
        judged += judge(data, *draw_question(rng, data, kind))
    assert judged >= DATA_SETS // 3, "too few fits were compared with the definition"
