"""A study with missing values, tables that complete it, and Rubin's rules written out."""

import numpy as np
import pandas as pd

import jaxpsh

M, ROLES = 3, ("time", "status", "center")

_sample = jaxpsh.simulate.positive_stable(20, 24, alpha=0.9, seed=3)
_rng = np.random.default_rng(0)
FULL = pd.DataFrame(
    {
        "z1": _sample.X[:, 0],
        "z2": _sample.X[:, 1],
        "z3": _sample.X[:, 3],
        "stage": _rng.choice(["I", "II", "III"], 480),
        "time": _sample.time,
        "status": _sample.status,
        "center": _sample.center,
    }
)
DATA = FULL.assign(**{name: FULL[name].mask(_rng.random(480) < 0.3) for name in ("z1", "stage")})
TABLES = [
    DATA.fillna(
        {
            "z1": FULL.z1 + _rng.normal(0, 0.3 * (k + 1), 480),
            "stage": pd.Series(_rng.choice(["I", "II", "III"], 480)),
        }
    )
    for k in range(M)
]


def rubin(estimates, errors, complete):
    """The estimate, its error, Barnard and Rubin's degrees of freedom, and the fmi."""
    m = len(estimates)
    within, between = np.mean(np.square(errors), axis=0), np.var(estimates, axis=0, ddof=1)
    total, r = within + (1 + 1 / m) * between, (1 + 1 / m) * between / within
    large = (m - 1) * (1 + 1 / r) ** 2
    observed = (complete + 1) / (complete + 3) * complete * within / total
    df = large * observed / (large + observed)
    return np.mean(estimates, axis=0), np.sqrt(total), df, (r + 2 / (df + 3)) / (r + 1)
