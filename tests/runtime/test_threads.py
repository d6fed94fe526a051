"""Independent fits side by side."""

import threading
import warnings

import jax
import numpy as np
import pytest

import jaxpsh
from jaxpsh import errors
from jaxpsh.batch import FitBatch
from jaxpsh.estimation.problem import Problem
from jaxpsh.runtime import threads
from tests.judge import fit


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


def test_results_and_warnings_keep_their_order():
    second_is_done = threading.Event()

    def work(i):
        assert i or second_is_done.wait(60)
        errors.warn(f"from {i}")
        second_is_done.set()
        return i

    with warnings.catch_warnings(record=True, action="always") as caught:
        assert threads.each(work, 3, "", False, together=True) == [0, 1, 2]
    assert [str(warning.message) for warning in caught] == ["from 0", "from 1", "from 2"]


def test_an_error_ends_the_other_threads():
    started, ended = threading.Event(), threading.Event()

    def work(i):
        if i == 0:
            started.wait(60)
            raise jaxpsh.InputError("the first")
        started.set()
        try:
            while not ended.wait(0.01):
                threads.stop_if_abandoned()
        finally:
            ended.set()

    with pytest.raises(jaxpsh.InputError, match="the first"):
        threads.each(work, 2, "", False, together=True)
    assert ended.wait(60)


def test_folds_and_splits_get_the_answers_of_one_thread(monkeypatch):
    data = jaxpsh.simulate.three_centers(200)

    def answers():
        splits = jaxpsh.validate(data.X, data.time, data.status, data.center, splits=3)
        return np.r_[fit(data, criterion=jaxpsh.CV(3)).path.criterion, splits.coef.ravel()]

    expected = answers()
    monkeypatch.setattr(Problem, "suits_threads", True)  # and with it the parts of one fit
    used, follow = set(), FitBatch.follow_path

    def spy(*arguments, **keywords):
        used.add(threading.current_thread())
        return follow(*arguments, **keywords)

    monkeypatch.setattr(FitBatch, "follow_path", spy)
    np.testing.assert_array_equal(answers(), expected)
    assert len(used - {threading.current_thread()}) >= 4  # two for the folds, two for the splits


def test_a_compilations_thread_has_double_precision_and_hands_on_its_error():
    def work():
        return threading.current_thread(), jax.numpy.zeros(1).dtype

    with jax.enable_x64(True):
        thread, dtype = threads.start(work)()
    assert thread is not threading.current_thread()
    assert dtype == np.float64
    result = threads.start(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        result()


def test_work_is_still_done_after_the_main_thread_ends(monkeypatch):
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)
    assert threads.start(threading.current_thread)() is threading.current_thread()
