"""The regression table: against separate fits and counts by pandas, and in each kind of file."""

import csv
import html
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxpsh
from jaxpsh import DataWarning, InputError
from jaxpsh.results import report as module
from jaxpsh.results.tables.sheets import Sheet
from tests.results import cases

OUTCOME = {"cause": "relapse", "censored": "censored"}
CRUDE, ADJUSTED = ["crude", "crude_lower", "crude_upper"], ["hazard_ratio", "lower", "upper"]
AWKWARD = '=1+1 <b>&amp; $5 ≥ 50% \\x_y^{}#--"'


def fitted(data, formula, **more):
    how = OUTCOME | {"penalty": None} | more
    return jaxpsh.fit(data, "days", "outcome", "hospital", formula=formula, **how)


def words(result):
    return " ".join(repr(result).split())


@pytest.fixture(scope="module")
def fit(marrow):
    return fitted(marrow, "disease + age + fab + ns(donor_age, 2)")


@pytest.fixture(scope="module")
def report(fit, marrow):
    labels = {"fab": AWKWARD, "fab[1]": "[yes]\x1b", "fab[0]": "@no"}
    return fit.report(marrow, labels=labels, per={"age": "10 years"})


def test_a_factor_has_its_levels_and_counts(report, fit, marrow):
    found, levels = report.table.loc["disease"], ["ALL", "AML low", "AML high"]
    assert list(found.columns) == ["rows", "events", *CRUDE, *ADJUSTED, "p"]
    events = (marrow["outcome"] == "relapse").groupby(marrow["disease"].astype(str))
    assert found["rows"].to_dict() == events.size().to_dict()
    assert found["events"].to_dict() == events.sum().to_dict()
    assert list(found.index) == levels
    np.testing.assert_equal(found.loc["ALL", CRUDE + ADJUSTED].to_numpy(), [1, np.nan, np.nan] * 2)
    np.testing.assert_allclose(found[CRUDE][1:], fitted(marrow, "disease").summary()[ADJUSTED])
    np.testing.assert_allclose(found[[*ADJUSTED, "p"]][1:], fit.summary()[[*ADJUSTED, "p"]][:2])
    assert report.table.loc[AWKWARD, "rows"].tolist() == np.bincount(marrow["fab"]).tolist()


def test_a_unit_is_the_same_as_rescaling_the_column(report, marrow):
    found, decades = report.table.loc["age", "per 10 years"], marrow.assign(age=marrow["age"] / 10)
    whole = fitted(decades, "disease + age + fab + ns(donor_age, 2)").summary().loc["age"]
    np.testing.assert_allclose(found[[*ADJUSTED, "p"]], whole[[*ADJUSTED, "p"]], 1e-6)
    np.testing.assert_allclose(found[CRUDE], fitted(decades, "age").summary()[ADJUSTED].iloc[0])


def test_a_curve_is_one_test(report, fit, marrow):
    ((_, found),) = report.table.loc["donor_age"].iterrows()
    assert found[CRUDE + ADJUSTED].isna().all()
    assert found["p"] == pytest.approx(fit.wald_tests()["p"].iloc[-1])
    assert f"p = {fitted(marrow, 'ns(donor_age, 2)').wald_tests()['p'].item():.3f}" in repr(report)
    written_out = fitted(marrow, "age + I(age**2)").report(marrow).table["p"].item()
    assert written_out == pytest.approx(fitted(marrow, "poly(age, 2)").wald_tests()["p"].item())


def test_the_notes_say_which_intervals_these_are(report, marrow):
    assert "robust (sandwich) variance" in words(report)
    assert "selection" not in words(report)
    fit = fitted(marrow, "fab + age", penalty="lasso", lambdas=0.08)
    own, debiased = fit.report(marrow), fit.debias(marrow)
    assert "ignore the selection" in words(own)
    assert "not selected" in words(own)
    assert own.table.loc["age", ""][["crude", "hazard_ratio"]].isna().tolist() == [False, True]
    given = fit.report(marrow, table=debiased)
    assert "de-biased" in words(given)
    np.testing.assert_allclose(given.table[ADJUSTED][1:], debiased[ADJUSTED])
    assert "refitted without penalty" in words(fit.refit(marrow).report(marrow))


def test_of_many_terms_only_the_selected_are_shown(marrow, monkeypatch):
    monkeypatch.setattr(module, "MOST_TERMS", 1)
    found = fitted(marrow, "fab + age", penalty="lasso", lambdas=0.08).report(marrow)
    assert list(found.table.index.unique("variable")) == ["fab"]
    assert "Not shown: 1" in words(found)


def test_the_plot_has_the_labels_units_and_events(report, ax):
    report.plot(ax)
    columns = [[tick.get_text() for tick in a.get_yticklabels()] for a in (ax, *ax.child_axes)]
    ratio = "{:.2f} ({:.2f} to {:.2f})".format(*report.table.loc["age"][ADJUSTED].iloc[0])
    assert ("age, per 10 years", "42 / 137", ratio) in zip(*columns, strict=True)


@pytest.mark.parametrize("name", [*cases.CASES, "frailty"])
def test_crude_ratios_are_those_of_separate_fits_in_every_model(name):
    if name == "frailty":
        (fit, arrays), again = cases.unequal_centers(), {}
    else:
        fit, arrays, again = (getattr(cases.case(name), k) for k in ("fit", "arrays", "again"))
    table = fit.report(*arrays, **again).table
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        alone = jaxpsh.fit(arrays[0][:, 1], *arrays[1:], model=fit.model, penalty=None, **again)
    np.testing.assert_allclose(table.loc["x1"][CRUDE], alone.summary()[ADJUSTED], 1e-6)
    np.testing.assert_allclose(
        table.dropna(subset="p")["p"].sort_values(), fit.summary()["p"].sort_values()
    )
    patients = again.get("counts", again.get("weights", np.ones(120)) > 0).sum()
    assert table.loc["x2", "rows"].sum() == patients


def test_offsets_split_rows_and_sparse_columns(marrow):
    formula = "fab + age + offset(donor_age / 50)"
    right = fitted(marrow, formula).report(marrow).table
    alone = fitted(marrow, "age + offset(donor_age / 50)").summary()
    np.testing.assert_allclose(right.loc["age"][CRUDE], alone[ADJUSTED])
    whole = marrow.assign(who=marrow.index, start=0.0)
    early = whole.assign(days=whole["days"] / 2, outcome="censored")
    split = pd.concat([early, whole.assign(start=early["days"])], ignore_index=True)
    found = fitted(split, formula, entry="start", id="who").report(split).table
    np.testing.assert_allclose(found, right, 1e-6)
    X, offset = scipy.sparse.csr_array(marrow[["fab", "age"]].to_numpy()), marrow["donor_age"] / 50
    arrays = X, marrow["days"], marrow["outcome"], marrow["hospital"]
    fit = jaxpsh.fit(*arrays, offset=offset, penalty=None, **OUTCOME)
    np.testing.assert_allclose(fit.report(*arrays, offset=offset).table, right, 1e-6)


def test_a_level_without_events_has_no_ratio(marrow):
    data = marrow.assign(rare=(marrow["outcome"] == "censored") & (marrow.index % 9 == 0))
    with pytest.warns(DataWarning, match="infinite"):
        fit = fitted(data, "fab + rare")
    found = fit.report(data)
    assert found.table.loc["rare"].iloc[-1][[*CRUDE, *ADJUSTED, "p"]].isna().all()
    assert repr(found).count("no finite estimate") == 2


def test_html_and_csv_keep_text_as_text(report, tmp_path):
    report.save(tmp_path / "table.HTML")
    page = (tmp_path / "table.HTML").read_text("utf-8")
    assert html.escape(AWKWARD) in page
    assert report._repr_html_() in page
    report.save(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0].strip() for row in rows[6:9]] == [f"'{AWKWARD}", "'@no", "[yes]"]
    assert rows[2][:4] == ["    ALL", "38", "12", "reference"]
    assert any("sandwich" in row[0] for row in rows)


def test_word_keeps_text_as_text(report, tmp_path):
    docx = pytest.importorskip("docx")
    report.save(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    names = [cell.text for cell in document.tables[0].columns[0].cells]
    assert names[5:9] == ["age, per 10 years", AWKWARD, "@no", "[yes]"]
    assert any("sandwich" in paragraph.text for paragraph in document.paragraphs)


def test_latex_keeps_text_as_text(report, tmp_path):
    pytest.importorskip("pylatexenc")
    report.save(path := tmp_path / "table.tex")
    source = path.read_text("ascii")
    for escaped in (r"\&amp; \$5 \ensuremath{\geq} 50\%", r"{\textbackslash}x\_y", r"\{\}\#-{}-"):
        assert escaped in source
    Sheet("Long", [], ["a", "b"], [["x", "1"]] * 60, []).save(path)
    assert r"\begin{longtable}" in path.read_text()


def test_bad_input(report, fit, marrow, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"'table.xlsx'.*'.docx'"):
        report.save(tmp_path / "table.xlsx")
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="pip install python-docx"):
        report.save(tmp_path / "table.docx")
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="not the rows"):
        fit.report(marrow.head(100))
    for name in ("disease", "donor_age"):
        with pytest.raises(InputError, match=f"'{name}' has no one ratio per unit"):
            fit.report(marrow, per={name: 10})
