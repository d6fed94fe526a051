import numpy as np
import pytest

from jaxpsh import InputError, metrics
from jaxpsh.inputs.outcomes import read_arrays
from jaxpsh.metrics.discrimination import concordance_measure, rankits
from jaxpsh.nonparametric.outcomes import outcomes_of
from tests import reference
from tests.metrics import brute


@pytest.mark.parametrize("name", reference.NAMES)
def test_c_index_matches_r(name):
    data = reference.load(name)
    risk = (data.X * data.answers["pooled"]["coef"]).sum(axis=1)
    pooled = metrics.c_index(risk, data.time, data.status)
    within = metrics.c_index(risk, data.time, data.status, data.center)
    assert pooled == pytest.approx(data.answers["c_index"], abs=1e-9)
    assert within == pytest.approx(data.answers["c_index_within_centers"], abs=1e-9)


@pytest.mark.parametrize("name", reference.NAMES)
def test_d_index_matches_r(name):
    data = reference.load(name)
    risk = (data.X * data.answers["pooled"]["coef"]).sum(axis=1)
    found = metrics.d_index(risk, data.time, data.status)
    assert found == pytest.approx(data.answers["d_index"], abs=1e-6)


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_c_index_counts_every_pair(seed, delayed):
    s = brute.sample(seed, delayed=delayed)
    s.weights[:7] = 0
    found = metrics.c_index(s.risk, s.time, s.status, s.center, weights=s.weights, entry=s.entry)
    assert found == pytest.approx(
        brute.c_index(s.risk, s.time, s.status, s.center, s.weights, s.entry), abs=1e-12
    )


@pytest.mark.parametrize("n", [90, 500])
def test_the_error_of_the_c_index_is_the_jackknife(n):
    s = brute.sample(0, n, delayed=True)
    center, direction = s.center == "a", np.random.default_rng(0).normal(size=n)

    def measure(weights):
        read = read_arrays(time=s.time, status=s.status, entry=s.entry, weights=weights)
        return concordance_measure(s.risk, outcomes_of(read, center * 1))

    up, down = (measure(s.weights * (1 + h * direction)).estimate for h in (1e-6, -1e-6))
    found = measure(s.weights)
    assert found.influence() @ direction == pytest.approx((up - down) / 2e-6, rel=1e-6)
    expected = brute.c_index(s.risk, s.time, s.status, center, s.weights, s.entry)
    assert found.estimate == pytest.approx(expected, abs=1e-12)


def test_a_perfect_order_has_no_d_index():
    for id in (None, np.arange(40)):
        with pytest.raises(InputError, match="no finite estimate"):
            metrics.d_index(-np.arange(40.0), np.arange(40), np.arange(40) % 2, id=id)


def test_c_index_by_hand():
    # The relapse at 2 outranks the death at 1 and ties the row censored at 2, but not the row at 3.
    status = ["death", "relapse", "alive", "alive", "alive"]
    found = metrics.c_index(
        [0, 1, 1, 2, 0], [1, 2, 2, 3, 1], status, cause="relapse", censored="alive"
    )
    assert found == 1.5 / 3


def test_c_index_of_many_rows():
    n = 200_000
    time = np.random.default_rng(0).permutation(n).astype(float)
    # Only pairs within the later half are concordant.
    risk = np.where(time < n / 2, time - 10 * n, -time)
    status = np.where(time == n - 1, 0, 1)
    assert metrics.c_index(risk, time, status) == pytest.approx((n / 2 - 1) / (2 * (n - 1)))


def test_a_constant_risk_separates_nothing():
    s = brute.sample(0)
    assert metrics.c_index(np.zeros(90), s.time, s.status) == 0.5
    assert metrics.d_index(np.zeros(90), s.time, s.status) == 0
    assert metrics.d_index(1.0 * (s.center == "a"), s.time, s.status, s.center) == 0


def test_d_index_by_center_is_a_stratified_fit_of_overall_ranks():
    from scipy.stats import norm, rankdata

    from jaxpsh.fitting import fit

    data = reference.load("bmt")
    risk = data.X @ data.answers["pooled"]["coef"]
    scores = norm.ppf((rankdata(risk) - 3 / 8) / (len(risk) + 1 / 4)) / np.sqrt(8 / np.pi)
    outcome = data.time, data.status, data.center
    expected = fit(scores[:, None], *outcome, model="stratified", penalty=None).coef[0]
    assert metrics.d_index(risk, *outcome) == pytest.approx(expected, abs=1e-7)


def test_d_index_drops_rows_of_weight_zero():
    data = reference.load("bmt")
    risk = data.X @ data.answers["pooled"]["coef"]
    found = metrics.d_index(
        np.r_[9, risk], np.r_[5, data.time], np.r_[1, data.status], weights=np.r_[0, [3] * 137]
    )
    assert found == pytest.approx(data.answers["d_index"], abs=1e-6)


def test_weighted_ranks_approach_those_of_repeated_rows():
    rng = np.random.default_rng(0)
    risk, counts = rng.integers(0, 8, 500), rng.integers(1, 5, 500)
    repeated = rankits(np.repeat(risk, counts), np.ones(counts.sum()))
    assert np.repeat(rankits(risk, counts), counts) == pytest.approx(repeated, abs=0.005)


def test_no_comparable_pair_is_an_error():
    with pytest.raises(InputError, match="No pair of rows is comparable"):
        metrics.c_index([1, 2, 3], [1, 5, 5], [0, 1, 1])
    with pytest.raises(InputError, match="Leave center out"):
        metrics.c_index([1, 2, 3], [1, 2, 3], [1, 1, 0], ["a", "b", "c"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"risk": [1, np.nan, 3]}, "risk"),
        ({"risk": [1, 2]}, "risk has 2 .* 3"),
        ({"risk": np.ones((3, 2))}, "risk"),
        ({"weights": [1, -1, 1]}, "weights.*negative"),
        ({"weights": [0, 1, 1]}, "weight 0"),
        ({"entry": [0, 2, 0]}, "entry .* at or after"),
        ({"cause": 5}, "cause"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        metrics.c_index(**{"risk": [3, 2, 1], "time": [1, 2, 3], "status": [1, 0, 2], **change})
