from dataclasses import replace

import numpy as np
import pytest

import jaxpsh
from benchmarks import inference
from jaxpsh import InputError
from jaxpsh.inference import delta_method
from jaxpsh.results.fit import record_of
from tests.results import made
from tests.results.cases import CASES, case, rows
from tests.results.made import changed

TIMES = np.array([1.0, 0.3, 2.0])


def dense_interval(c, x, stratum):
    """Differentiate log Λ(TIMES | x) by each case weight, through β and G, by complex steps."""
    dense, beta = c.dense, c.fit.coef
    z = np.r_[x, x[:1]][: len(beta)]
    counted = (dense.stratum[dense.events] == stratum) & (dense.t <= TIMES[:, None])

    def log_hazard(w, beta):
        total = (dense._risk(w) * np.exp((dense.F * beta) @ (dense.Z - z).T)) @ w
        return np.log(counted @ (w[dense.events] / total))

    moves = 1e-30j * dense.influence(beta)[dense.kept] @ np.linalg.inv(dense.information(beta))
    steps = 1e-30j * np.eye(len(moves))
    slopes = [log_hazard(dense.weights + s, beta + m) for s, m in zip(steps, moves, strict=True)]
    se = np.linalg.norm(c.by_unit(np.imag(slopes) / 1e-30), axis=0)
    logs = log_hazard(dense.weights, beta) + np.outer([0, -1, 1], 1.6448536269514722 * se)
    return -np.expm1(-np.exp(logs))


@pytest.mark.parametrize("name", [name for name in CASES if name != "highly_stratified"])
def test_against_the_dense_definition(name, tmp_path):
    c = case(name)
    X, center = c.arrays[0][:2], np.array([1, 0])
    strata = center * (c.fit.model == "stratified")
    expected = np.stack([dense_interval(c, *row) for row in zip(X, strata, strict=True)], axis=1)
    for times in (None, TIMES):
        c.fit.with_intervals(*c.arrays, times=times, **c.again).save(tmp_path / "fit")
        found = jaxpsh.load(tmp_path / "fit").predict_interval(X, TIMES, center, level=0.9)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)
        np.testing.assert_array_equal(found.estimate, c.fit.predict_cif(X, TIMES, center))


def test_no_selected_column_leaves_the_error_of_the_baseline():
    X, time, status = rows().arrays[:3]
    status = np.where(status == 0, 2, status)
    fit = jaxpsh.fit(X, time, status, lambdas=10, censored=None).with_intervals(X, time, status)
    first = time[status == 1].min()
    share = np.mean((status == 1) & (time == first))  # the first jump, which is binomial
    reach = 1.959963984540054 * np.sqrt((1 - share) / (share * len(X)))
    _, lower, upper = fit.predict_interval(X[:1], [first, 0])
    np.testing.assert_allclose(
        [lower[0, 0], upper[0, 0]], -np.expm1(-share * np.exp([-reach, reach]))
    )
    assert lower[0, 1] == 0
    assert np.isnan(upper[0, 1])


def test_what_is_missing_is_named(monkeypatch):
    c = case("pooled")
    X = c.arrays[0]
    with pytest.raises(InputError, match=r"fit = fit.with_intervals\(data\)"):
        c.fit.predict_interval(X, [1])
    with pytest.raises(InputError, match=r"no interval at 0.5: .* the times 1.0"):
        c.fit.with_intervals(*c.arrays, times=1, **c.again).predict_interval(X, [0.5, 1])
    with pytest.raises(InputError, match="highly stratified model has no baseline"):
        made.highly_stratified().with_intervals(*c.arrays)
    monkeypatch.setattr(delta_method, "MOST_ROW_PASSES", 1000)
    with pytest.raises(InputError, match="Pass times= with only"):
        c.fit.with_intervals(*c.arrays, **c.again)
    monkeypatch.setattr(delta_method, "MOST_PAIRS", 10)
    c = case("the_rest")
    with pytest.raises(InputError, match="With time_effects"):
        c.fit.with_intervals(*c.arrays, **c.again)


def test_parts_that_disagree_are_not_saved(tmp_path):
    c = case("the_rest")
    fit = c.fit.with_intervals(*c.arrays, **c.again)
    parts = record_of(fit).baseline_variance
    for change in (
        {"mean": parts.mean[1:]},
        {"cross": parts.cross * np.nan},
        {"variance": -parts.variance},
        {"pairs": parts.pairs[1:]},
        {"pairs": None},
    ):
        with pytest.raises(InputError, match="cannot be saved"):
            changed(fit, baseline_variance=replace(parts, **change)).save(tmp_path / "fit")


@pytest.mark.parametrize("times", [None, [1.0]])
def test_plot_cif_draws_the_intervals(times):
    figure = pytest.importorskip("matplotlib.figure")
    c = case("pooled")
    fit, x = c.fit.with_intervals(*c.arrays, times=times, **c.again), c.arrays[0][:1]
    (band,) = fit.plot_cif(x, level=0.8, ax=figure.Figure().subplots()).collections
    heights = band.get_paths()[0].vertices[:, 1]
    for bound in fit.predict_interval(x, [1.0], level=0.8)[1:]:
        assert np.isclose(heights, bound[0, 0]).any()


@pytest.mark.parametrize("model", ["stratified", "marginal"])
def test_coverage(model):
    # Sixty data sets can only show a gross fault; benchmarks.inference has the full size.
    assert inference.coverage(model, None, repeats=60, rows=250).mean() > 0.88
