"""Tune a penalty weight for each column by gradient, and compare with the best single λ."""

import jax
import numpy as np

from jaxpsh import core, penalties, simulate, tuning

REPEATS = 10  # one pair of samples is too noisy to tell the two apart


def cohort(seed):
    """400 rows of 30 columns, of which three matter."""
    data = simulate.independent(rows=400, columns=30, seed=seed)
    return data.X, core.risk_sets(data.time, data.status)


@jax.enable_x64(True)
def main():
    lasso, score = penalties.Lasso(), jax.jit(core.log_likelihood)
    # The held-out rows flatter whatever was chosen on them, so new rows judge too.
    new = [cohort(seed) for seed in range(100, 110)]

    gains = {"held-out": [], "new": []}
    for repeat in range(REPEATS):
        training, held_out = cohort(2 * repeat), cohort(2 * repeat + 1)
        single = tuning.tune(training, held_out, lasso, 0.01, steps=40)
        each = tuning.tune(training, held_out, lasso, single.lam, tune_weights=True)
        gains["held-out"].append(each.history.max() - single.history.max())
        gains["new"].append(np.mean([score(each.coef, *x) - score(single.coef, *x) for x in new]))

    print("Log-likelihood of tuned weights, less that of the best single λ:")
    for rows, gain in gains.items():
        wins = np.sum(np.array(gain) > 0)
        print(f"  on {rows} rows {np.mean(gain):+.1f}, and higher in {wins} of {REPEATS} repeats")
    return gains


if __name__ == "__main__":
    main()
