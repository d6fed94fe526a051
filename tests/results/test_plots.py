import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_rgb

from jaxpsh import InputError
from jaxpsh.plots.estimates import time_ticks
from tests.results import made
from tests.results.made import changed


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label() == label]
    return found.get_xydata()


def test_paths_are_named_and_skip_what_did_not_converge(ax):
    fit = made.made(names=["cost $_$", "b", "c"])
    fit = changed(fit, path=replace(fit.path, converged=np.array([True, True, False])))
    assert fit.plot_path(ax) is ax
    np.testing.assert_equal(line(ax, "c"), [[1, 0], [0.1, -1], [0.01, np.nan]])
    assert [text.get_text() for text in ax.texts] == [r"cost \$_\$", "c"]


def test_many_paths_get_a_few_labels_that_do_not_overlap(ax):
    made.made(np.ones(100)).plot_path(ax)
    heights = np.sort([text.get_position()[1] for text in ax.texts])
    assert len(heights) == 20
    assert np.diff(heights).min() > 0.04


def test_only_unselected_paths_are_grey(ax):
    fit = made.made(np.arange(1.0, 41))
    coef = fit.path.coef * [np.ones(40), np.arange(40) < 30, np.ones(40)]
    changed(fit, path=replace(fit.path, coef=coef)).plot_path(ax)
    paths = [line for line in ax.lines if len(line.get_ydata()) == 3]
    assert len(paths) == 40
    for path in paths:
        assert (np.ptp(to_rgb(path.get_color())) > 0.2) == (path.get_ydata()[1] != 0)


@pytest.mark.parametrize("plot", ["plot_path", "plot_criterion", "plot_forest", "plot_effect"])
def test_a_plot_names_a_cause_specific_hazard(ax, plot):
    arguments = ("x0", [0, 1]) if plot == "plot_effect" else ()
    getattr(made.made(cause_specific=True), plot)(*arguments, ax=ax)
    words = ax.get_title("left") + ax.get_xlabel() + ax.get_ylabel()
    assert "Cause-specific hazard" in words
    assert "of status 1" in words


def test_a_path_may_reach_zero_or_select_nothing(ax):
    fit = made.made((0, 0))
    changed(fit, path=replace(fit.path, lambdas=np.array([1, 0.1, 0]))).plot_path(ax)
    assert min(ax.get_xlim()) <= 0


def test_one_lambda_has_no_path():
    fit = made.made()
    with pytest.raises(InputError, match="plot_forest"):
        changed(fit, path=replace(fit.path, lambdas=np.zeros(1))).plot_criterion()


def test_the_criterion(ax):
    assert made.made().plot_criterion(ax) is ax
    assert ax.get_ylabel() == "BIC"
    assert ax.lines[-1].get_ydata().tolist() == [220, 210, 215]
    assert line(ax, "chosen λ = 0.1")[0, 0] == 0.1


def test_a_curve_ends_with_its_centers_follow_up(ax):
    fit = made.stratified()
    assert fit.plot_cif(np.zeros((2, 3)), ["south", "quiet"], labels=["s", "q"], ax=ax) is ax
    top = 1 - np.exp(-0.2)
    assert line(ax, "s") == pytest.approx(np.array([[0, 0], [2, top], [3, top]]))
    assert line(ax, "q").tolist() == [[0, 0], [4, 0]]
    with pytest.raises(InputError, match="1 entries for 2 rows"):
        made.made().plot_cif(np.zeros((2, 3)), labels=["one"])


def test_without_axes_a_figure_is_made():
    matplotlib.use("agg")
    from matplotlib import pyplot

    pyplot.close(made.made().plot_forest().figure)


def test_a_missing_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        made.made().plot_forest()


def test_every_label_reaches_the_key_as_it_was_written(ax, marrow):
    made.made().plot_cif(np.zeros((1, 3)), labels=["_first"], ax=ax)
    made.made().plot_cif(np.ones((1, 3)), labels=["$5^ to $10"], ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_first", r"\$5^ to \$10"]
    crossed = made.from_formula(marrow.assign(_sex=marrow["male"].astype(str)), "age * _sex")
    key = crossed.plot_effect("age", ax=ax.figure.add_subplot()).get_legend()
    assert [text.get_text() for text in key.get_texts()] == ["_sex = 0", "_sex = 1"]


@pytest.mark.parametrize("unit", [0.001, 1, 1000])
def test_times_that_are_spaced_by_rank_get_round_ticks(ax, unit):
    times, rank = unit * np.geomspace(31, 1733, 200), np.linspace(0, 1, 200)
    time_ticks(ax, times, rank)
    shown = np.array([float(tick.get_text()) for tick in ax.get_xticklabels()])
    assert len(shown) == 6
    np.testing.assert_allclose(shown / unit, np.round(shown / unit, -1))
    np.testing.assert_allclose(np.interp(ax.get_xticks(), rank, times), shown)
