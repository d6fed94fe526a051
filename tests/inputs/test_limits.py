import numpy as np
import pandas as pd
import pytest

from jaxpsh import DataWarning, InputError, inputs


def centers(count, size, **arguments):
    n = count * size
    center = np.repeat(np.arange(count), size)
    return inputs.read(np.ones(n), np.ones(n), np.arange(n) % 2, center, **arguments)


def test_size_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("JAXPSH_MAX_DESIGN_GB", "1")
    inputs.check_size(10**6, 125)
    with pytest.raises(InputError, match=r"1,000,000 rows and 250 columns needs 2.00 GB.*1.00 GB"):
        inputs.check_size(10**6, 250)
    monkeypatch.setenv("JAXPSH_MAX_DESIGN_GB", "lots")
    with pytest.raises(InputError, match="positive number"):
        inputs.check_size(1, 1)


def test_an_interaction_of_large_factors_is_refused_before_it_is_built():
    code = np.arange(3000)
    frame = pd.DataFrame({"t": 1.0, "s": code % 2, "a": code, "b": code, "c": code})
    with pytest.raises(InputError, match="26,999,999,999 columns"):
        inputs.read(frame, "t", "s", formula="C(a) * C(b) * C(c)")


@pytest.mark.parametrize("model", ["stratified", "highly_stratified", "marginal", "frailty"])
def test_models_need_centers(model):
    inputs.check_centers(centers(50, 25), model)
    with pytest.raises(InputError, match="needs a center"):
        inputs.check_centers(inputs.read([1, 2], [1, 2], [0, 1]), model)
    if model != "stratified":
        with pytest.raises(InputError, match="several centers"):
            inputs.check_centers(centers(1, 25), model)


def test_small_centers():
    with pytest.warns(DataWarning, match="Use model='highly_stratified'"):
        inputs.check_centers(centers(100, 2), "stratified")
    inputs.check_centers(centers(100, 2, counts=np.full(200, 10)), "stratified")
    with pytest.raises(InputError, match="each center has one row"):
        inputs.check_centers(centers(100, 1), "highly_stratified")


@pytest.mark.parametrize("model", ["highly_stratified", "marginal"])
def test_few_centers(data, read, model):
    inputs.check_centers(read(data), "stratified")
    with pytest.warns(DataWarning, match=r"4 centers are too few.*Use model='stratified'"):
        inputs.check_centers(read(data), model)
