"""A fit uses the user's penalty, and time function, as they are at the call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpsh
from jaxpsh import core, penalties
from jaxpsh.core.own_penalties import as_it_is_now
from jaxpsh.runtime import cache
from tests.judge import fit

DATA = jaxpsh.simulate.three_centers(200)
STATE = {"factor": 1.0}


class Scaled(penalties.Penalty):
    """The LASSO at `factor` times λ."""

    def value(self, size, lam):
        return STATE["factor"] * lam * size


def helper(factor):
    table = np.array([factor, 0.0])
    return jax.jit(lambda x: jnp.sum(x * table))


@pytest.mark.parametrize("edit", ["global", "attribute", "method", "array", "helper"])
def test_every_kind_of_edit_reaches_a_jitted_function(edit, monkeypatch):
    class Own(Scaled):
        factor, table, scale = 1.0, np.ones(3), staticmethod(helper(1.0))

        def value(self, size, lam):
            return self.scale(super().value(size, lam) * jnp.prod(self.factor * self.table))

    slope = jax.jit(lambda penalty: penalty.slope(0.5, 1.0))
    before = as_it_is_now(Own())
    assert slope(before) == 1
    assert type(as_it_is_now(Own())) is type(as_it_is_now(before)) is type(before)
    if edit == "global":
        monkeypatch.setitem(STATE, "factor", 8.0)
    elif edit == "attribute":
        Own.factor = 2.0
    elif edit == "method":
        Own.value = lambda self, size, lam: 8 * lam * size
    elif edit == "array":
        Own.table[1] = 8
    else:
        Own.scale = staticmethod(helper(8.0))
    assert slope(as_it_is_now(Own())) == 8


def test_no_two_classes_of_penalty_are_taken_for_the_same():
    kinds = [penalties.Lasso, penalties.Ridge, Scaled, penalties.MCP, penalties.SCAD]
    trees = [jax.tree.structure(kind()) for kind in kinds]
    assert [trees.count(tree) for tree in trees] == [1] * 5


def test_a_fit_compiles_again_only_after_an_edit(monkeypatch):
    built, remembered = [], cache.remembered
    monkeypatch.setattr(cache, "remembered", lambda *given: built.append(1) or remembered(*given))
    for factor, compiles in ((1.0, True), (3.0, True), (3.0, False), (1.0, False)):
        expected = fit(DATA, penalty="lasso", lambdas=0.02 * factor).coef
        monkeypatch.setitem(STATE, "factor", factor)
        built.clear()
        found = fit(DATA, penalty=Scaled(), lambdas=0.02).coef
        np.testing.assert_allclose(found, expected, atol=1e-6)
        assert bool(built) == compiles


def test_core_follows_an_edit(monkeypatch, x64):
    given = np.full(DATA.X.shape[1], 0.1), DATA.X, core.risk_sets(DATA.time, DATA.status)
    first = core.lqa_step(*given, Scaled(), 0.06)
    monkeypatch.setitem(STATE, "factor", 3.0)
    np.testing.assert_allclose(core.lqa_step(*given, Scaled(), 0.02), first, atol=1e-12)


def test_a_penalty_may_read_a_value_that_is_being_traced(monkeypatch):
    inner = jax.jit(lambda penalty: penalty.value(0.5, 4.0))

    def value(factor):
        monkeypatch.setitem(STATE, "factor", factor)
        return inner(as_it_is_now(Scaled()))

    assert [jax.grad(value)(factor) for factor in (1.0, 5.0)] == [2, 2]


def test_a_penalty_that_jax_cannot_trace():
    class Capped(penalties.Penalty):
        def value(self, size, lam):
            return lam * size if size < 1 else lam

    with pytest.raises(TypeError, match=r"Capped\.value.*jnp\.where"):
        fit(DATA, penalty=Capped())


def test_a_time_function_is_read_at_each_fit(monkeypatch):
    arguments = {"penalty": None, "time_effects": {0: lambda t: STATE["factor"] * np.log1p(t)}}
    first = fit(DATA, **arguments).coef[-1]
    monkeypatch.setitem(STATE, "factor", 2.0)
    assert fit(DATA, **arguments).coef[-1] == pytest.approx(first / 2, rel=1e-5)
