"""Penalties as pytrees, and what a subclass inherits."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxpsh import penalties
from tests import dense
from tests.core.common import jit

BUILT_IN = {
    "lasso": penalties.Lasso(),
    "scad": penalties.SCAD(),
    "mcp": penalties.MCP(),
    "ridge": penalties.Ridge(),
    "elastic_net": penalties.ElasticNet(),
}


def test_slopes_are_the_published_ones_at_zero_and_at_every_knot():
    sizes, lambdas = np.meshgrid([0, 0.1, 0.5, 1, 0.5 * 2.7, 0.5 * 3.7, 5], [0, 0.5])
    slopes = jit(lambda all_: {name: all_[name].slope(sizes, lambdas) for name in all_})(BUILT_IN)
    for name, slope in slopes.items():
        expected = np.vectorize(dense.SLOPES[name], otypes=[float])(sizes, lambdas)
        assert_allclose(slope, expected, atol=1e-15, err_msg=name)


def test_a_new_value_does_not_inherit_what_was_known_of_the_old():
    class Bent(penalties.Lasso):
        knee: float = 0.5

        def value(self, size, lam):
            return lam * jnp.log1p(size / self.knee)

    class Renamed(penalties.Lasso):
        pass

    # Taken for convex, it would skip the sweeps of the vmapped path; and its λ_max is not LASSO's.
    assert (Bent.convex, Bent()._entry_slope()) == (False, None)
    assert (Renamed.convex, Renamed()._entry_slope()) == (True, 1)
    assert jax.tree.leaves(Bent(0.25)) == [0.25]
