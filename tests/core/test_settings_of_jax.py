"""`core` in the JAX that researchers use: shards, meshes, strict promotion and no x64."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose

from jaxpsh import core, penalties
from tests.core.common import GROUPS, sample, stack

BETA = np.array([0.5, -0.3, 0.2, 0, 0.1, 0])


def everything(data):
    """Every function of `core`, with the gradient of a fit."""
    dtype, entry = data.X.dtype, (data.time // 3).astype("int32")
    sets = core.risk_sets(*data[1:4], "stratified", data.weights, entry=entry)
    # A gradient by a value that the devices share would be summed over them.
    one, mcp = jax.numpy.ones_like(data.X[0, 0]), penalties.MCP()
    beta = one * BETA.astype(dtype)

    def fitted(lam):
        lambdas = lam * np.array([2, 1], dtype)
        return core.path(data.X, sets, mcp, lambdas, groups=GROUPS, strategy="vmap").coef.sum()

    eta = data.X @ beta
    return (
        *jax.value_and_grad(core.log_likelihood)(beta, data.X, sets),
        *jax.value_and_grad(fitted)(0.05 * one),
        core.lqa_step(beta, data.X, sets, mcp, 0.05),
        core.cumulative_incidence(eta, sets, eta[:3], np.array([3, 9]), data.center[:3]),
    )


@pytest.fixture(scope="module")
def expected():
    with jax.enable_x64(True):
        return [
            jax.device_get(run(sample(seed))) for run in [jax.jit(everything)] for seed in (0, 1)
        ]


def agree(found, expected, tolerance=1e-8):
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def test_a_table_on_each_device(expected):
    def on_device(tables):
        return jax.tree.map(lambda x: x[None], everything(jax.tree.map(lambda x: x[0], tables)))

    mesh, split = jax.make_mesh((2,), ("i",), (AxisType.Auto,)), PartitionSpec("i")
    both = jax.shard_map(on_device, mesh=mesh, in_specs=split, out_specs=split)
    agree(jax.jit(both)(stack([sample(0), sample(1)])), stack(expected))


def test_inside_a_mesh(expected):
    with jax.set_mesh(jax.make_mesh((2,), ("i",))):
        agree(jax.jit(everything)(sample()), expected[0])


def test_single_precision_under_strict_promotion(expected):
    data = sample()._replace(X=sample().X.astype("float32"))
    with jax.numpy_dtype_promotion("strict"):
        found = jax.jit(everything)(data)
    assert {x.dtype.name for x in found} == {"float32"}
    agree(found, expected[0], 2e-3)


@pytest.mark.parametrize(
    ("unit", "origin"), [(86_400_000_000, 0), (1, 10**12), (1, 10**9), (1e-3, 2e9)]
)
def test_times_that_32_bits_cannot_hold(unit, origin):
    data = sample()
    time, eta = data.time.astype(int), data.X @ BETA
    late = np.arange(len(time)) % 2 * (time // 2)
    with jax.enable_x64(False):
        plain = core.risk_sets(time, data.status, entry=late)
        entry = np.where(late > 0, origin + unit * late, 0)
        sets = core.risk_sets(origin + unit * time, data.status, entry=entry)
        assert core.partial_likelihood(eta, sets) == core.partial_likelihood(eta, plain)
        if origin == 10**9:  # which JAX's own integers can hold
            sets = jax.jit(core.risk_sets)(origin + time, data.status, entry=entry)
            assert core.partial_likelihood(eta, sets) == core.partial_likelihood(eta, plain)
        if not origin:
            risks = core.cumulative_incidence(eta, sets, eta[:2], np.array([3, 9]) * unit)
            assert_allclose(risks, core.cumulative_incidence(eta, plain, eta[:2], [3, 9]))
