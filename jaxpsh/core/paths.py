"""Follow a grid of λ downward, solving a window of W neighboring values together.

Each λ in the window is a *lane*. In a round, every lane proposes a Newton step, under `vmap`, and
one pass over the data gives the likelihoods and scores of all W proposals. The lanes share one
information matrix. When the first lanes have converged the window slides on, and each new λ starts
from the one before it. A window of one is the sequential path.

Under SCAD or MCP the start decides which maximum is reached. So a λ waits until the one before it
has settled on its columns and nearly converged, and the lanes overlap only in their last steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpsh.core import coordinate, lqa
from jaxpsh.core.arrays import choose, in_turn_on_cpu
from jaxpsh.core.callers import varying_as
from jaxpsh.core.design import Objective
from jaxpsh.core.fast import conjugate, secants
from jaxpsh.core.fast.blocks import CPU_BATCH
from jaxpsh.core.newton import Iterate, judge, propose
from jaxpsh.core.penalty import GroupPenalty
from jaxpsh.core.quadratic import Improve

NO_LIMIT = np.int32(2**30)
_SOLVERS: dict[str, Improve] = {
    "lqa": lqa.improve,
    "cd": coordinate.improve,
    "cg": partial(lqa.improve, step=conjugate.step),
}
_NARROW = 128  # columns, up to which a Cholesky factor costs little beside a pass over the data
_SMALL_CELLS, _SMALL_COLUMNS = 4097, 32
_ACCELERATOR_LANES = 32
_CPU_BYTES, _ACCELERATOR_BYTES = 2**30, 2**32
_NEARLY = 0.02  # of λ: a violation that hardly changes where the next λ goes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Control:
    """How to solve, and when to stop."""

    tolerance: Any
    max_iterations: Any
    solver: str = field(metadata={"static": True})
    lanes: int = field(metadata={"static": True})


class Workload(NamedTuple):
    """What the "auto" choices depend on. `cells` is that of `RiskSets`."""

    cells: int
    columns: int
    dtype: Any
    lambdas: int
    convex: bool
    on_cpu: bool


def resolve(solver: str, strategy: str, work: Workload) -> tuple[str, int]:
    """The solver and the number of lanes for a user's choices, "auto" included."""
    cells, columns, dtype, lambdas, convex, on_cpu = work
    if solver == "auto":
        solver = "cg" if on_cpu and columns > _NARROW else "lqa"
    # Under a concave penalty most lanes would be waiting, and a CPU pays for each. On a small table
    # even a second costs more than the passes over the rows that it saves.
    small = on_cpu and cells <= _SMALL_CELLS and columns <= _SMALL_COLUMNS
    if strategy == "sequential" or (strategy == "auto" and small and not convex):
        return solver, 1
    most = (CPU_BATCH if convex else 2) if on_cpu else _ACCELERATOR_LANES
    # A lane's temporaries, counted a little above XLA's own analysis of them.
    lane = np.dtype(dtype).itemsize * (17 * cells + 6 * columns**2 * (solver != "cg"))
    room = _CPU_BYTES if on_cpu else _ACCELERATOR_BYTES
    return solver, max(1, min(most, room // lane, lambdas))


class PathState(NamedTuple):
    """How far a grid has been followed.

    Attributes:
        iterates: One for each λ, and W spare ones. Those before `position` are final.
        converged: For each of those.
        information: (d, d) over n, as the lanes share it.
        position: The first λ of the window.
        begun: The last λ that has an iterate of its own. Later ones start from it.
        end: How many λ to solve.
        stale: The λ at which the information must be computed before the next round, or −1.
        rounds: How many passes over the data have been made.
    """

    iterates: Iterate
    converged: Any
    information: Any
    position: Any
    begun: Any
    end: Any
    stale: Any
    rounds: Any


def begin(xp: Any, start: Iterate, information: Any, room: int, end: Any) -> PathState:
    """The top of a grid of `end` values, in a table of `room`. `xp` is `numpy` or `jax.numpy`."""
    iterates = Iterate._make(xp.asarray(x)[None].repeat(room, 0) for x in _restarted(xp, start))
    zero = np.int32(0)
    return PathState(
        iterates, np.zeros(room, bool), information, zero, zero, np.int32(end), zero - 1, zero
    )


def follow(
    objective: Objective, penalty: GroupPenalty, start: Iterate, control: Control
) -> PathState:
    """Solve at each λ of `penalty.lam`, as one program."""

    def stretch(state: PathState) -> PathState:
        # Under a caller's vmap a `cond` runs both branches, but a loop runs only if it is needed.
        state = lax.while_loop(lambda state: state.stale >= 0, inform, state)
        return advance(objective, penalty, state, control, NO_LIMIT, NO_LIMIT)

    def inform(state: PathState) -> PathState:
        information = objective.information(state.iterates.coef[state.stale]) / objective.rows
        return varying_as(informed(state, information, state.stale), state)

    length, unknown = len(penalty.lam), jnp.outer(start.coef, jnp.zeros_like(start.coef))
    state = begin(jnp, start, unknown, length + control.lanes, length)._replace(stale=np.int32(0))
    state = varying_as(state, (objective, penalty, start, control))
    return lax.while_loop(lambda state: state.position < state.end, stretch, state)


def informed(state: PathState, information: Any, at: Any) -> PathState:
    """The state with the information of the λ `at`, which needs none of the lanes' corrections."""
    old = state.iterates
    iterates = old._replace(
        step=np.zeros(old.step.shape, old.step.dtype),
        age=(at != np.arange(len(old.age))).astype("int32"),
        stale=np.zeros(len(old.age), bool),
    )
    return state._replace(iterates=iterates, information=information, stale=np.int32(-1))


def advance(
    objective: Objective,
    penalty: GroupPenalty,
    state: PathState,
    control: Control,
    rounds: Any,
    most: Any,
) -> PathState:
    """Go down the grid until it ends, a lane needs the information, or `rounds` have passed.

    The grid ends early at a solution with more than `most` columns.
    """
    n, limit, lane = objective.rows, state.rounds + rounds, jnp.arange(control.lanes, dtype="int32")
    concave = jnp.logical_not(penalty.penalty.convex)

    def unfinished(state: PathState) -> Array:
        return (state.position < state.end) & (state.stale < 0) & (state.rounds < limit)

    def turn(state: PathState) -> PathState:
        """Slide the window past the λ that are done. If there are none, step."""
        place = state.position + lane
        in_lanes = penalty._replace(lam=penalty.lam[jnp.minimum(place, state.end - 1)])
        lanes = jax.tree.map(lambda x: x[jnp.minimum(place, state.begun)], state.iterates)
        lanes = choose(place > state.begun, _restarted(jnp, lanes), lanes)

        violation = _each(GroupPenalty.violation, in_lanes, lanes.coef, lanes.score)
        climbing = (violation > control.tolerance) & (lanes.iterations < control.max_iterations)
        climbing = (place < state.end) & (climbing | (lanes.iterations < 0))
        # The lanes after an unsettled one wait, and will start from wherever it has got to.
        far = concave & (violation > _NEARLY * in_lanes.lam)
        last = _first(climbing & (far | (lanes.damping > 0)), control.lanes - 1)
        moving, finished = climbing & (lane <= last), _first(climbing, control.lanes)
        # What a later λ learns beyond a jump could carry an earlier one over it too.
        informs = moving & ~(concave & (lane > 0))
        asking = _first(informs & lanes.stale, control.lanes)
        asks = (finished == 0) & (asking < control.lanes)

        def step() -> tuple[Iterate, Array, Array]:
            gap = jnp.where(moving & (lanes.iterations >= 0), violation, jnp.inf)
            after = _round(objective, n, in_lanes, lanes, gap, state.information, control)
            after = choose(moving, after, lanes)
            steps = jnp.where(informs[:, None], after.step, 0)
            jumped = _first(concave & _jumped(in_lanes, lanes.coef, after.coef), last)
            information = secants.corrected(state.information, steps, after.fall)
            return after, information, jnp.minimum(last, jumped)

        steps = (finished == 0) & ~asks
        lanes, information, last = lax.cond(steps, step, lambda: (lanes, state.information, last))

        saturated = (lane < finished) & (jnp.count_nonzero(lanes.coef, axis=1) > most)
        end = jnp.min(jnp.where(saturated, place + 1, state.end))
        iterates, converged = jax.tree.map(
            lambda table, new: lax.dynamic_update_slice_in_dim(table, new, state.position, 0),
            (state.iterates, state.converged),
            (lanes, violation <= control.tolerance),
        )
        return PathState(
            iterates=iterates,
            converged=converged,
            information=information,
            position=jnp.minimum(state.position + finished, end),
            begun=state.position + last,
            end=end,
            stale=jnp.where(asks, state.position + asking, -1),
            rounds=state.rounds + steps.astype("int32"),
        )

    return lax.while_loop(unfinished, turn, state)


def _round(
    objective: Objective,
    n: Array,
    penalty: GroupPenalty,
    lanes: Iterate,
    gap: Array,
    information: Array,
    control: Control,
) -> Iterate:
    """A Newton step in each lane. `gap` is its violation, or ∞ if it is only to be evaluated."""
    finest = control.tolerance / 10
    model: Callable[..., Array] = partial(propose, improve=_SOLVERS[control.solver])
    if control.solver == "cd":  # whose lanes visit different columns
        model = in_turn_on_cpu(model)
    # The model is only an approximation, so it is solved until the gap has shrunk by a factor.
    target = jnp.maximum((3e-2 if control.solver == "cg" else 1e-3) * gap, finest)
    coefs = _each(lambda *lane: model(*lane, finest, information), penalty, lanes, target)
    values, scores = objective.evaluate(coefs)
    verdict = partial(judge, information=information)
    return _each(verdict, penalty, lanes, coefs, values / n, scores / n)


def _jumped(penalty: GroupPenalty, before: Array, after: Array) -> Array:
    """(W,) which lanes have changed their columns, or moved as far as to another maximum."""
    distance = jnp.max(jnp.abs(after - before) * penalty.groups.spread[None], axis=1)
    return jnp.any((after == 0) != (before == 0), axis=1) | (distance > penalty.lam / 2)


def _restarted(xp: Any, at: Iterate) -> Iterate:
    """The same point, as the start of another λ."""
    zeros = {name: xp.zeros_like(getattr(at, name)) for name in ("damping", "stale")}
    return at._replace(iterations=xp.minimum(at.iterations, 0), age=xp.minimum(at.age, 1), **zeros)


def _each(function: Any, penalty: GroupPenalty, *lanes: Any) -> Any:
    """`function(penalty, ...)` in each lane. A single one is not vmapped, which compiles sooner."""

    def one(lam: Array, *arguments: Any) -> Any:
        return function(penalty._replace(lam=lam), *arguments)

    if len(penalty.lam) > 1:
        return jax.vmap(one)(penalty.lam, *lanes)
    alone = one(*jax.tree.map(lambda x: x[0], (penalty.lam, *lanes)))
    return jax.tree.map(lambda x: x[None], alone)


def _first(flags: Array, otherwise: Any) -> Array:
    """The first lane that is flagged."""
    return jnp.min(jnp.where(flags, jnp.arange(len(flags), dtype="int32"), otherwise))
