"""BFGS corrections to the information, in place of computing it again at every step.

The information costs as much as tens of scores. But each step δ shows how it acts in one
direction: the score falls by about Iδ. A correction of rank two makes an old matrix agree.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpsh.core.arrays import dot, ratio


def correction(step: Array, fall: Array, expected: Array) -> tuple[Array, Array]:
    """(2, d) vectors and their (2,) weights, for a matrix that `expected` another `fall`.

    The weights are zero where the step is so short that the fall is rounding error.
    """
    actual, modelled = jnp.sum(step * fall), jnp.sum(step * expected)
    noise = 1e3 * float(jnp.finfo(step.dtype).eps) * jnp.sum(jnp.abs(step))
    trusted = (modelled > noise) & (actual > noise + 1e-3 * modelled)
    weights = ratio(jnp.asarray([1, -1], step.dtype), jnp.stack([actual, modelled]))
    return jnp.stack([fall, expected]), jnp.where(trusted, weights, 0)


def corrected(information: Array, steps: Array, falls: Array) -> Array:
    """The matrix corrected for each of (W, d) steps in turn, with two passes over it in all."""
    expected, (lanes, d) = dot(steps, information), steps.shape

    def add(lane: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        (vectors, weights), step = so_far, steps[lane]
        along = weights * jnp.sum(vectors * step[None, None], axis=2)
        earlier = jnp.sum(along[..., None] * vectors, axis=(0, 1))
        new = correction(step, falls[lane], expected[lane] + earlier)
        return vectors.at[lane].set(new[0]), weights.at[lane].set(new[1])

    none = jnp.zeros_like(jnp.stack([steps, steps], axis=1))
    vectors, weights = lax.fori_loop(0, lanes, add, (none, none[..., 0]))
    vectors = vectors.reshape(-1, d)
    return information + dot(vectors.T, weights.reshape(-1, 1) * vectors)
