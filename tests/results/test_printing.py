import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxpsh.results.fit import record_of
from tests.results import made
from tests.results.made import changed

EXPECTED = """\
Fine-Gray regression: stratified model, penalty MCP(gamma=2.7)
1,250 rows in 3 centers
Events: 30 (status 1); competing: 20 (status 2); censored: 1,200
lambda = 0.1, chosen by BIC from 3 values; 2 of 3 columns selected
Log-likelihood -100.00; converged

      coef     se  hazard ratio    95% interval       p
x0   0.500  0.250         1.649  1.010 to 2.691   0.046
x2  -1.000  0.250         0.368  0.225 to 0.600  <0.001

Not selected: 'x1'.
Intervals and p-values ignore the selection, and the bias of shrinkage. Use debias()."""


def test_the_printed_result():
    assert repr(made.stratified()) == EXPECTED


def test_reference_levels_are_named(marrow):
    fit = made.from_formula(marrow, "age + C(disease, reference='AML low') * C(fab)")
    rows = [line.split("  ")[0] for line in repr(fit).splitlines()[7:13]]
    assert rows == [
        "age",
        *(f"disease[{v}]" for v in ("AML low", "ALL", "AML high")),
        "fab[0]",
        "fab[1]",
    ]
    for text in (repr(fit), fit._repr_html_()):
        assert text.count("reference") == 2
    assert "reference" not in repr(made.from_formula(marrow, "disease + age", [0, 0, 1]))


def test_the_columns_of_a_curve_have_no_hazard_ratio(marrow):
    text = repr(made.from_formula(marrow, "ns(age, 2) + fab", [1, 1, 1]))
    assert text.count("2.718") == 1
    assert "see effect('age')" in text


def test_a_small_effect_gets_more_digits():
    assert "1.00050  1.00030 to 1.00070" in repr(made.made([5e-4], covariance=np.array([[1e-8]])))


def test_an_unpenalized_fit_says_nothing_of_selection():
    text = repr(made.made((0.5, 1), penalty=None))
    assert "lambda" not in text
    assert "select" not in text


def test_trouble_is_shown_in_both_forms():
    fit = made.made(left_out=("x1",), infinite=("x2",))
    fit = changed(
        fit,
        path=replace(fit.path, converged=np.zeros(3, bool)),
        schema=replace(record_of(fit).schema, dropped=4, missing=(("age", 3), ("sex", 2))),
    )
    for text in (repr(fit), fit._repr_html_()):
        assert "4 rows dropped for missing values (age: 3, sex: 2)" in text
        assert "NOT CONVERGED" in text
        assert "Left out as constant or collinear" in text
        assert "No finite estimate" in text
        assert "0.225" not in text


def test_selecting_nothing():
    fit = made.made((0, 0))
    assert repr(fit).endswith("converged\n\nNo column was selected.")
    assert "<table" not in fit._repr_html_()


def test_thousands_of_columns_print_briefly():
    text = repr(made.made(np.arange(5000) % 10 == 0))
    assert len(text.splitlines()) < 65
    assert "450 more columns" in text
    assert "and 4,490" in text


def test_names_are_escaped():
    fit = made.made(names=["<b>", "<i>", "a\x1b[2J&"])
    fit = changed(fit, schema=replace(record_of(fit).schema, cause="<u>", outcomes=(("<u>", 3),)))
    assert not any(tag in fit._repr_html_() for tag in ("<b>", "<i>", "<u>"))
    assert "&lt;b&gt;" in fit._repr_html_()
    assert "\x1b" not in repr(fit)


def test_printing_and_predicting_import_nothing_heavy():
    script = (
        "import sys, numpy; from tests.results.made import made; fit = made(); repr(fit); "
        "fit._repr_html_(); fit.predict_cif(numpy.ones((2, 3)), [1]); "
        "assert not {'pandas', 'matplotlib', 'sklearn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


def test_a_near_tie_is_with_another_set_of_columns(ax):
    fit = made.made()

    def scored(*values, **changes):
        return changed(fit, path=replace(fit.path, criterion=np.array(values, float)), **changes)

    tied = scored(211.5, 210, 210.1)
    assert "Near tie: BIC is only 1.50 higher for the model that drops 'x0', 'x2'." in repr(tied)
    assert tied.plot_criterion(ax).lines[-1].get_xydata().tolist() == [[1, 211.5]]
    assert "Near tie" not in repr(scored(212.1, 210, 210.1))
    assert "Near tie" not in repr(scored(211.5, 210, 215, criterion="CV"))
    assert "Near tie" not in repr(scored(211.5, 210, 209, best=2))
