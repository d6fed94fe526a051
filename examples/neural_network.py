"""Train a small network on the stratified likelihood, in mini-batches of whole centers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxpsh import core, metrics, simulate, tuning


def cohort(seed):
    """60 centers of 40 rows. Risk rises with z4, which is recorded as ±(z4 + 3) / 3: a V shape."""
    data = simulate.positive_stable(centers=60, size=40, seed=seed)
    X = data.X.copy()
    sign = np.random.default_rng(seed).choice([-1, 1], len(X))
    X[:, 3] = sign * np.abs(X[:, 3] + 3) / 3
    return X, data


def network(params, X):
    return X @ params["linear"] + jnp.tanh(X @ params["in"] + params["bias"][None]) @ params["out"]


def linear(params, X):
    return X @ params["linear"]


def train(predictor, params, X, data, epochs=30):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 6 * epochs))

    @jax.jit
    def step(params, state, X, sets):
        gradient = jax.grad(lambda p: -core.partial_likelihood(predictor(p, X), sets))(params)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, change), state

    state = optimizer.init(params)
    for epoch in range(epochs):
        for rows, center, weights in tuning.center_batches(data.center, size=400, seed=epoch):
            sets = core.risk_sets(data.time[rows], data.status[rows], center, "stratified", weights)
            params, state = step(params, state, X[rows], sets)
    return params


def main():
    (X, data), (new_X, new) = cohort(seed=0), cohort(seed=1)
    rng = np.random.default_rng(0)
    shapes = {"linear": 8, "in": (8, 8), "bias": 8, "out": 8}
    start = {name: rng.normal(0, 0.3, shape) for name, shape in shapes.items()}

    figures = {}
    for predictor in (linear, network):
        risk = np.asarray(predictor(train(predictor, start, X, data), new_X))
        figures[predictor.__name__] = metrics.c_index(risk, new.time, new.status, new.center)
    figures["truth"] = metrics.c_index(new.X @ new.coef, new.time, new.status, new.center)
    for name, value in figures.items():
        print(f"C-index in new centers, {name}: {value:.3f}")
    return figures


if __name__ == "__main__":
    main()
