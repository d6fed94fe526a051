"""Helpers that only large tables reach, against NumPy."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from jaxpsh.core.fast.subset import Subset, pick
from numpy.testing import assert_allclose, assert_array_equal

from jaxpsh.core.arrays import gram

RNG = np.random.default_rng(0)
WANTED = RNG.random(30) < 0.3


@pytest.mark.parametrize("shape", [(5, 100), (9, 20_001), (47, 3001), (40, 60_001)])
def test_gram_in_any_number_of_parts(shape):
    X, weight = RNG.normal(size=shape), RNG.normal(size=shape[1])
    both = jax.jit(lambda X, weight: (gram(X, weight), gram(X.T, weight, axis=0)))
    for found in both(X, weight):
        assert_allclose(found, (X * weight) @ X.T, rtol=0, atol=1e-9)


@pytest.mark.parametrize("spare", [0, 1, 5])
def test_a_subset_has_the_wanted_rows_once_each(spare):
    rows, places = Subset.of(WANTED, WANTED.sum() + spare)
    assert len(set(rows)) == len(rows) == WANTED.sum() + spare
    assert set(np.flatnonzero(WANTED)) <= set(rows)
    assert_array_equal(places[rows], np.arange(len(rows)))


def test_picking_is_indexing_under_every_transformation():
    subset, values = Subset.of(WANTED, 16), RNG.normal(size=(4, 30, 3))

    def picked(values):
        return jax.vmap(pick, (0, None))(values, subset) ** 3

    assert_allclose(picked(values), values[:, subset.rows] ** 3)
    check_grads(jax.jit(picked), (values,), order=2)
