"""Count the loop steps of a registry path as an accelerator would run it, without one.

An accelerator waits for the host at each test of a `while` and at each `cond`: those are the round
trips. A `scan` has a known length, so its steps are sequential but need none. The path's program
is run here with a counter in every loop, after a check that its lowering for CUDA has no others.
It uses only the interface of version 0.1.0.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import export, lax
from jax.extend.core import Literal

from benchmarks import problems
from jaxpsh import core, penalties

_TRIP, _STEP = np.array([1, 0]), np.array([0, 1])


def counted(closed, *arguments):
    """A closed jaxpr's results, with its round trips and loop steps."""
    jaxpr, total = getattr(closed, "jaxpr", closed), jnp.zeros(2, int)
    given = [*getattr(closed, "consts", ()), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atoms):
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results, count = _apply(equation.primitive, equation.params, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
        total += count
    return read(jaxpr.outvars), total


def _apply(primitive, settings, inputs):
    if primitive.name == "while":
        tests, constants = settings["cond_nconsts"], settings["body_nconsts"]
        test, body = settings["cond_jaxpr"], settings["body_jaxpr"]

        def holds(state):
            return counted(test, *inputs[:tests], *state)[0][0]

        def step(carry):
            new, count = counted(body, *inputs[tests : tests + constants], *carry[0])
            going = holds(carry[0])  # under vmap, one for each lane
            pairs = zip(new, carry[0], strict=True)
            new = [
                jnp.where(going.reshape(going.shape + (1,) * (a.ndim - going.ndim)), a, b)
                for a, b in pairs
            ]
            return new, carry[1] + count + _TRIP + _STEP

        start = list(map(jnp.asarray, inputs[tests + constants :])), _TRIP
        return lax.while_loop(lambda carry: holds(carry[0]).any(), step, start)
    if primitive.name == "cond":
        branches = settings["branches"]
        if settings.get("branches_platforms"):
            return counted(branches[-1], *inputs[1:])  # the one that is not the CPU's
        cases = [lambda *x, branch=branch: counted(branch, *x) for branch in branches]
        results, count = lax.switch(inputs[0], cases, *inputs[1:])
        return results, count + _TRIP
    if primitive.name == "scan":
        constants, carried = settings["num_consts"], settings["num_carry"]

        def step(state, slices):
            results, count = counted(settings["jaxpr"], *inputs[:constants], *state, *slices)
            return results[:carried], (results[carried:], count + _STEP)

        state, rest = inputs[constants:][:carried], inputs[constants + carried :]
        state, (stacked, counts) = lax.scan(
            step, state, rest, settings["length"], settings["reverse"]
        )
        return [*state, *stacked], counts.sum(axis=0)
    inner = settings.get("jaxpr") or settings.get("call_jaxpr")
    if inner and primitive.name != "reduce":  # whose jaxpr only combines two elements
        return counted(inner, *inputs)
    results = primitive.bind(*inputs, **settings)
    return results if primitive.multiple_results else [results], 0


def _loops(closed):
    """How many loops the accelerator's branches of a jaxpr have."""
    found = 0
    for equation in getattr(closed, "jaxpr", closed).eqns:
        settings = equation.params
        parts = [x for name, x in settings.items() if name.endswith("jaxpr") and x is not None]
        parts += settings.get("branches", ())[-1 if settings.get("branches_platforms") else 0 :]
        found += (equation.primitive.name in ("while", "scan")) + sum(map(_loops, parts))
    return found


def main(rows):
    problem = problems.registry(int(rows))
    X = (problem.X - problem.X.mean(axis=0)) / problem.X.std(axis=0)

    def path(X, sets):
        return core.path(X, sets, penalties.Lasso(), problem.lambdas, tolerance=1e-8).converged

    arguments = X, core.risk_sets(problem.time, problem.status)
    program = jax.make_jaxpr(path)(*arguments)
    lowered = export.export(jax.jit(path), platforms=["cuda"])(*arguments).mlir_module()
    assert 0 < lowered.count("stablehlo.while") <= _loops(program)
    (converged,), counts = jax.jit(lambda *x: counted(program, *x))(*jax.tree.leaves(arguments))
    assert converged.all()
    print(json.dumps(counts.tolist()))


if __name__ == "__main__":
    with jax.enable_x64(True):
        main(*sys.argv[1:])
