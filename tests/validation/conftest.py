import numpy as np
import pandas as pd
import pytest

from jaxpsh import simulate


@pytest.fixture
def data():
    """Thirty centers of seven rows, which lie in three regions."""
    sample = simulate.independent(210, 4, [0.8, 0, -0.6, 0], seed=1)
    rng = np.random.default_rng(0)
    return pd.DataFrame(sample.X, columns=list("abcd")).assign(
        time=sample.time,
        status=sample.status,
        center=rng.permutation(210) % 30,
        region=lambda frame: frame["center"] % 3,
        weight=rng.lognormal(0, 0.4, 210),
        count=rng.integers(1, 4, 210),
        entry=sample.time * rng.random(210) * (rng.random(210) < 0.2),
    )
