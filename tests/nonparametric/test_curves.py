import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import same_color
from matplotlib.figure import Figure
from scipy.stats import binomtest, norm

from jaxpsh import DataWarning, InputError, cumulative_incidence
from jaxpsh.nonparametric import gray
from tests import reference
from tests.metrics import brute

R = json.loads((reference.FOLDERS[0] / "incidence.json").read_text())
VALUES = ["estimate", "se", "lower", "upper", "at_risk"]


def load(name):
    """The data with the groups, weights and entry times that R was given."""
    data = reference.load(name).frame
    row = np.arange(len(data))
    group = data["aml_low"] + 2 * data["aml_high"] if name == "bmt" else row % 3
    entry = data.get("entry", np.floor(data["time"] * (row % 7) / 8) * (row % 4 == 1))
    return data.assign(group=group, w=1 + row % 5 / 2, entry=entry)


def curves_of(data, center=None, **arguments):
    return cumulative_incidence(data, "time", "status", center, **{"by": "group"} | arguments)


def assert_same(found, expected, times=(0, 30, 100, 365)):
    tables = (curves.at(times)[VALUES].to_numpy() for curves in (found, expected))
    np.testing.assert_allclose(*tables, atol=1e-12)
    np.testing.assert_allclose(found.tests, expected.tests, rtol=1e-9)


@pytest.mark.parametrize("name", R)
def test_matches_cuminc(name):
    data, r = load(name), R[name]
    curves = curves_of(data)
    table = curves.at(r["times"])
    np.testing.assert_allclose(table["estimate"], np.array(r["estimate"], float).ravel(), 1e-11)
    np.testing.assert_allclose(table["se"] ** 2, np.array(r["variance"], float).ravel(), 1e-10)
    np.testing.assert_allclose(curves.tests[["chi2", "p"]].T, [r["chi2"], r["p"]], 1e-9)
    within = curves_of(data, "center").tests
    np.testing.assert_allclose(within["chi2"], r["chi2_within_centers"], 1e-9)
    assert set(within["df"]) == {2}


@pytest.mark.parametrize("name", R)
@pytest.mark.parametrize("kind", ["weights", "entry", "both"])
def test_weights_and_entry_match_survfit(name, kind):
    arguments = {"weights": "w", "entry": "entry"}
    arguments = arguments if kind == "both" else {kind: arguments[kind]}
    table = curves_of(load(name), **arguments).at(R[name]["times"][:6])
    for column, expected in R[name][kind].items():
        np.testing.assert_allclose(table[column], np.ravel(expected), 1e-9, 1e-12)


def test_at_risk_counts_those_under_observation():
    data, times = load("ties"), [0, 1, 7, 7.5, 22, 1e6]
    table = curves_of(data, entry="entry", weights="w").at(times)
    entry = brute.entries(data["time"], data["entry"])
    for row in table.itertuples():
        under = (data["group"] == row.group) & (entry < row.time) & (row.time <= data["time"])
        assert row.at_risk == under.sum()
    assert table["estimate"].isna().tolist() == (table["time"] == 1e6).tolist()


def test_intervals():
    table = curves_of(load("bmt")).at([400, 700], level=0.9)
    estimate, se = table["estimate"], table["se"]
    reach = norm.ppf(0.95) * se / (estimate * np.log(estimate))
    for end, sign in (("lower", -1), ("upper", 1)):
        expected = np.exp(-np.exp(np.log(-np.log(estimate)) + sign * reach))
        np.testing.assert_allclose(table[end], expected)
    ends = cumulative_incidence(None, np.arange(1, 11), np.ones(10), censored=None).at([0.5, 10])
    wilson = [binomtest(k, 10).proportion_ci(0.95, "wilson") for k in (0, 10)]
    np.testing.assert_allclose(ends[["lower", "upper"]], wilson, atol=1e-12)


@pytest.mark.parametrize("arguments", [{}, {"entry": "entry"}, {"weights": "w", "entry": "entry"}])
def test_counts_are_repeated_rows(arguments):
    data = load("ties").assign(n=np.arange(300) % 4)
    repeated = data.loc[data.index.repeat(data["n"])]
    found = curves_of(data, "center", counts="n", **arguments)
    assert_same(found, curves_of(repeated, "center", **arguments), [0, 5, 20])


def test_the_scale_of_weights_does_not_matter():
    data = load("bmt")
    assert_same(curves_of(data, weights=np.full(137, 0.3)), curves_of(data))
    assert_same(curves_of(data, weights=1e200 * data["w"]), curves_of(data, weights="w"))


def test_split_rows_are_one_patient():
    data = load("bmt").assign(patient=np.arange(137), entry=0.0)
    early = data.assign(time=data["time"] / 3, status=0)
    split = pd.concat([data.assign(entry=early["time"]), early], ignore_index=True)
    found = curves_of(split, "center", entry="entry", id="patient")
    assert_same(found, curves_of(data, "center"))
    assert "137 patients" in repr(found)
    with pytest.warns(DataWarning, match="id="):
        curves_of(split, entry="entry")
    split.loc[0, "group"] = 2
    with pytest.raises(InputError, match=r"more than one value of 'group'"):
        curves_of(split, entry="entry", id="patient")


def test_times_tied_but_for_rounding_are_tied():
    data, times = load("ties"), np.arange(20)
    wobble = 1 + np.random.default_rng(0).integers(-2, 3, (3, 300)) * 2e-16
    shaken = data.assign(time=data["time"] * wobble[0], entry=data["entry"] * wobble[1])
    found, expected = curves_of(shaken, entry="entry"), curves_of(data, entry="entry")
    np.testing.assert_allclose(found.at(times * wobble[2, :20])[VALUES], expected.at(times)[VALUES])
    np.testing.assert_allclose(found.tests, expected.tests)


def test_labels_lists_and_other_columns():
    data = load("bmt")
    words = np.array(["alive", "relapse", "death"])[data["status"]]
    words[(words == "alive") & (data["male"] == 1)] = "lost"
    named = data.assign(status=words, notes=None, seen=pd.Timestamp(0))
    found = curves_of(named, ["center", "male"], by=["fab", "cmv"], censored=["alive", "lost"])
    group = 2 * data["fab"] + data["cmv"]
    codes = np.array([0, 2, 1])[data["status"]]
    expected = cumulative_incidence(
        None, data["time"], codes, 2 * data["center"] + data["male"], by=group
    )
    assert_same(found, expected)
    assert found.tests.index.tolist() == ["death", "relapse"]
    assert found.groups[1] == "0, 1"


def test_one_value_under_two_spellings():
    data = load("bmt")
    codes = data["status"].astype(str).where(data.index > 40, data["status"].map("{:.1f}".format))
    assert_same(curves_of(data.assign(status=codes)), curves_of(data))
    with pytest.warns(DataWarning, match="one group spelt in different ways"):
        curves_of(data, by=np.where(data["male"], "St. Vincent", "St Vincent"))


def test_missing_rows_can_be_dropped():
    data = load("bmt")
    holed = data.assign(group=data["group"].where(data.index > 2))
    with pytest.raises(InputError, match=r"'group' \(3\).*missing='drop'"):
        curves_of(holed)
    found = curves_of(holed, missing="drop")
    assert_same(found, curves_of(data[3:]))
    assert "3 incomplete rows" in repr(found)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"by": "gruop"}, "Did you mean 'group'"),
        ({"by": ["gruop", "mael"]}, "Did you mean 'group'"),
        ({"X": np.ones(137)}, r"cumulative_incidence\(None, time, status\)"),
        ({"by": [1, 2]}, "by has 2 rows"),
        ({"by": np.linspace(0, 1, 137)}, "pandas.cut"),
        ({"time": -np.ones(137)}, "negative"),
        ({"status": np.zeros(137)}, "no events"),
        ({"censored": "alive"}, "no rows equal to censored"),
        ({"counts": "w"}, "whole numbers"),
        ({"entry": np.full(137, 50)}, "at or after the end"),
        ({"missing": "omit"}, "missing"),
        ({"X": None}, "names a column"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        cumulative_incidence(**{"X": load("bmt"), "time": "time", "status": "status"} | change)


def test_a_gap_in_observation_is_warned_about():
    with pytest.warns(DataWarning, match="fails at time 1, before others enter"):
        cumulative_incidence(None, [1, 3, 4], [1, 2, 0], entry=[0, 2, 2])
    with pytest.warns(DataWarning, match="no row is under observation at time 1"):
        cumulative_incidence(None, [1, 3, 4], [0, 2, 1], entry=[0, 2, 2])


def test_groups_that_share_no_center_cannot_be_compared():
    data = load("bmt")
    with pytest.warns(DataWarning, match="Leave center out"):
        assert curves_of(data, "group").tests["p"].isna().all()
    apart = curves_of(data, (data["group"] == 2).to_numpy()).tests
    np.testing.assert_allclose(apart, curves_of(data[data["group"] < 2]).tests)


@pytest.mark.parametrize("delayed", [False, True])
def test_gray_keeps_its_level_when_weights_depend_on_the_outcome(delayed):
    """Cause 1 has the same incidence in both groups, and the competing cause has not."""
    rng, n, statistics = np.random.default_rng(0), 600, []
    for _ in range(200):
        group, cause = rng.integers(0, 2, n), rng.choice([1, 2], n, p=[0.4, 0.6])
        failure = rng.exponential(np.where((cause == 2) & (group == 1), 0.5, 1))
        time = np.minimum(failure, rng.uniform(0.5, 3, n))
        entry = rng.uniform(0, 0.5, n) * (rng.random(n) < 0.5) * delayed
        status = cause * (time == failure)
        weights = np.where(status == 1, 1, 3)
        seen = (entry < time) & (rng.random(n) < 1 / weights)
        rows = {"time": time, "status": status, "group": group, "w": weights, "entry": entry}
        curves = curves_of({k: v[seen] for k, v in rows.items()}, weights="w", entry="entry")
        statistics.append(curves.tests.loc[1, "chi2"])
    assert np.mean(statistics) == pytest.approx(1, abs=3 * np.sqrt(2 / 200))


def test_small_centers_that_bias_gray_are_warned_about():
    """Cause 1 has the same incidence in both groups, and the competing one has not."""
    rng, group = np.random.default_rng(0), np.arange(4000) % 2
    cause = rng.choice([1, 2], 4000, p=[0.4, 0.6])
    failure = rng.exponential(np.where(cause == 1, 1, np.where(group, 0.3, 2.1)))
    time = np.minimum(failure, rng.uniform(0, 4, 4000))

    def p_value(size):
        rows = time, cause * (time == failure), np.arange(4000) // size
        return cumulative_incidence(None, *rows, by=group).tests.loc[1, "p"]

    assert p_value(1000) > 0.05
    with pytest.warns(DataWarning, match="unreliable for cause 1.*highly_stratified"):
        assert p_value(4) < 0.001


def test_many_centers_add_their_scores():
    """In a pair with one event, the score is ±1/2 and its variance 1/4: the sign test."""
    first = np.arange(20_000) < 10_200
    time = np.c_[2 - first, 1 + first].ravel()
    pair, arm = np.divmod(np.arange(40_000), 2)
    tests = cumulative_incidence(None, time, 2 - time, pair, by=arm).tests
    assert tests.loc[1, "chi2"] == pytest.approx(400**2 / 20_000)


def test_gray_does_not_depend_on_how_its_times_are_blocked(monkeypatch):
    expected = curves_of(load("smooth"), np.arange(305) % 4, entry="entry").tests
    monkeypatch.setattr(gray, "_BLOCK", 7)
    found = curves_of(load("smooth"), np.arange(305) % 4, entry="entry").tests
    np.testing.assert_allclose(found, expected, 1e-10)


@pytest.mark.parametrize("groups", [20, 500])
def test_printing_does_not_wait_for_a_long_test(groups, monkeypatch):
    monkeypatch.delattr("jaxpsh.nonparametric.curves.gray_test")
    rows = np.arange(60_000)
    printed = repr(cumulative_incidence(None, rows, rows % 3, by=rows % groups))
    assert ".tests" in printed
    assert b"cause 2" in printed.encode("cp1252")


def test_the_plot_shows_the_table():
    curves, ax, times = curves_of(load("bmt")), Figure().subplots(), [0, 500, 1000]
    assert curves.plot(2, ax, times=times) is ax
    table = curves.at(times).query("cause == 2")
    for line, (_, rows) in zip(ax.lines, table.groupby("group"), strict=True):
        x, y = line.get_data()
        np.testing.assert_allclose(y[np.searchsorted(x, times, "right") - 1], rows["estimate"])
    numbers = [text.get_text() for text in ax.texts if text.xycoords[0] == "data"]
    assert numbers == [str(count) for count in table["at_risk"]]
    assert len(ax.collections) == 3
    assert f"{R['bmt']['p'][1]:.3f}" in ax.get_title("right")
    with pytest.raises(InputError, match="Unknown cause"):
        curves.plot("relapse")


def test_the_colours_follow_the_style():
    colours = ["red", "green", "blue"]
    with pyplot.rc_context({"axes.prop_cycle": pyplot.cycler(color=colours)}):
        ax = curves_of(load("bmt")).plot(2, Figure().subplots())
        assert same_color([line.get_color() for line in ax.lines], colours)


def test_each_cause_has_a_panel():
    figure = curves_of(load("bmt")).plot(level=None).figure
    pyplot.close(figure)
    assert [(len(ax.lines), len(ax.collections)) for ax in figure.axes] == [(3, 0), (3, 0)]
