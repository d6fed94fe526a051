"""Each center's influence on a coefficient from one gradient, against leaving that center out."""

import jax
import numpy as np

from jaxpsh import core, penalties, simulate

CENTERS = 40


def first_coefficient(center_weights, X, time, status, center):
    sets = core.risk_sets(time, status, center, "stratified", center_weights[center])
    solution = core.solve(X, sets, penalties.Lasso(), 0.02)
    return solution.coef[0], solution.converged


@jax.enable_x64(True)
def main():
    data = simulate.positive_stable(CENTERS, size=(10, 20, 30))
    rows = data.X, data.time, data.status, data.center
    fit = jax.jit(jax.value_and_grad(first_coefficient, has_aux=True))

    # Leaving a center out takes its weight from 1 to 0, so the change is about minus the slope.
    (estimate, converged), slope = fit(np.ones(CENTERS), *rows)
    predicted = -np.asarray(slope)

    refits, flags = np.array([fit(weights, *rows)[0] for weights in 1 - np.eye(CENTERS)]).T
    assert converged
    assert flags.all()
    actual = refits - float(estimate)

    correlation = np.corrcoef(predicted, actual)[0, 1]
    for k in np.argsort(-np.abs(actual))[:3]:
        print(f"without center {k:2}: {actual[k]:+.4f}; from the gradient: {predicted[k]:+.4f}")
    print(f"Correlation over {CENTERS} centers: {correlation:.4f}")
    return {"predicted": predicted, "actual": actual, "correlation": correlation}


if __name__ == "__main__":
    main()
