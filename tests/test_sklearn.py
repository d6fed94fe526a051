import importlib
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxpsh
from jaxpsh import InputError, metrics
from jaxpsh.sklearn import FineGray
from tests import reference


@pytest.fixture(scope="module")
def data():
    data = reference.load("ties")
    data.y = np.c_[data.time, data.status]
    return data


@pytest.fixture(scope="module")
def model(data):
    return FineGray(penalty=None).fit(data.X, data.y, center=data.center)


def test_it_gives_rs_answers(data, model):
    assert model.coef_ == pytest.approx(data.answers["stratified"]["coef"], abs=1e-6)
    assert model.n_features_in_ == 6
    pooled = FineGray(penalty=None).fit(data.X, data.y)
    assert pooled.score(data.X, data.y) == pytest.approx(data.answers["c_index"])
    cif = data.answers["cif"]
    found = pooled.predict_cif(data.X[:3], cif["times"])
    assert found == pytest.approx(np.array(cif["first_three_rows"]), abs=1e-6)


def test_it_clones_and_pickles(data, model):
    with pytest.raises(NotFittedError):
        clone(model).predict(data.X)
    assert clone(FineGray(penalty=jaxpsh.penalties.MCP(gamma=3))).penalty.gamma == 3
    again = pickle.loads(pickle.dumps(model))
    np.testing.assert_equal(again.predict(data.X), model.predict(data.X))


def test_a_search_over_a_pipeline_routes_centers(data):
    even, odd = np.arange(0, 300, 2), np.arange(1, 300, 2)
    pipeline = make_pipeline(StandardScaler(), FineGray(penalty="lasso"))
    grid = {"finegray__lambdas": [5.0, 0.02]}
    search = GridSearchCV(pipeline, grid, cv=[(even, odd)], refit=False, error_score="raise")
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(data.X, data.y, center=data.center)

    def part(rows):
        return data.time[rows], data.status[rows], data.center[rows]

    fit = jaxpsh.fit(data.X[even], *part(even), penalty="lasso", lambdas=0.02)
    expected = metrics.c_index(data.X[odd] @ fit.coef, *part(odd))
    assert search.cv_results_["mean_test_score"] == pytest.approx([0.5, expected])


def test_a_center_that_was_not_routed_is_an_error(data, model):
    with pytest.raises(InputError, match="enable_metadata_routing"):
        model.score(data.X, data.y)


def test_frames_and_named_columns(data, model):
    X = data.frame[[*data.answers["columns"], "center"]]
    y = pd.DataFrame({"how": np.array(["alive", "a", "b", "c"])[data.status], "time": data.time})
    named = FineGray(penalty=None, cause="a", censored="alive").fit(X, y, center="center")
    assert named.coef_ == pytest.approx(model.coef_)
    assert list(named.feature_names_in_) == list(X)
    expected = model.score(data.X, data.y, data.center)
    assert named.score(X, y) == named.score(X, y.to_records(index=False)) == expected


def test_y_needs_two_columns(data):
    with pytest.raises(InputError, match=r"two columns.*\(300,\)"):
        FineGray().fit(data.X, data.time)


def test_a_missing_scikit_learn_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "jaxpsh.sklearn")
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        importlib.import_module("jaxpsh.sklearn")
