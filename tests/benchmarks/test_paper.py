"""A seeded slice of the paper's simulations, and the bookkeeping behind `make paper`.

Every design that is fitted here pads to 256 rows, so that few programs are compiled.
"""

import io
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.paper import __main__ as command
from benchmarks.paper import measures, report, running
from benchmarks.paper.designs import BY_NAME, DESIGNS, METHODS, TABLES
from benchmarks.paper.replicates import replicate
from jaxpsh import simulate

THREE, MARGINAL = "stratified K=3 n=200", "marginal K=100 nk=2 α=0.7"
TRUTH = [0.8, 0, 0, 1, 0, 0, 0.6, 0]


@cache
def simulated(name):
    return [replicate(BY_NAME[name], number) for number in range(30)]


@pytest.mark.parametrize(("table", "name"), [("1", THREE), ("3", MARGINAL)])
def test_a_slice_agrees_with_the_printed_table(table, name):
    records = simulated(name)
    for method in METHODS:
        ours, theirs = measures.cell(records, method), measures.printed()[table, name, method]
        # Three binomial errors of the difference between our replicates and the paper's 100.
        slack = 3 * np.sqrt(theirs.Pcorr * (100 - theirs.Pcorr) * (1 / len(records) + 1 / 100))
        assert ours.Pcorr.value == pytest.approx(theirs.Pcorr, abs=slack), method
        assert ours.C.value == pytest.approx(theirs.C, abs=0.6), method
        assert ours.IC.value <= 0.1, method
        assert 0.5 < ours.MMSE.value / theirs.MMSE < 2, method
        assert not any(any(measures.troubles(r["fits"][method]).values()) for r in records)
    assert measures.coverage(records, "Oracle").value > 85


def test_pooled_intervals_are_too_narrow_when_a_centers_rows_are_alike():
    def alike(seed):
        return simulate.positive_stable(50, 5, marginal=True, within_correlation=0.8, seed=seed)

    found = {}
    for model in ("pooled", "marginal"):
        design = replace(BY_NAME[MARGINAL], model=model, generator=alike)
        records = [replicate(design, number, ["Oracle"]) for number in range(100)]
        found[model] = measures.coverage(records, "Oracle").value
    assert found["pooled"] < 88 < found["marginal"]


def made(*estimates):
    """Records in which every method gave these coefficients, with standard errors of 0.1."""
    fine = {"error": None, "converged": True, "path_converged": True, "on_path": True}
    fits = [
        fine | {"coef": coef, "se": np.where(coef, 0.1, np.nan).tolist(), "warnings": []}
        for coef in estimates
    ]
    rest = {"truth": TRUTH, "censored": 0.3, "events": 0.4, "seconds": 0.1}
    return [rest | {"replicate": i, "fits": dict.fromkeys(METHODS, f)} for i, f in enumerate(fits)]


def test_the_measures_by_hand():
    # The model errors are 0, 0.3² + 0.2² + 2 × 0.5 × 0.3 × 0.2 = 0.19, and 0.6².
    records = made(TRUTH, [1.1, 0.2, 0, 1, 0, 0, 0.6, 0], [0.8, 0, 0, 1, 0, 0, 0, 0])
    cell = measures.cell(records, "MCP")
    assert [part.value for part in cell] == pytest.approx([14 / 3, 1 / 3, 100 / 3, 0.19])
    assert cell.C.error == pytest.approx(1 / 3)
    assert measures.coverage(records, "MCP").value == pytest.approx(700 / 9)
    assert measures.misses(cell, measures.Printed(5, 0, 45, 0.127)) == []
    assert measures.misses(cell, measures.Printed(5, 0, 46, 0.126)) == ["Pcorr", "MMSE"]


def test_the_error_of_a_median():
    values = np.random.default_rng(0).normal(size=40_000)
    assert measures.median(values).error == pytest.approx(np.sqrt(np.pi / 2) / 200, rel=0.15)


def test_a_fit_that_raises_is_counted_and_scores_worst():
    records = [replicate(replace(BY_NAME[THREE], arguments={"cause": 7}), 0)]
    assert [part.value for part in measures.cell(records, "MCP")] == [0, 3, 0, np.inf]
    assert measures.coverage(records, "Oracle").value == 0
    failures = report.sections([BY_NAME[THREE]], {THREE: records})["failures"]
    assert "Raised 6 times: `InputError" in str(failures)


def test_every_printed_cell_has_a_design():
    cells = {(d.table, d.name, m) for d in DESIGNS if d.table in TABLES for m in METHODS}
    assert cells == set(measures.printed())
    assert len(cells) == 6 * (4 + 12 + 8 + 12 + 12)
    assert len({running.Store("")._file(name) for name in BY_NAME}) == len(BY_NAME)


def test_an_interrupted_run_resumes(tmp_path):
    asked = []

    def batch(name, numbers):
        asked.extend(numbers)
        return [{"replicate": number} for number in numbers]

    store = running.Store(tmp_path)
    running.run({THREE: 3}, store, workers=1, batch=batch)
    (file,) = tmp_path.iterdir()
    file.write_text(file.read_text()[:-5])
    records = running.run({THREE: 5}, store, workers=1, batch=batch)[THREE]
    assert asked == [0, 1, 2, 2, 3, 4]
    assert [record["replicate"] for record in records] == [0, 1, 2, 3, 4]


def test_the_command_reports_stored_replicates_and_says_when_they_are_stale(tmp_path, capsys):
    for name in (THREE, "stratified K=3 n=400"):
        running.Store(tmp_path).add(name, [r | {"source": "old"} for r in made(TRUTH, TRUTH)])
    command.main(["--tables", "1", "--no-frailty", "--replicates", "2", "--store", str(tmp_path)])
    out, err = capsys.readouterr()
    assert "| MCP | 5.00 (4.92) | 0.00 (0.00) | 100 (92) | 0.000 (0.056) |" in out
    assert "12 of 12" in out
    cells = (tmp_path / "cells.csv").read_text("utf-8").splitlines()
    assert "table 1,stratified K=3 n=200,MCP,C,5.00,,4.92" in cells
    assert "4 stored replicates" in err


def test_the_page_and_its_data_file_are_what_the_command_would_rewrite():
    page = Path(__file__).parents[2] / "docs/paper.md"
    records = made([0.9, 0, 0, 1.1, 0, 0, 0.7, 0], TRUTH)
    parts = report.sections(list(DESIGNS), dict.fromkeys(BY_NAME, records))
    filled = report.fill(page.read_text("utf-8"), parts)
    assert str(parts["summary"]) in filled
    assert str(parts["misses"]) in filled
    assert report.fill(filled, parts) == filled

    kept, written = (
        pd.read_csv(file).query("section != 'failures'").drop(columns=["value", "error"])
        for file in (page.with_suffix(".csv"), io.StringIO(report.as_csv(parts)))
    )
    pd.testing.assert_frame_equal(kept, written)
