"""Imputation, validation, recalibration and reports, crossed with the features of a fit.

Weights, entry, `id`, an offset and a sparse X are given in forms that must change no answer. Time
effects and frailty must give finite answers. Any other pair is refused by the name listed here.
"""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxpsh
from jaxpsh import fitting
from jaxpsh.validation import training

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsh.DataWarning")

HORIZON, COLUMNS, ROLES = 0.4, ["x0", "x1", "x2"], ("time", "status", "site")
NEUTRAL = {
    "weights": {"weights": "two"},
    "entry": {"entry": "start"},
    "id": {"entry": "start", "id": "patient"},
    "offset": {"offset": "two"},
    "sparse": {},
}
OTHERS = {"time effect": {"time_effects": {"x1": "log1p"}}, "frailty": {"model": "frailty"}}
REFUSED = {
    ("imputation", "sparse"): "A sparse matrix cannot be imputed",
    ("imputed validation", "sparse"): "A sparse matrix cannot be imputed",
    ("recalibration", "time effect"): "does not take time_effects",
}


@pytest.fixture(autouse=True)
def few_tables(monkeypatch):
    monkeypatch.setattr(fitting, "TABLES", 2)
    monkeypatch.setattr(training, "TABLES", 2)


def patients(feature, holes):
    sample = jaxpsh.simulate.positive_stable(4, 40, seed=2)
    data = pd.DataFrame(sample.X[:, [0, 3, 6]], columns=COLUMNS)
    data = data.assign(time=sample.time, status=sample.status, site=sample.center, two=2.0)
    data = data.assign(
        start=0.0, patient=data.index, x0=data.x0.mask(holes & (data.index % 5 == 1))
    )
    if feature == "entry":  # some enter late, but before anything has happened
        data.loc[::2, "start"] = data.time.min() / 2
    if feature == "id" and not holes:  # which could not be filled in for a patient's several rows
        first = data[::5].assign(time=data.time / 2, status=0)
        data.loc[::5, "start"] = first.time
        data = pd.concat([data, first], ignore_index=True)
    return data


def answers(study, feature):
    data = patients(feature, holes="imput" in study)
    arguments = {"penalty": "lasso", "lambdas": [0.1, 0.02]} | (NEUTRAL | OTHERS).get(feature, {})
    if feature == "sparse":
        rows = sparse.csr_array(data[COLUMNS].to_numpy()), *(data[name] for name in ROLES)
    else:
        rows, arguments["formula"] = (data, *ROLES), " + ".join(COLUMNS)
    arguments["missing"] = "impute" if "imput" in study else "raise"
    if study in ("splits", "bootstrap", "centers", "imputed validation"):
        scheme = {"scheme": study.replace("imputed validation", "splits"), "splits": 2}
        found = jaxpsh.validate(*rows, **scheme, horizon=HORIZON, **arguments)
        return [found.coef, found.measures[["c_index", "auc"]]]
    fit = jaxpsh.fit(*rows, **arguments)
    again, new = rows if feature == "sparse" else rows[:1], (data[-3:], HORIZON)
    if feature == "sparse":
        new = rows[0][-3:], HORIZON, data.site[-3:]
    elif feature == "id":
        new = data[157:160], HORIZON
    if study == "report":
        return [fit.report(*again).table[:2]]
    if study == "recalibration":
        return fit.recalibrate(*again, slope=True).predict_interval(*new)
    return [fit.debias(*again).se, *fit.with_intervals(*again).predict_interval(*new)]


plain = functools.cache(functools.partial(answers, feature=None))


@pytest.mark.parametrize(
    "study",
    [
        "imputation",
        "imputed validation",
        "splits",
        "bootstrap",
        "centers",
        "recalibration",
        "report",
    ],
)
@pytest.mark.parametrize("feature", NEUTRAL | OTHERS)
def test_each_pair_works_or_is_refused_by_name(study, feature):
    if reason := REFUSED.get((study, feature)):
        with pytest.raises(jaxpsh.InputError, match=reason):
            answers(study, feature)
        return
    for found, expected in zip(answers(study, feature), plain(study), strict=True):
        assert np.isfinite(np.asarray(found, float)).all()
        if feature in NEUTRAL:
            assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
