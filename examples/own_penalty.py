"""A new penalty is a class with a value. Its derivatives come from autodiff."""

import jax.numpy as jnp
import numpy as np

import jaxpsh
from jaxpsh import simulate


class Arctan(jaxpsh.penalties.Penalty):
    """Like the LASSO near zero, and nearly flat well past the knee."""

    knee: float = 0.2

    def value(self, size, lam):
        return lam * self.knee * jnp.arctan(size / self.knee)


def main():
    data = simulate.three_centers(rows=400)
    fits = [
        jaxpsh.fit(data.X, data.time, data.status, data.center, penalty=Arctan(), options=options)
        for options in (jaxpsh.Options(solver="lqa"), jaxpsh.Options(solver="cd"))
    ]
    gap = np.abs(fits[0].path.coef - fits[1].path.coef).max()
    print("true coefficients:  ", data.coef)
    print("fitted with Arctan():", fits[0].coef.round(2))
    print(f"The two solvers' paths differ by at most {gap:.0e}.")
    return {"truth": data.coef, "lqa": fits[0], "cd": fits[1], "gap": gap}


if __name__ == "__main__":
    main()
