"""Files written by released versions keep opening. They are never written again."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxpsh

FILES = sorted((Path(__file__).parents[1] / "data" / "saved").glob("*.jaxpsh"))


def numbers(fit):
    """What the version that wrote a file gave for it, kept beside it as JSON."""
    rows, times = jaxpsh.datasets.bone_marrow().iloc[[0, 50, 130]], [180, 365]
    found = {"coef": fit.coef, "cov": fit.cov, "incidence": fit.predict_cif(rows, times)}
    found |= {name: getattr(fit.path, name) for name in ("lambdas", "criterion", "df")}
    if fit.model == "stratified":
        found["upper"] = fit.predict_interval(rows, times).upper
    if fit.model == "frailty":
        found["frailties"] = fit.frailties.to_numpy()
    return {name: np.nan_to_num(values, nan=-1).tolist() for name, values in found.items()}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_it_opens_whole(path):
    fit, expected = jaxpsh.load(path), json.loads(path.with_suffix(".json").read_text())
    assert list(fit.names) == expected.pop("names")
    found = numbers(fit)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-10, atol=1e-14, err_msg=name)


def test_a_saved_fit_still_takes_its_rows():
    fit = jaxpsh.load(next(path for path in FILES if path.stem == "1-stratified"))
    again = fit.at(fit.lambda_, jaxpsh.datasets.bone_marrow())
    np.testing.assert_allclose(again.se, fit.se, rtol=1e-8)
