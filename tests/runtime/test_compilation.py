"""What compiles, and when."""

import subprocess
import sys
import threading
from unittest import mock

import jax
import numpy as np
import pytest

import jaxpsh
from jaxpsh import Options, simulate
from jaxpsh.core.risk_set import CENTER_ROLES, lay_out
from jaxpsh.estimation import programs, solver
from jaxpsh.inference import precompiling
from jaxpsh.models import MODELS
from jaxpsh.runtime import cache
from jaxpsh.runtime.padding import bucket
from tests import awkward
from tests.dense import Dense
from tests.judge import fit


@pytest.fixture
def traces(monkeypatch):
    """The names of the programs that this process did not have yet."""
    names, remembered = [], cache.remembered

    def spy(function, *rest):
        names.append(function.__name__)
        return remembered(function, *rest)

    monkeypatch.setattr(cache, "remembered", spy)
    return names


def test_other_values_penalties_groups_models_and_sizes_compile_nothing(traces):
    fit(awkward.load("heavy_ties"), penalty="alasso")
    traces.clear()
    other = awkward.load("uncensored", seed=1)
    fit(other, model="pooled", penalty=jaxpsh.penalties.MCP(3), lambdas=jaxpsh.Grid(80))
    data = simulate.independent(500, 8)
    for penalty in (None, "lasso", "scad", "ridge", "elastic_net"):
        fit(data, penalty=penalty, groups=[0, 0, 0, 1, 2, 2, 3, 4])
    for model in ("stratified", "highly_stratified", "marginal"):
        fit(simulate.positive_stable(30, 5), model=model, cause=2)
    assert traces == []


def test_what_is_compiled_ahead_is_what_the_fit_then_runs(traces):
    data = simulate.independent(100, 57, effects=[2])
    with mock.patch.object(precompiling, "sandwich", wraps=precompiling.sandwich) as ahead:
        assert all(fit(data, lambdas=0.2).selected for _ in range(2))
    assert ahead.call_count == 1
    for name in ("information", "score_covariance", "log_jumps"):
        assert traces.count(name) == 1


def test_twenty_refits_of_the_registry_compile_at_most_twice(traces):
    data, rng = simulate.registry(), np.random.default_rng(0)
    for size in np.linspace(1, 0.95, 20) * len(data.time):
        rows = rng.permutation(len(data.time))[: int(size)]
        jaxpsh.fit(data.X[rows, :4], data.time[rows], data.status[rows], lambdas=1.0)
    assert 1 <= traces.count("advance") <= 2


@pytest.mark.parametrize("rows", [130, 2100, 5000, 12_345, 100_000])
def test_row_counts_within_five_percent_share_two_shapes(rows):
    data = simulate.independent(rows, 1, effects=[1])
    sizes = np.linspace(rows, 0.95 * rows, 20).astype(int)
    shapes = [
        bucket(lay_out(np, CENTER_ROLES["pooled"], data.time[:n], data.status[:n])) for n in sizes
    ]
    assert len(set(shapes)) <= 2


def test_float32_on_the_registry():
    data = simulate.registry()
    single, double = (fit(data, options=Options(dtype=dtype)) for dtype in ("float32", "float64"))
    assert single.path.converged.all()
    assert single.selected == double.selected
    np.testing.assert_allclose([single.coef, single.se], [double.coef, double.se], 0, 1e-3)


def test_a_long_fit_shows_progress_and_can_be_interrupted(monkeypatch, capsys):
    data, calls, advance = awkward.load("heavy_ties"), [], programs.advance
    expected = fit(data)
    monkeypatch.setattr(solver, "_WORK_PER_CALL", 1)
    result = fit(data, options=Options(progress=True))
    np.testing.assert_array_equal(result.path.coef, expected.path.coef)
    assert "50/50" in capsys.readouterr().err

    def interrupted(*arguments):
        calls.append(arguments[4])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return advance(*arguments)

    interrupted.compile = advance.compile
    monkeypatch.setattr(programs, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(data)
    assert calls == [1, 1, 1]  # rounds
    assert not jax.config.jax_enable_x64


INTERRUPTED_WHILE_COMPILING = """
import os, signal, threading, jax, numpy
from jaxpsh.runtime.compiling import program

compile, stopped = jax.stages.Lowered.compile, threading.Event()
double = program(lambda x: 2 * x)
double(numpy.ones(1))

def slowly(lowered):
    os.kill(os.getpid(), signal.SIGINT)
    assert stopped.wait(60)
    compile(lowered)
    print("compiled")

jax.stages.Lowered.compile = slowly
try:
    double(numpy.ones(2))
except KeyboardInterrupt:
    print("interrupted")
    stopped.set()
"""


def test_ctrl_c_does_not_wait_for_a_compilation_but_the_exit_does():
    output = subprocess.check_output([sys.executable, "-c", INTERRUPTED_WHILE_COMPILING], text=True)
    assert output.split() == ["interrupted", "compiled"]


def test_ctrl_c_does_not_wait_for_what_is_compiled_ahead(monkeypatch):
    monkeypatch.setattr(precompiling, "_compiled", set())
    released, ended = threading.Event(), []

    def slow(problem):
        ended.append(released.wait(30))

    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(type(MODELS["pooled"]), "compiled_ahead", lambda *_: [slow])
    monkeypatch.setattr(type(MODELS["pooled"]), "follow_path", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(awkward.load("heavy_ties"), model="pooled")
    assert not ended
    released.set()


def test_predictors_too_large_for_the_quick_likelihood_get_the_scaled_one():
    data = simulate.independent(300, 3, effects=[1, -1, 0])
    X = data.X.copy()
    X[np.argmin(np.where(data.status == 1, data.time, np.inf)), 0] = 900  # η is about 900
    result = jaxpsh.fit(X, data.time, data.status, penalty="lasso", lambdas=[1e-4, 1e-5, 0])
    assert result.path.converged.all()
    assert result.coef[0] * 900 > 750
    dense = Dense(X, data.time, data.status)
    np.testing.assert_allclose(dense.score(result.path.coef[-1]), 0, atol=1e-4)
    assert np.isfinite(result.se).all()
