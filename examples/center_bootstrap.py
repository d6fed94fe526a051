"""A bootstrap over centers in one vmapped call, against the marginal model's sandwich."""

import jax
import numpy as np

import jaxpsh
from jaxpsh import core, simulate

CENTERS, DRAWS = 100, 400


def refit(draws, X, time, status, center):
    """A center drawn twice has weight 2, and one not drawn has weight 0: no shape changes."""
    sets = core.risk_sets(time, status, center, "marginal", draws[center])
    return core.solve(X, sets, None, 0.0)


@jax.enable_x64(True)
def main():
    data = simulate.positive_stable(CENTERS, size=4, marginal=True, within_correlation=0.5)
    rows = data.X, data.time, data.status, data.center
    draws = np.random.default_rng(0).multinomial(CENTERS, np.ones(CENTERS) / CENTERS, DRAWS)

    refits = jax.jit(jax.vmap(refit, (0, None, None, None, None)))(draws, *rows)
    assert refits.converged.all()

    bootstrap = np.std(np.asarray(refits.coef), axis=0, ddof=1)
    sandwich = jaxpsh.fit(*rows, model="marginal", penalty=None).se
    print("bootstrap standard errors:", bootstrap.round(3))
    print("sandwich standard errors: ", sandwich.round(3))
    print(f"Mean ratio: {np.mean(bootstrap / sandwich):.2f}")
    return {"bootstrap": bootstrap, "sandwich": sandwich}


if __name__ == "__main__":
    main()
