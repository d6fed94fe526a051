import jax
import jax.numpy as jnp
from jax import lax
from numpy.testing import assert_allclose

from benchmarks.loops import counted


def test_the_counter_gives_a_programs_result_with_its_round_trips_and_steps():
    @jax.jit
    def halved(x):
        x = lax.scan(lambda x, _: (x / 2, None), x, length=2)[0]
        return lax.cond(x[0, 0] > 0, lambda: x, lambda: -x)

    def program(x):
        x = lax.while_loop(lambda x: x[0, 0] > 1, halved, x)
        zeros = (jnp.zeros((), x.dtype),) * 2
        return lax.reduce((x, x**2), zeros, lambda a, b: (a[0] + b[0], a[1] + b[1]), (1,))[1]

    x = jnp.full((2, 3), 64.0)
    (result,), counts = counted(jax.make_jaxpr(program)(x), x)
    assert_allclose(result, [3, 3])
    # Three turns of the `while` take four tests and three `cond`s, and each has two inner steps.
    assert counts.tolist() == [4 + 3, 3 + 3 * 2]
