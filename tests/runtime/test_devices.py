"""One host's rows over several CPU devices."""

import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxpsh
from benchmarks import problems
from benchmarks.__main__ import on_each_device
from jaxpsh import Options
from jaxpsh.estimation import programs
from jaxpsh.runtime import sharding
from tests import awkward
from tests.dense import MODELS
from tests.judge import fit

DATA = awkward.load("heavy_ties")


@pytest.mark.parametrize("model", MODELS)
def test_the_answer_of_one_device(model):
    expected, result = (
        fit(DATA, model=model, options=Options(devices=devices)) for devices in (None, "all")
    )
    for name in ("coef", "se", "log_likelihood", "lambda_"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), 0, 1e-8)
    np.testing.assert_allclose(result.path.coef, expected.path.coef, rtol=0, atol=1e-8)


def test_each_device_holds_only_its_rows(monkeypatch, x64):
    designs, derivatives = [], programs.information
    monkeypatch.setattr(programs, "information", lambda *a: designs.append(a) or derivatives(*a))
    fit(DATA, options=Options(devices=jax.devices()))
    design, coef, _ = designs[0]
    (d, n), count = design.X.shape, len(jax.devices())
    assert count > 1
    assert [shard.data.shape for shard in design.X.addressable_shards] == [(d, n // count)] * count
    score = jax.jit(lambda design: design.evaluate(coef[None]))
    program = score.lower(design).compile().as_text()
    assert "all-reduce" in program
    assert not re.search("all-gather|all-to-all", program)


def test_too_many_devices():
    with pytest.raises(jaxpsh.InputError, match="jax_num_cpu_devices"):
        fit(DATA, options=Options(devices=99))


@pytest.fixture
def windows(monkeypatch):
    """For each call of the solver: its lanes, how many λ it was given, and which solver it is."""
    found, advance = set(), programs.advance

    def spy(objective, cost, window, control, *rest):
        found.add((control.lanes, int(window.end), control.solver))
        return advance(objective, cost, window, control, *rest)

    spy.compile = advance.compile
    monkeypatch.setattr(programs, "advance", spy)
    return found


def test_the_strategy_follows_the_devices_that_are_named(monkeypatch):
    assert not sharding.on_cpu((SimpleNamespace(platform="gpu"),))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not sharding.on_cpu(None)
    assert sharding.on_cpu(tuple(jax.devices("cpu")))
    with jax.default_device(jax.devices("cpu")[1]):
        assert sharding.on_cpu(None)


def test_an_accelerator_takes_more_lambdas_at_once(windows, monkeypatch):
    expected = fit(DATA)
    assert {lanes for lanes, *_ in windows} == {1}
    windows.clear()
    monkeypatch.setattr(sharding, "on_cpu", lambda _: False)
    np.testing.assert_allclose(fit(DATA).path.coef, expected.path.coef, rtol=0, atol=1e-6)
    assert (32, 50, "lqa") in windows


def test_an_accelerator_fills_the_lanes_of_a_wide_problem(windows, monkeypatch):
    data = jaxpsh.simulate.independent(200, 600, effects=[1, -1, 1], correlation=0)
    arguments = {"penalty": "lasso", "lambdas": np.geomspace(0.3, 0.1, 16), "criterion": "ebic"}
    expected = fit(data, **arguments)
    windows.clear()
    monkeypatch.setattr(sharding, "on_cpu", lambda _: False)
    np.testing.assert_allclose(fit(data, **arguments).path.coef, expected.path.coef, 0, 1e-6)
    assert {found[1:] for found in windows} == {(8, "lqa")}
    assert min(lanes for lanes, *_ in windows) >= 8


def test_the_comparison_of_devices_runs_on_two_cpus(capsys):
    on_each_device(jax.devices()[:2], {"Small": (problems.small(), {})})
    *_, gap, _ = capsys.readouterr().out.splitlines()[-1].split("|")
    assert float(gap) < 1e-8
