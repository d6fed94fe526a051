"""A fit is the same whatever JAX has been set to, and says so where it cannot run."""

import contextlib
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpsh
from jaxpsh.runtime.compiling import program
from tests.judge import fit

DATA = jaxpsh.simulate.three_centers(200)
SETTINGS = {
    "mesh": lambda: jax.set_mesh(jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Explicit,))),
    "auto_mesh": lambda: jax.set_mesh(jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))),
    "dtypes": lambda: jax.numpy_dtype_promotion("strict"),
    "ranks": lambda: jax.numpy_rank_promotion("raise"),
    "transfers": lambda: jax.transfer_guard("disallow"),
    "infinities": lambda: jax.debug_infs(True),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_an_analysis_under_the_users_settings_and_after_them(name):
    def analysis():
        result = fit(DATA)
        debiased = result.debias(DATA.X, DATA.time, DATA.status, DATA.center)
        return np.r_[result.coef, debiased["se"]]

    with SETTINGS[name]():
        before = dict(jax.config.values), jax.sharding.get_abstract_mesh()
        inside = analysis()
        assert (jax.config.values, jax.sharding.get_abstract_mesh()) == before
    np.testing.assert_array_equal(inside, analysis())


def test_a_program_follows_the_settings_that_its_trace_read():
    add = program(lambda x, y: x + y)
    arguments = np.ones(2, np.float32), np.ones(2, np.int32)
    for first in (SETTINGS["auto_mesh"], contextlib.nullcontext):
        with first():
            np.testing.assert_array_equal(add(*arguments), [2, 2])
    with SETTINGS["dtypes"](), pytest.raises(ValueError, match="promotion"):
        add(*arguments)


CALLS = {
    "X": lambda a: jaxpsh.fit(a * DATA.X, DATA.time, DATA.status),
    "time": lambda a: jaxpsh.fit(DATA.X, a * DATA.time, DATA.status),
    "weights": lambda a: fit(DATA, weights=a * DATA.time),
    "lambdas": lambda a: fit(DATA, lambdas=a),
    "validate": lambda a: jaxpsh.validate(a * DATA.X, DATA.time, DATA.status),
    "predict": lambda a: fit(DATA).predict_cif(a * DATA.X, [1], DATA.center),
    "c_index": lambda a: jaxpsh.metrics.c_index(a * DATA.time, DATA.time, DATA.status),
    "incidence": lambda a: jaxpsh.cumulative_incidence(None, a * DATA.time, DATA.status),
    "causes": lambda a: jaxpsh.cause_specific(a * DATA.X, DATA.time, DATA.status),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_traced_argument_is_sent_to_core(name):
    for transformed, value in ((jax.jit, 1.0), (jax.grad, 1.0), (jax.vmap, np.ones(2))):
        with pytest.raises(jaxpsh.InputError, match=r"jaxpsh\.core"):
            transformed(CALLS[name])(value)


def test_a_fit_of_known_values_inside_a_traced_function():
    np.testing.assert_allclose(jax.jit(lambda a: a * fit(DATA).coef)(1.0), fit(DATA).coef, 1e-6)


FORKS = """
import multiprocessing, warnings, jax
warnings.simplefilter("ignore")

def work(_):
    import jaxpsh, numpy
    from jaxpsh.runtime.compiling import program
    try:
        return float(program(lambda x: 2 * x)(numpy.ones(1))[0])
    except RuntimeError as error:
        assert "spawn" in str(error)
    try:
        jaxpsh.fit(numpy.arange(4.0), [1, 3, 2, 4], [1, 1, 2, 1])
    except RuntimeError as error:
        return "spawn" in str(error)

def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.map_async(work, [0]).get(100)[0])

{}
jax.devices()
in_a_fork()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely before JAX starts.")
@pytest.mark.parametrize(
    ("first", "expected"), [("import jaxpsh; in_a_fork()", ["2.0", "True"]), ("", ["True"])]
)
def test_a_worker_forked_after_jax_started_is_refused_at_once(first, expected):
    output = subprocess.check_output([sys.executable, "-c", FORKS.format(first)], text=True)
    assert output.split() == expected
