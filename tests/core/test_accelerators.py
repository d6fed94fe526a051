"""What an accelerator would be given, checked without one."""

import functools
import re

import jax
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose

from jaxpsh import core, penalties
from jaxpsh.core.paths import Workload, resolve
from tests.core.common import GROUPS, ROWS, jit, sample, unoptimized

LAMBDAS = np.geomspace(0.5, 0.005, 21)


def whole_path(data, lambdas):
    return core.path(data.X, data.sets(), penalties.MCP(), lambdas, groups=GROUPS, strategy="vmap")


@jax.jit
def with_gradient(data, lambdas):
    def total(X, weights, lambdas):
        return whole_path(data._replace(X=X, weights=weights), lambdas).coef.sum()

    return jax.value_and_grad(total, (0, 1, 2))(data.X, data.weights, lambdas)


@functools.cache
def module(platform):
    exported = export.export(with_gradient, platforms=[platform])(sample(), LAMBDAS)
    return exported.mlir_module()


def long_loops(text):
    """The loops whose condition has a bound near the number of rows, or above it."""
    found = []
    for function in text.split("func.func"):
        for loop in re.finditer(r"\bcond \{(.*?)\} do \{", function, re.DOTALL):
            # Names are reused between regions, so the last definition is the one that counts.
            pattern = r"(%\w+) = stablehlo.constant dense<(\d+)> : tensor<i(?:32|64)>"
            constants = dict(re.findall(pattern, function[: loop.end()]))
            bounds = [int(constants.get(name, 0)) for name in re.findall(r"%\w+", loop[1])]
            found += [bound for bound in bounds if ROWS // 2 <= bound <= ROWS + 2]
    return found


def rounded_products(text):
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert products
    return [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def host_calls(text):
    return re.findall(r"custom_call @\w*callback\w*|stablehlo\.(?:send|recv|infeed|outfeed)", text)


def is_vmapped(text, lanes=LAMBDAS.size):
    """Whether a predictor is formed for so many λ at once."""
    return bool(re.search(rf"dot_general.*-> tensor<{lanes}x{ROWS}xf64>", text))


def has_parallel_scan(text):
    """Whether the bins are split into their odd and even halves."""
    return bool(re.search(rf"stablehlo\.slice \S+ \[1:{ROWS + 1}:2", text))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_accelerators_program(platform):
    text = module(platform)
    assert is_vmapped(text)
    assert has_parallel_scan(text)
    assert long_loops(text) == []
    assert rounded_products(text) == []
    assert host_calls(text) == []


def test_the_cpus_program_takes_two_at_a_time_in_native_loops():
    text = module("cpu")
    assert f"tensor<{ROWS}x2xf64>" in text
    assert not is_vmapped(text)
    assert not has_parallel_scan(text)
    assert ROWS + 1 in long_loops(text)


def test_the_cpus_lanes_do_not_batch_their_factors():
    """Two threads that both wait in a batched LAPACK call deadlock."""
    batches = re.findall(r"lapack_dpotrf.*num_batch_dims = .(\d)", module("cpu"))
    assert set(batches) == {"0"}


def test_the_checks_notice_a_careless_program():
    def careless(x):
        jax.debug.callback(print, x)
        return x @ x

    text = jax.jit(careless).lower(np.ones(3)).as_text()
    assert host_calls(text)
    assert rounded_products(text)


def test_the_accelerators_program_gives_the_cpus_answers():
    # A TPU's program is plain StableHLO, so the very same module can run here.
    arguments, anywhere = (sample(), LAMBDAS), [export.DisabledSafetyCheck.platform()]
    exporter = export.export(jax.jit(whole_path), platforms=["tpu"], disabled_checks=anywhere)
    exported = exporter(*arguments)
    assert is_vmapped(exported.mlir_module())
    assert has_parallel_scan(exported.mlir_module())

    programs = jit(exported.call), jit(whole_path)
    for seed in range(8):
        theirs, ours = (jax.device_get(program(sample(seed), LAMBDAS)) for program in programs)
        assert theirs.converged.all()
        assert ours.converged.all()
        assert np.array_equal(theirs.coef == 0, ours.coef == 0)
        assert_allclose(theirs.coef, ours.coef, rtol=0, atol=1e-7)
        assert_allclose(theirs.log_likelihood, ours.log_likelihood, rtol=1e-9)


@pytest.mark.parametrize(
    ("rows", "columns", "late"), [(2_000_000, 20, False), (500, 2500, False), (60_000, 20, True)]
)
def test_the_vmapped_path_keeps_its_memory_bound(rows, columns, late):
    def build(time, status):
        return core.risk_sets(time, status, status, "stratified", entry=time if late else None)

    def fit(X, sets, lambdas):
        return core.path(X, sets, penalties.Lasso(), lambdas, strategy="vmap", solver="lqa")

    shape = jax.ShapeDtypeStruct
    sets = jax.eval_shape(build, shape((rows,), float), shape((rows,), int))
    lowered = jax.jit(fit).lower(shape((rows, columns), float), sets, shape((200,), float))
    used = lowered.compile(unoptimized()).memory_analysis().temp_size_in_bytes
    assert 1 < resolve("lqa", "vmap", Workload(sets.cells, columns, float, 200, True, True))[1] < 8
    # The lower limit says that lanes are not given up for nothing.
    assert 2**28 < used <= 2**30 + 2 * 8 * rows * columns
