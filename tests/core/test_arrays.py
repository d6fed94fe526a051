"""Helpers that only large tables reach, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpsh.core.fast.blocks import gram

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(5, 100), (9, 20_001), (47, 3001), (40, 60_001)])
def test_gram_in_any_number_of_parts(shape):
    X, weight = RNG.normal(size=shape), RNG.normal(size=shape[1])
    both = jax.jit(lambda X, weight: (gram(X, weight), gram(X.T, weight, axis=0)))
    for found in both(X, weight):
        assert_allclose(found, (X * weight) @ X.T, rtol=0, atol=1e-9)
