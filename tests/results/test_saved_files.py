"""Files written by released versions keep opening. They are never written again."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxpsh

FOLDER = Path(__file__).parents[1] / "data" / "saved"
FILES = sorted(FOLDER.glob("*.jaxpsh"))


def numbers(saved):
    """What the version that wrote a file gave for it, kept beside it as JSON."""
    fit, cause = saved, {}
    if not isinstance(saved, jaxpsh.Fit):
        fit, cause = saved["relapse"], {"cause": "relapse"}
    rows, times = jaxpsh.datasets.bone_marrow().iloc[[0, 50, 130]], [180, 365]
    found = {"coef": fit.coef, "cov": fit.cov, "incidence": saved.predict_cif(rows, times, **cause)}
    found |= {name: getattr(fit.path, name) for name in ("lambdas", "criterion", "df")}
    if fit.model == "stratified" and not cause:
        found["upper"] = fit.predict_interval(rows, times).upper
    if "imputations" in repr(fit):
        found["fmi"] = fit.summary().fmi.to_numpy()
        found["new center"] = np.array(fit.predict_interval(rows, times, new_center=True))
    if fit.model == "frailty":
        found["frailties"] = fit.frailties.to_numpy()
    found = {name: np.nan_to_num(values, nan=-1).tolist() for name, values in found.items()}
    return {"names": list(fit.names), **found}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_it_opens_whole(path):
    found, expected = numbers(jaxpsh.load(path)), json.loads(path.with_suffix(".json").read_text())
    assert found["names"] == expected.pop("names")
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-10, atol=1e-14, err_msg=name)


def test_a_saved_fit_still_takes_its_rows():
    fit = jaxpsh.load(FOLDER / "1-stratified.jaxpsh")
    again = fit.at(fit.lambda_, jaxpsh.datasets.bone_marrow())
    np.testing.assert_allclose(again.se, fit.se, rtol=1e-8)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("1-*.jaxpsh")), ids=lambda path: path.stem)
def test_a_file_of_format_1_is_saved_again_in_the_newest_format(path, tmp_path):
    fit = jaxpsh.load(path)
    fit.save(new := tmp_path / "again")
    assert (path.read_bytes()[8], new.read_bytes()[8]) == (1, 3)
    assert numbers(jaxpsh.load(new)) == numbers(fit)
    assert repr(jaxpsh.load(new)).startswith("Fine-Gray regression")


def test_effects_need_no_ranges_from_a_file_of_format_1(ax):
    fit, data = jaxpsh.load(FOLDER / "1-stratified.jaxpsh"), jaxpsh.datasets.bone_marrow()
    curve = fit.effect("donor_age", reference=30)
    assert (curve.index[0], curve.index[-1]) == (data.donor_age.min(), data.donor_age.max())
    row = data.iloc[[0] * 101].assign(donor_age=curve.index)
    change = fit.linear_predictor(row) - fit.linear_predictor(row.assign(donor_age=30))
    np.testing.assert_allclose(curve.hazard_ratio, np.exp(change))
    with pytest.raises(jaxpsh.InputError, match=r"does not hold the range of 'fab'. Pass values="):
        fit.effect("fab")
    assert fit.effect("fab", [0, 1]).hazard_ratio[1] == pytest.approx(np.exp(fit.coef[2]))
    names = [tick.get_text().strip() for tick in fit.plot_forest(ax).get_yticklabels()]
    assert names == ["disease", "ALL", "AML low", "AML high", "fab", "male", "donor_age"]


def test_a_file_of_an_older_format_says_how_to_get_a_new_centers_baseline():
    fit, data = jaxpsh.load(FOLDER / "1-stratified.jaxpsh"), jaxpsh.datasets.bone_marrow()
    with pytest.raises(jaxpsh.InputError, match=r"fit = fit.at\(fit.lambda_, data\)"):
        fit.predict_cif(data[:1], 365, new_center=True)
    assert 0 < fit.at(fit.lambda_, data).predict_cif(data[:1], 365, new_center=True) < 1
