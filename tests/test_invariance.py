"""What must not change a fit."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxpsh
from tests import awkward
from tests.dense import MODELS
from tests.judge import fit


def changed(data, **arrays):
    return SimpleNamespace(**vars(data) | arrays)


def assert_same(result, expected, units=1):
    assert result.lambda_ == pytest.approx(expected.lambda_)
    np.testing.assert_allclose(result.path.coef * units, expected.path.coef, atol=1e-6)
    np.testing.assert_allclose(result.path.criterion, expected.path.criterion, atol=1e-4)
    np.testing.assert_allclose(result.se * np.abs(units), expected.se, atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_order_labels_units_and_origin_of_time(model):
    data, rng = awkward.load("heavy_ties"), np.random.default_rng(0)
    assert data.time.min() == 0
    expected, rows = fit(data, model=model), rng.permutation(len(data.time))
    shuffled = SimpleNamespace(**{name: values[rows] for name, values in vars(data).items()})
    assert_same(fit(shuffled, model=model), expected)
    assert_same(
        fit(changed(data, center=np.array(list("qbzamk"))[data.center]), model=model), expected
    )
    assert_same(fit(changed(data, time=data.time + 1000), model=model), expected)
    units = np.array([1e6, -1, 1e-6, 12, 1])
    assert_same(fit(changed(data, X=(data.X + 2000) * units), model=model), expected, units)


def test_a_factors_reference_level():
    data = awkward.load("heavy_ties")
    levels = np.eye(3)[np.digitize(data.X[:, 0], [-0.5, 0.8])]
    designs = [np.column_stack([levels[:, kept], data.X[:, 2:]]) for kept in ([1, 2], [0, 1])]
    one, other = (fit(changed(data, X=X), penalty="lasso", groups=list("aabcd")) for X in designs)
    np.testing.assert_allclose(one.path.criterion, other.path.criterion, atol=1e-5)
    np.testing.assert_allclose(one.path.coef[:, 1], -other.path.coef[:, 0], atol=1e-6)
    assert one.path.coef[-1, 1] != 0


def test_a_linear_predictor_of_700_in_one_center():
    data = awkward.load("heavy_ties")
    expected = fit(data, penalty=None)
    far = data.X.copy()
    far[:, 0] += 700 / expected.coef[0] * ((data.center == 1) * 1 - (data.center == 2))
    result = fit(changed(data, X=far), penalty=None)
    np.testing.assert_allclose([result.coef, result.se], [expected.coef, expected.se], atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_counts_are_repeated_rows(model):
    data = awkward.load("skewed")
    counts = np.random.default_rng(0).integers(0, 4, len(data.time))
    repeated = SimpleNamespace(**{k: np.repeat(v, counts, axis=0) for k, v in vars(data).items()})
    for penalty in ("alasso", "mcp"):
        result = fit(data, model=model, penalty=penalty, counts=counts)
        assert_same(result, fit(repeated, model=model, penalty=penalty))


@pytest.mark.parametrize("model", MODELS)
def test_only_the_ratios_of_sampling_weights_matter(model):
    data = awkward.load("heavy_ties")
    weights = np.random.default_rng(0).integers(0, 5, len(data.time)) / 3
    expected = fit(data, model=model, weights=weights)
    assert_same(fit(data, model=model, weights=1e6 * weights), expected)
    kept = SimpleNamespace(**{name: values[weights > 0] for name, values in vars(data).items()})
    assert_same(fit(kept, model=model, weights=weights[weights > 0]), expected)


def test_counts_are_repeated_rows_in_cross_validation():
    data = awkward.load("heavy_ties")
    counts = np.random.default_rng(0).integers(0, 4, len(data.time))
    repeated = SimpleNamespace(**{k: np.repeat(v, counts, axis=0) for k, v in vars(data).items()})
    arguments = {"penalty": "lasso", "criterion": jaxpsh.CV()}
    assert_same(fit(data, counts=counts, **arguments), fit(repeated, **arguments))
