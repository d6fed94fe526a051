"""The same patients in two forms must give the same fit, and the same answer from each method.

The plain form is a dense matrix with a row for each patient, and is judged by the definition. The
other has counts, split rows, a sparse matrix, an offset that only moves one coefficient, and a fit
that was saved and loaded. Set JAXPSH_DRAWS to add random combinations of these and other features.
"""

import os
import warnings
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxpsh
from tests.dense import MODELS, Dense
from tests.dense_frailty import DenseFrailty
from tests.judge import worst_violation

TIMES, MOVED = [0.2, 0.5], 0.4  # the offset is MOVED times the first column, which is unpenalized
METHODS = ["at", "refit", "debias", "diagnose", "effect", "profile", "intervals", "adjusted"]


class Kind(NamedTuple):
    model: str
    penalty: str | None = "lasso"
    columns: int = 4
    grouped: bool = False
    cause_specific: bool = False
    corrected: bool = True
    weights: bool = True
    entry: bool = True
    censoring: str | None = None
    time_effect: bool = False
    # Only the second form has these.
    counts: bool = True
    split: bool = True
    sparse: bool = True
    offset: bool = True
    saved: bool = True


def draw_kind(seed):
    rng = np.random.default_rng(seed)
    on = {name: rng.random() < 0.6 for name in Kind._fields[3:]}
    on["cause_specific"], on["time_effect"] = (rng.random(2) < 0.25).tolist()
    on["censoring"] = None if on["cause_specific"] else rng.choice([None, "groups", "cox"])
    model = str(rng.choice([*MODELS, "frailty"]))
    if model == "frailty":
        on |= {"corrected": False, "weights": False, "time_effect": False}
        on["censoring"] = on["censoring"] and "groups"
    # With 16 columns `debias` goes term by term, and with 260 the solver needs a working set.
    columns = int(rng.choice([4, 16] if model == "frailty" else [4, 16, 260]))
    penalties = ["lasso", "elastic_net"] + ["scad", "mcp", None] * (columns < 260)
    penalties += ["alasso"] * (columns == 4 and model != "frailty")
    return Kind(model, rng.choice(penalties), columns, **on)


# Between them, these hold every pair of the features that are on by default, cause-specific hazards
# and frailty, but for the two pairs that are refused.
COVERING = [
    Kind("stratified"),
    Kind("marginal", columns=8, cause_specific=True),
    Kind("frailty", cause_specific=True, corrected=False, weights=False),
]
KINDS = COVERING + [draw_kind(seed) for seed in range(int(os.environ.get("JAXPSH_DRAWS", "0")))]


def draw_patients(rng, kind, n=90):
    center = np.arange(n) % (3 if kind.model == "stratified" else 9)
    X = rng.normal(2, 1, (n, kind.columns)) * (rng.random((n, kind.columns)) < 0.4)
    X[:, 0], X[:, 1] = rng.normal(size=n), rng.random(n) < 0.4
    eta = X[:, :4] @ [0.5, 0.8, -0.5, 0] + np.linspace(-1.2, 1.2, center.max() + 1)[center]
    times = rng.exponential(1 / np.array([np.full(n, 0.3), np.exp(eta), np.full(n, 0.4)]))
    time = np.ceil(100 * times.min(axis=0)) / 100
    return {
        "X": X,
        "time": time,
        "status": times.argmin(axis=0),
        "center": center,
        "entry": np.floor(100 * time * rng.uniform(-1, 0.7, n).clip(0)) / 100 * kind.entry,
        "counts": 1 + kind.counts * (rng.random(n) < 0.3),
        "weights": rng.lognormal(0, 0.4, n),
        "id": np.arange(n),
        "offset": X[:, 0] * MOVED + 3,
        "groups": np.arange(n) % 2,
        "cox": rng.uniform(size=(n, 1)),
    }


def take(rows, index):
    return {name: values[index] for name, values in rows.items()}


def split(rng, rows):
    """Cut about half of the rows in two, often at an event's time, and shuffle."""
    n, cut = len(rows["time"]), rng.permutation(rows["time"])
    cuts = np.flatnonzero((rows["entry"] < cut) & (cut < rows["time"]))
    rows = take(rows, np.r_[np.arange(n), cuts])
    rows["entry"][cuts], rows["time"][n:], rows["status"][n:] = cut[cuts], cut[cuts], 0
    return take(rows, rng.permutation(n + len(cuts)))


def as_arguments(kind, rows, **given):
    """What both `fit` and the methods take: four by position, and the `given` ones by name."""
    given = {"weights": kind.weights, "entry": kind.entry or given["id"]} | given
    named = {name: rows[name] for name, wanted in given.items() if wanted}
    if kind.censoring == "groups":
        named["censoring"] = jaxpsh.KaplanMeier(by=rows["groups"])
    if kind.censoring == "cox":
        named["censoring"] = jaxpsh.Cox(rows["cox"])
    return [rows[name] for name in ("X", "time", "status", "center")], named


def question(kind):
    asked = {"model": kind.model, "penalty": kind.penalty}
    asked["variance"] = "corrected" if kind.corrected else "sandwich"
    if kind.penalty:
        lambdas = [0.1, 0.05, 0.02] if kind.columns < 260 else [0.4, 0.3, 0.2]
        asked |= {"lambdas": lambdas, "penalty_weights": {0: 0}, "criterion": "aic"}
    if kind.grouped:
        asked["groups"] = np.r_[0, 1, 2 + np.arange(kind.columns - 2) // 2]
    if kind.time_effect:
        asked["time_effects"] = {1: "log1p"}
    return asked


def judge(kind, rows, found):
    """The plain fit is stationary by the definition."""
    weights = rows["weights"] / rows["weights"].mean() if kind.weights else None
    definition = {"weights": weights, "entry": rows["entry"]}
    if kind.censoring:
        name = "censoring_by" if kind.censoring == "groups" else "censoring_covariates"
        definition[name] = rows[kind.censoring]
    if kind.time_effect:
        definition["time_effects"] = [(1, np.log1p)]
    outcome = as_arguments(kind, rows, id=False)[0]
    groups = question(kind).get("groups", range(kind.columns))
    factors = np.arange(len(set(groups)) + kind.time_effect) > 0
    if kind.model == "frailty":
        dense = DenseFrailty(*outcome, **definition).given(found.frailties["effect"])
        point = {"coef": found.coef[None], "lambdas": np.array([found.lambda_])}
        found = SimpleNamespace(path=SimpleNamespace(converged=[True], **point))
    else:
        dense = Dense(*outcome, kind.model, **definition)
    assert worst_violation(found, dense, kind.penalty, groups, factors) < 1e-6


def estimates(coef, se, moved):
    return np.r_[coef[0] + moved, coef[1:], se]


def answer(method, found, rows, named, cause_specific=False):
    """What one method says, as arrays that no form of the data should change."""
    moved, d = MOVED * ("offset" in named), rows[0].shape[1]
    match method:
        case "at" | "refit":
            first = [found.path.lambdas[0]] * (method == "at")
            other = getattr(found, method)(*first, *rows, **named)
            return [estimates(other.coef, other.se, moved), other.frailty_variance or 0]
        case "debias":
            table = found.debias(*rows, **named)
            return [estimates(table["coef"].to_numpy(), table["se"], moved), table["term_p"][1:]]
        case "diagnose":
            tables = found.diagnose(*rows, **named)
            return [tables.proportionality, tables.schoenfeld, tables.center_influence]
        case "effect":
            values = TIMES if len(found.names) > d else [0, 1]
            return [found.effect(found.names[1], values, 0)]
        case "profile":
            table = found.profile_centers(*rows, horizon=TIMES[1], **named).table
            # The plain form of a cause-specific fit has lost its competing events.
            lost = ["competing", *["observed_risk", "expected_risk"] * cause_specific]
            return [table.drop(columns=lost).astype(float)]
        case "intervals":
            X = np.random.default_rng(0).random((2, d))
            offset = X[:, 0] * MOVED + 3 if "offset" in named else None
            ready = found.with_intervals(*rows, **named)
            return ready.predict_interval(X, TIMES, [0, 2], offset=offset)
        case "adjusted":
            names = [found.names[1]] + ["center"] * (found.model in ("stratified", "frailty"))
            each = [found.adjusted_incidence(*rows, by=by, times=TIMES, **named) for by in names]
            return [table for result in each for table in (result.table, result.contrasts)]


def reason_to_refuse(kind, method):
    if method not in ("intervals", "adjusted"):
        return None
    reasons = ["cause-specific"] * kind.cause_specific
    return "|".join(reasons + ["baseline"] * (kind.model == "highly_stratified"))


@pytest.fixture(scope="module", params=KINDS, ids=lambda kind: f"{KINDS.index(kind)}-{kind.model}")
def forms(request, tmp_path_factory):
    kind, rng = request.param, np.random.default_rng(KINDS.index(request.param))
    patients = draw_patients(rng, kind)
    whole = take(patients, np.repeat(patients["id"], patients["counts"]))
    if kind.cause_specific:  # which is Fine-Gray's model, once the other causes are censored
        whole["status"] = whole["status"] % 2
    pieces = split(rng, patients) if kind.split else patients
    if kind.sparse:
        pieces["X"] = sparse.csr_array(pieces["X"])
    plain = as_arguments(kind, whole, id=False)
    other = as_arguments(kind, pieces, id=kind.split, counts=kind.counts, offset=kind.offset)
    with warnings.catch_warnings(action="ignore", category=jaxpsh.DataWarning):
        expected = jaxpsh.fit(*plain[0], **plain[1], **question(kind))
        fit = jaxpsh.cause_specific if kind.cause_specific else jaxpsh.fit
        found = fit(*other[0], **other[1], **question(kind))
    if kind.saved:
        found.save(path := tmp_path_factory.mktemp("forms") / "fit")
        found = jaxpsh.load(path)
    found = found[1] if kind.cause_specific else found
    return SimpleNamespace(kind=kind, whole=whole, plain=(expected, *plain), other=(found, *other))


def test_the_fits_agree_with_each_other_and_the_definition(forms):
    kind, expected, found = forms.kind, forms.plain[0], forms.other[0]
    assert expected.path.converged.all(), kind
    judge(kind, forms.whole, expected)
    moved = MOVED * kind.offset * (np.arange(len(found.names)) == 0)
    assert_allclose(found.path.coef + moved, expected.path.coef, atol=1e-5, err_msg=str(kind))
    assert_allclose(found.path.criterion, expected.path.criterion, atol=1e-4, err_msg=str(kind))
    assert_allclose(found.cov, expected.cov, atol=1e-5, err_msg=str(kind))


@pytest.mark.filterwarnings("ignore::jaxpsh.DataWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_method_gives_one_answer(forms, method):
    if reason := reason_to_refuse(forms.kind, method):
        with pytest.raises(jaxpsh.InputError, match=reason):
            answer(method, *forms.other)
        return
    both = [answer(method, *form, forms.kind.cause_specific) for form in (forms.other, forms.plain)]
    pairs = list(zip(*both, strict=True))
    assert np.isfinite(np.asarray(pairs[0][1])).any()
    for found, expected in pairs:
        assert_allclose(found, expected, rtol=1e-4, atol=1e-5, err_msg=str(forms.kind))


@pytest.mark.parametrize(
    ("feature", "reason"), [("corrected", "mends a sandwich"), ("weights", "likelihood itself")]
)
def test_frailty_says_why_it_refuses(feature, reason):
    kind = Kind("frailty", corrected=False, weights=False)._replace(**{feature: True})
    rows, named = as_arguments(kind, draw_patients(np.random.default_rng(0), kind), id=True)
    with pytest.raises(jaxpsh.InputError, match=reason):
        jaxpsh.fit(*rows, **named, **question(kind))
