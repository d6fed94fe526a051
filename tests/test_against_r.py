"""`fit` against cmprsk, crrSC, fastcmprsk and survival."""

import numpy as np
import pytest

import jaxpsh
from tests.reference import MODELS, NAMES, load

pytestmark = pytest.mark.filterwarnings("ignore:.*centers:jaxpsh.DataWarning")


def assert_matches(fit, answer):
    assert fit.converged
    for key, expected in answer.items():
        np.testing.assert_allclose(getattr(fit, key), expected, rtol=0, atol=1e-6, err_msg=key)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", NAMES)
def test_models(name, model):
    data = load(name)
    fit = jaxpsh.fit(data.X, data.time, data.status, data.center, model=model, penalty=None)
    assert_matches(fit, data.answers[model])


# In `ties`, one event of this cause has x3.
@pytest.mark.filterwarnings("ignore:Few events inform 'x3':jaxpsh.DataWarning")
@pytest.mark.parametrize("name", NAMES)
def test_another_cause(name):
    data = load(name)
    fit = jaxpsh.fit(data.X, data.time, data.status, cause=2, penalty=None)
    assert_matches(fit, data.answers["pooled_cause_2"])


@pytest.mark.parametrize("name", ["bmt", "gvhd", "smooth"])
def test_lasso_path(name):
    data = load(name)
    answer = data.answers["lasso"]
    fit = jaxpsh.fit(data.X, data.time, data.status, penalty="lasso", lambdas=answer["lambdas"])
    np.testing.assert_allclose(fit.path.coef, answer["coef"], rtol=0, atol=1e-5)
    np.testing.assert_array_equal(fit.path.coef == 0, np.array(answer["coef"]) == 0)


@pytest.mark.parametrize("name", NAMES)
def test_censoring_groups(name):
    data = load(name)
    parity = np.unique(data.center, return_inverse=True)[1] % 2
    censoring = jaxpsh.KaplanMeier(by=parity)
    fit = jaxpsh.fit(data.X, data.time, data.status, penalty=None, censoring=censoring)
    answer = dict(data.answers["censoring_groups"])
    # crr lets a group's censoring curve act only on that group's events, and so drops part of
    # the derivative: tests/test_dense.py shows it. test_extensions.py holds ours to the whole.
    np.testing.assert_allclose(fit.se, answer.pop("se"), rtol=1e-3)
    assert_matches(fit, answer)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore:With so few events")
def test_time_effect(name):
    data = load(name)
    time = data.time + (name == "ties")  # R was given this set one day later
    fit = jaxpsh.fit(data.X, time, data.status, penalty=None, time_effects={0: "log1p"})
    assert_matches(fit, data.answers["first_column_times_log1p_time"])


def test_counts():
    data = load("ties")
    fit = jaxpsh.fit(data.X, data.time, data.status, penalty=None, counts=data.frame["weight"])
    assert_matches(fit, data.answers["frequency_weights"])


def test_delayed_entry():
    data = load("smooth")
    fit = jaxpsh.fit(data.X, data.time, data.status, penalty=None, entry=data.frame["entry"])
    assert_matches(fit, data.answers["delayed_entry"])
