"""A sparse matrix gives the answers of its dense form, in memory that could not hold that."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import cross_val_score

import jaxpsh
from jaxpsh import CV, DataWarning, Grid, InputError
from jaxpsh.estimation import path
from jaxpsh.inputs.tables import sparse as reading
from jaxpsh.simulate import outcomes
from jaxpsh.sklearn import FineGray
from tests.dense import Dense
from tests.judge import worst_violation

N, D = 250, 600
LIMIT = "0.001"  # GB: the dense matrix takes 0.0012
LAMBDAS = [0.3, 0.15, 0.11]
RNG = np.random.default_rng(3)
X = 1.0 * (RNG.random((N, D)) < np.r_[[0.4] * 4, np.geomspace(0.3, 0.03, D - 4)])
X[:, 4] = RNG.normal(60, 10, N)
X[:, 5] *= RNG.lognormal(size=N)
ETA = X[:, :5] @ [2, -2, 1.8, 0, 0.09] - 6.5
TIME, STATUS = outcomes.censor(RNG, outcomes.unit_exponential(RNG, ETA, None), 5, 0 * ETA)
CENTER, CSR = np.arange(N) % 5, sparse.csr_array(X)


@contextmanager
def no_room_for_dense():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPSH_MAX_DESIGN_GB", LIMIT)
        yield


def both(call, matrix=CSR):
    """`call` of a sparse matrix or frame, and of its dense form. They must warn alike."""
    if isinstance(matrix, pd.DataFrame):
        dense = pd.DataFrame({name: np.asarray(column) for name, column in matrix.items()})
    else:
        dense = matrix.toarray()
    with no_room_for_dense(), warnings.catch_warnings(record=True, action="always") as said:
        found = call(matrix)
    with warnings.catch_warnings(record=True, action="always") as said_of_dense:
        expected = call(dense)
    assert [str(w.message) for w in said] == [str(w.message) for w in said_of_dense]
    return found, expected


def fit(X, center=None, **arguments):
    arguments = {"penalty": "lasso", "lambdas": LAMBDAS, "criterion": "bic"} | arguments
    return jaxpsh.fit(X, TIME, STATUS, center, **arguments)


def same_fit(matrix=CSR, atol=1e-8, **arguments):
    found, expected = both(lambda X: fit(X, **arguments), matrix)
    assert len(expected.selected) >= 2
    assert found.selected == expected.selected
    assert_allclose(found.path.lambdas, expected.path.lambdas)
    assert_allclose(found.path.coef, expected.path.coef, atol=atol)
    assert_allclose(found.path.criterion, expected.path.criterion, rtol=atol)
    assert_allclose(found.se, expected.se, atol=atol)
    if found.model != "highly_stratified":
        pd.testing.assert_frame_equal(found.baseline(), expected.baseline(), rtol=100 * atol)
    return found


def same_tables(call, matrix=CSR):
    found, expected = map(pd.DataFrame, both(call, matrix))
    assert expected.size
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


@pytest.fixture(scope="module")
def model():
    return fit(CSR, CENTER)


def test_the_limit_is_too_low_for_the_dense_matrix():
    with no_room_for_dense(), pytest.raises(InputError, match="250 rows and 600 columns"):
        fit(X)


def test_the_path_is_stationary_by_the_definition():
    groups = np.arange(D) // 3
    result = fit(CSR, groups=groups)
    assert worst_violation(result, Dense(X, TIME, STATUS), "lasso", groups) < 1e-6


FITS = {
    "automatic grid": {"lambdas": Grid(6, 0.3)},
    "mcp": {"penalty": "mcp"},
    "scad": {"penalty": "scad"},
    "elastic net": {"penalty": "elastic_net", "lambdas": [0.4, 0.25]},
    "adaptive": {"penalty": "alasso", "lambdas": Grid(5, 0.1)},
    "stratified": {"center": CENTER},
    "highly stratified": {"center": np.arange(N) // 5, "model": "highly_stratified"},
    "marginal": {"center": np.arange(N) // 5, "model": "marginal"},
    "groups": {"groups": np.arange(D) % 300, "lambdas": [0.2, 0.1]},
    "own scale": {"standardize": False, "lambdas": [0.1, 0.05]},
    "kept in": {"penalty_weights": {"x3": 0, "x400": 0}},
    "weights": {"weights": RNG.integers(0, 4, N), "offset": RNG.normal(0, 0.1, N)},
    "corrected": {"variance": "corrected"},
    "cross-validated": {"criterion": CV(3)},
    "time effect": {"time_effects": {"x0": "log1p"}, "penalty_weights": {"x0:log1p(t)": 0}},
}


@pytest.mark.parametrize("case", FITS)
def test_fits(case):
    same_fit(**FITS[case])


@pytest.mark.parametrize("case", ["mcp", "stratified", "groups", "time effect"])
def test_a_matrix_too_large_to_copy_into_column_order(case, monkeypatch):
    monkeypatch.setattr(reading, "_MOST_COPIED", 0)
    same_fit(**FITS[case])


def test_columns_that_were_just_taken_cost_no_second_pass(monkeypatch):
    monkeypatch.setattr(reading, "_MOST_COPIED", 0)
    matrix = reading.read_sparse(CSR)
    assert_allclose(matrix[:, [7, 4, 300]], X[:, [7, 4, 300]])
    matrix.for_columns = 0 * CSR
    assert_allclose(matrix[:, [300, 4, 4]], X[:, [300, 4, 4]])
    assert_allclose(matrix[np.array([9, 2]), 4], X[[9, 2], 4])
    assert not matrix[:, [4, 5]].any()


@pytest.mark.parametrize("penalty", [None, "ridge"])
def test_a_fit_of_every_column(penalty):
    narrow = penalty is None
    given = CSR[:, : 8 if narrow else 264]
    arguments = {"penalty": penalty, "lambdas": None if narrow else [1]}
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        found, expected = (fit(X, **arguments) for X in (given, given.toarray()))
    assert_allclose(found.coef, expected.coef, atol=1e-9)
    assert_allclose(found.se, expected.se, atol=1e-9)


def test_frailty():
    same_fit(CSR[:, :8], center=np.arange(N) // 10, model="frailty")


def test_rows_of_a_patient():
    def split(X):
        first = TIME[:125] / 2
        return jaxpsh.fit(
            X, np.r_[first, TIME[:125]], np.r_[0 * STATUS[:125], STATUS[:125]],
            entry=np.r_[0 * first, first], id=np.arange(N) % 125, penalty="lasso", lambdas=0.15,
        )  # fmt: skip

    twice = np.r_[X[:125], X[:125]]
    twice[125, 1] = 1 - twice[0, 1]
    found, expected = both(split, sparse.csr_array(twice))
    assert_allclose(found.coef, expected.coef, atol=1e-8)
    assert_allclose(found.se, expected.se, atol=1e-8)
    with pytest.raises(InputError, match=r"^'x1' changes during"):
        found.predict_cif(CSR, 1)


def untidy(form, dtype):
    """Each entry twice, in falling order, and with stored zeros."""
    tidy = form(0.5 * X.max(axis=0) < X, dtype=dtype)
    cuts = np.split(tidy.indices, tidy.indptr[1:-1])
    indices = np.concatenate([np.r_[own[::-1], own, 7] for own in cuts])
    data = np.concatenate([np.r_[np.ones(2 * len(own)), 0] for own in cuts]).astype(dtype)
    return form((data, indices, 2 * tidy.indptr + np.arange(len(cuts) + 1)), shape=X.shape)


@pytest.mark.parametrize(
    ("form", "dtype"),
    [(sparse.csr_matrix, bool), (sparse.csc_array, np.int8), (sparse.csc_matrix, np.float64)],
)
def test_an_untidy_matrix_is_read_and_left_as_it_is(form, dtype):
    matrix, copy = untidy(form, dtype), untidy(form, dtype)
    same_fit(matrix)
    for part in ("data", "indices", "indptr"):
        assert np.array_equal(getattr(matrix, part), getattr(copy, part))


@pytest.mark.parametrize("form", ["coo", "lil", "dok", "bsr"])
def test_other_formats(form, model):
    with no_room_for_dense():
        assert_allclose(model.linear_predictor(CSR.asformat(form)), X @ model.coef)


@pytest.mark.parametrize("most_copied", [0, np.inf])
def test_odd_columns(most_copied, monkeypatch):
    monkeypatch.setattr(reading, "_MOST_COPIED", most_copied)
    odd = X.copy()
    odd[:, 4] += 1e12  # far from 0, and with an effect
    odd[:, 10:20], odd[:, 20], odd[:, 21] = 0, 0.1, CENTER == 2
    odd[:, 22], odd[:, 23], odd[:, 31] = 0.3 * CENTER, 1e-200 * X[:, 23], 2 * X[:, 30]
    groups = np.r_[np.arange(18), [18] * 6, [24] * 6, 30, 30, 32 + np.arange(D - 32)]
    arguments = {"center": CENTER, "groups": groups, "lambdas": Grid(5, 0.3)}
    found, expected = both(lambda X: fit(X, **arguments), sparse.csr_array(odd))
    assert "x4" in found.selected
    assert_allclose(found.path.coef, expected.path.coef, atol=1e-8)
    assert_allclose(found.se, expected.se, atol=1e-8)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_values_that_are_refused(value):
    bad = X.copy()
    bad[[3, 9], 77] = value
    with pytest.raises(InputError, match="'x77'") as expected:
        fit(bad)
    with no_room_for_dense(), pytest.raises(InputError) as found:
        fit(sparse.csr_array(bad))
    assert str(found.value) == str(expected.value)
    if np.isnan(value):
        same_fit(sparse.csc_array(bad), missing="drop")


def test_many_columns_without_events_give_one_short_warning():
    rare = X.copy()
    rare[STATUS == 1, 20:] = 0
    rare[np.argmax(STATUS != 1), 20:] = 1
    with pytest.warns(DataWarning, match=r"No event has 'x\d+' = 1.*or \d+ more") as caught:
        fit(sparse.csr_array(rare), lambdas=0.05, variance="model")
    assert len(caught) == 1
    assert len(str(caught[0].message)) < 400


ROWS = TIME, STATUS, CENTER
METHODS = {
    "predict_cif": lambda m, X: m.predict_cif(X, [0.2, 0.5], CENTER),
    "one row": lambda m, X: m.predict_cif(X[[7]], 0.5, 2),
    "risk_index": lambda m, X: m.risk_index(X, X[:1]),
    "debias": lambda m, X: m.debias(X, *ROWS, terms=["x0", "x300"]),
    "refit": lambda m, X: m.refit(X, *ROWS).summary(),
    "at": lambda m, X: m.at(LAMBDAS[-1], X, *ROWS).summary(),
    "diagnose": lambda m, X: m.diagnose(X, *ROWS).proportionality,
    "intervals": lambda m, X: m.with_intervals(X, *ROWS, times=0.5).predict_interval(X, 0.5, 1)[1],
    "profiles": lambda m, X: m.profile_centers(X, *ROWS, horizon=0.5).table,
    "by a column": lambda m, X: m.adjusted_incidence(X, *ROWS, by="x0", times=0.5).table,
    "by center": lambda m, X: m.adjusted_incidence(X, *ROWS, by="center", times=0.5).table,
    "plot_cif": lambda m, X: m.plot_cif(X[:2], 1).lines[1].get_ydata(),
}


@pytest.mark.parametrize("method", METHODS)
def test_methods_that_take_rows(method, model):
    same_tables(lambda X: METHODS[method](model, X))


def test_prediction_with_a_time_effect():
    varying = fit(CSR, **FITS["time effect"])
    same_tables(lambda X: varying.predict_cif(X, [0.2, 0.5]), CSR.tocsc())


def test_one_row_of_a_sparse_array(model):
    row = sparse.coo_array(X[3])
    assert_allclose(model.linear_predictor(row), [X[3] @ model.coef])


def test_a_saved_model_predicts(model, tmp_path):
    model.save(tmp_path / "model")
    found = jaxpsh.load(tmp_path / "model").predict_cif(CSR, 0.5, CENTER)
    assert_allclose(found, model.predict_cif(X, 0.5, CENTER))
    with pytest.raises(InputError, match="X has 599 columns, but the model has 600"):
        model.linear_predictor(CSR[:, 1:])


def test_validate():
    arguments = {"penalty": "lasso", "lambdas": LAMBDAS, "splits": 2, "horizon": 0.5}
    same_tables(lambda X: jaxpsh.validate(X, TIME, STATUS, **arguments).summary())


def test_scikit_learn():
    estimator, y = FineGray(penalty="lasso", lambdas=0.15), {"time": TIME, "status": STATUS}
    same_tables(lambda X: cross_val_score(estimator, X, pd.DataFrame(y), cv=4))


@pytest.fixture(scope="module")
def frame():
    codes = {f"c{j}": pd.arrays.SparseArray(X[:, j] > 0) for j in range(D) if j != 4}
    stage = np.array(["I", "II", "III"])[np.arange(N) % 3]
    return pd.DataFrame({"age": X[:, 4], "stage": stage} | codes)


@pytest.mark.parametrize("formula", [None, ". + c0:age + c1:stage + log(age)"])
def test_a_frame_with_sparse_columns(formula, frame):
    forced = None if formula is None else {"c0:age": 0, "c1:stage": 0}
    found = same_fit(frame, formula=formula, penalty_weights=forced)
    same_tables(lambda rows: found.predict_cif(rows, 0.5), frame)
    with no_room_for_dense():
        fewer = found.predict_cif(frame.drop(columns="c599"), 0.5)
    assert_allclose(fewer, found.predict_cif(frame, 0.5))


def test_the_memory_limit_counts_what_is_allocated(monkeypatch):
    monkeypatch.setenv("JAXPSH_MAX_DESIGN_GB", str(11 * CSR.nnz / 1e9))
    with pytest.raises(InputError, match=f"{CSR.nnz:,} stored values"):
        fit(CSR)
    monkeypatch.setenv("JAXPSH_MAX_DESIGN_GB", LIMIT)
    with pytest.raises(InputError, match="room for 1,024 of them in 250 rows"):
        fit(CSR, penalty="ridge")


def test_a_large_model_ends_the_automatic_grid(monkeypatch):
    arguments = {
        "lambdas": Grid(20),
        "criterion": "ebic",
        "options": jaxpsh.Options(tolerance=1e-10),
    }
    whole = fit(X, **arguments)
    monkeypatch.setattr(path, "_CHEAP_BYTES", 0)
    short = fit(CSR, **arguments)
    count = len(short.path.lambdas)
    assert whole.path.df[count] > 2 * len(short.selected) + 16
    assert_allclose(short.path.coef, whole.path.coef[:count], atol=1e-8)
    assert short.selected == whole.selected


def test_cause_specific_hazards():
    def incidence(X):
        fits = jaxpsh.cause_specific(X, TIME, STATUS, penalty="lasso", lambdas=0.15)
        return fits.predict_cif(X, [0.2, 0.5], cause=1)

    same_tables(incidence)
