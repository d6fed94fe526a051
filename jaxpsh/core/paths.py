"""Follow a grid of λ with a window of W of them, which are solved together.

Each λ in the window has a *lane*. In a round every lane proposes a Newton step, under `vmap`, and
one batched pass over the data gives the likelihoods and scores of all W proposals. When the
leading λ have converged the window slides on, and the new ones start from its last lane. A window
of one is the sequential path.

The path is defined by climbing from each solution to the next λ. Under SCAD or MCP, a lane that
started further away may have found another local maximum. So once it and its left neighbor have
all but converged, the step that the sequential path would take is proposed as well. Unless that
leads to the lane's own solution, the lane takes it and goes on from there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpsh.core.arrays import CPU_BATCH, choose
from jaxpsh.core.design import Derivatives, Objective
from jaxpsh.core.newton import Control, Secant, State, judge, learn, propose, skew_of
from jaxpsh.core.penalty import GroupPenalty

STRATEGIES = ("sequential", "vmap")

_ACCELERATOR_LANES = 64
_CPU_BYTES, _ACCELERATOR_BYTES = 2**30, 2**32
_USUAL_STEPS = 4  # at one λ, with information that serves well
_INFORMATION_ROUNDS = 4  # about what that costs
_TEACHERS = np.array([4, 2, 0], np.int32)  # how far to the left; the last is the lane itself
_NEARLY = 1e-4  # of λ: a violation that can hardly change which columns enter next


def lane_count(on_cpu: bool, cells: int, columns: int, itemsize: int) -> int:
    """The widest useful window whose temporaries fit in 1 GiB, or in 4 on an accelerator.

    A lane holds arrays the size of `RiskSets.cells` and of the information. Their counts lie
    above those in XLA's own analysis.
    """
    most, room = (CPU_BATCH, _CPU_BYTES) if on_cpu else (_ACCELERATOR_LANES, _ACCELERATOR_BYTES)
    return max(1, min(most, room // (itemsize * (16 * cells + 12 * columns**2))))


class Outcome(NamedTuple):
    """What is kept of each λ. `shrinkage` is the diagonal of nA."""

    coef: Any
    log_likelihood: Any
    converged: Any
    iterations: Any
    shrinkage: Any


class Window(NamedTuple):
    """How far a grid has been followed.

    Attributes:
        lanes: (W,) states. Once the grid is finished, each is the solution at its last λ.
        follows: (W,) whether a lane is known to be on the slope that leads from its left one.
        position: The first lane's place in the grid. `outcome` is final before it.
        end: How many of the grid's λ to solve.
        waiting: The lane at which the information must be computed next, or −1.
        rounds: How many passes over the data have been made.
        excess: The steps beyond the usual that λ have taken since the information was computed.
        outcome: (L + W,).
    """

    lanes: State
    follows: Any
    position: Any
    end: Any
    waiting: Any
    rounds: Any
    excess: Any
    outcome: Outcome


def open_window(xp: Any, start: State, lanes: int, length: int, end: Any) -> Window:
    """A window at the top of a grid of `length`. `xp` is `numpy` or `jax.numpy`."""
    copies = State._make(xp.asarray(x)[None].repeat(lanes, 0) for x in start.restarted())
    size = length + lanes
    matrix = xp.zeros((size, len(start.coef)), start.coef.dtype)
    blank = Outcome(matrix, matrix[:, 0], xp.zeros(size, bool), xp.zeros(size, np.int32), matrix)
    zero = np.int32(0)
    first, waiting = np.arange(lanes) == 0, np.int32(-1) + (start.stale & ~start.known)
    return Window(copies, first, zero, np.int32(end), waiting, zero, zero, blank)


def refreshed(xp: Any, window: Window, found: Derivatives) -> Window:
    """Give the waiting lane its derivatives over n, and lend the information from a stale lane on.

    No lane borrows a matrix much flatter than its own: a coefficient on its way to infinity would
    leap.
    """
    lanes, (value, score, information, _) = window.lanes, found
    curvatures = xp.diagonal(lanes.information, axis1=1, axis2=2)
    suits = xp.all(curvatures <= 2 * xp.diagonal(information)[None], axis=1)
    suits |= xp.all(lanes.coef == lanes.coef[window.waiting][None], axis=1)
    takes = (suits & (xp.cumsum(lanes.stale) > 0)) | (xp.arange(len(suits)) == window.waiting)
    lanes = lanes._replace(
        value=xp.where(lanes.known, lanes.value, value),  # unknown lanes are all at the start
        score=xp.where(lanes.known[:, None], lanes.score, score[None]),
        information=xp.where(takes[:, None, None], information[None], lanes.information),
        skew=xp.where(takes[:, None], skew_of(xp, found)[None], lanes.skew),
        known=xp.ones_like(lanes.known),
        stale=lanes.stale & ~takes,
        age=lanes.age * ~takes,
    )
    return window._replace(lanes=lanes, waiting=np.int32(-1), excess=np.int32(0))


def follow(
    objective: Objective, cost: GroupPenalty, start: State, control: Control, lanes: int
) -> Outcome:
    """The solution at each λ of `cost.lam`."""
    length, no_limit = len(cost.lam), np.int32(2**31 - 1)

    def refresh(window: Window) -> Window:
        found = objective.derivatives(window.lanes.coef[window.waiting])
        return refreshed(jnp, window, Derivatives._make(x / objective.rows for x in found))

    def stretch(window: Window) -> Window:
        # Under vmap a `cond` always runs both branches, but this loop runs only if it is needed.
        window = lax.while_loop(lambda window: window.waiting >= 0, refresh, window)
        return advance(objective, cost, window, control, no_limit, no_limit)

    window = open_window(jnp, start, lanes, length, length)
    window = lax.while_loop(lambda window: window.position < window.end, stretch, window)
    return jax.tree.map(lambda x: x[:length], window.outcome)


class _Review(NamedTuple):
    """What each lane should do next. Arrays are (W,)."""

    converged: Any
    climbing: Any
    checking: Any  # whether to propose the step from its left neighbor
    finished: Any  # a count: how many leading lanes can leave the window


def advance(
    objective: Objective,
    cost: GroupPenalty,
    window: Window,
    control: Control,
    rounds: Any,
    most: Any,
) -> Window:
    """Go down the grid `cost.lam` until it ends, a lane needs the information, or `rounds` pass.

    The grid ends early at a solution with more than `most` columns.
    """
    n, limit = objective.rows, window.rounds + jnp.minimum(rounds, 2**30)

    def at(window: Window) -> GroupPenalty:
        places = window.position + jnp.arange(len(window.follows), dtype=jnp.int32)
        return cost._replace(lam=cost.lam[jnp.minimum(places, window.end - 1)])

    def unfinished(carry: tuple[Window, _Review]) -> Array:
        window = carry[0]
        return (window.position < window.end) & (window.waiting < 0) & (window.rounds < limit)

    def turn(carry: tuple[Window, _Review]) -> tuple[Window, _Review]:
        window, review = carry
        window = lax.cond(
            (review.finished == 0) & jnp.any(review.climbing | review.checking),
            lambda: _round(objective, n, at(window), window, review, control),
            lambda: _slide(n, at(window), window, review),
        )
        return _review(at(window), window, control, most)

    idle = np.zeros(len(window.follows), bool)
    return lax.while_loop(unfinished, turn, (window, _Review(idle, idle, idle, np.int32(0))))[0]


def _review(
    cost: GroupPenalty, window: Window, control: Control, most: Any
) -> tuple[Window, _Review]:
    lanes, size = window.lanes, len(window.follows)
    lane = jnp.arange(size, dtype=jnp.int32)
    used = window.position + lane < window.end
    violation = _each(GroupPenalty.violation, cost, lanes.coef, lanes.score)
    far = (violation > control.tolerance) & (lanes.iterations < control.max_iterations)
    climbing = used & (far | ~lanes.known)

    nearly = ~climbing | (lanes.known & (violation <= _NEARLY * cost.lam))
    left_nearly = _from_left(nearly, True)
    follows = (window.follows & left_nearly) | cost.penalty.convex | ~used
    checking = ~follows & nearly & left_nearly

    # A lane stays until its right neighbor has been checked against it.
    solved = used & ~climbing & follows
    finished = jnp.min(jnp.where(solved & jnp.append(follows[1:], True), size, lane))
    saturated = (lane < finished) & (jnp.count_nonzero(lanes.coef, axis=1) > most)
    end = jnp.min(jnp.where(saturated, window.position + lane + 1, window.end))
    finished = jnp.minimum(finished, end - window.position)

    asking = lanes.stale & climbing & (finished == 0)
    # The last lane's information will serve longest, but a lane in trouble needs its own. So
    # does one under a concave penalty, where the model also decides which columns enter.
    troubled = asking & ((lanes.damping > 0) | jnp.logical_not(cost.penalty.convex))
    last = jnp.max(jnp.where(asking, lane, -1))
    waiting = jnp.where(troubled.any(), jnp.argmax(troubled).astype(jnp.int32), last)
    window = window._replace(follows=follows, end=end, waiting=waiting)
    return window, _Review(violation <= control.tolerance, climbing, checking, finished)


def _round(
    objective: Objective,
    n: Array,
    cost: GroupPenalty,
    window: Window,
    review: _Review,
    control: Control,
) -> Window:
    """A Newton step in each lane that needs one."""
    own, follows, checking = window.lanes, window.follows, review.checking
    base, moving = own, review.climbing
    may_stray = len(follows) > 1 and cost.penalty.convex is not True
    if may_stray:
        left = jax.tree.map(lambda x: jnp.roll(x, 1, axis=0), own).restarted()
        base = choose(checking, left, own)
    coef = _each(partial(propose, control=control), cost, base, moving | checking)
    if may_stray:
        strayed = checking & ~_each(_leads_to, cost, base.coef, coef, own.coef)
        moving = (moving & ~checking) | strayed
        follows = (follows | checking) & ~_from_left(strayed, False)

    def step() -> State:
        values, scores = objective.evaluate(coef)
        judged = choose(moving, _each(judge, cost, base, coef, values / n, scores / n), own)
        return _learn(judged, choose(moving, base, own), cost.penalty.convex)

    lanes = lax.cond(moving.any(), step, lambda: own) if may_stray else step()
    return window._replace(lanes=lanes, follows=follows, rounds=window.rounds + moving.any())


def _learn(lanes: State, before: State, convex: Any) -> State:
    """Correct each lane's information by the steps of some lanes to its left, and then its own.

    Those lanes are older, so their steps have the directions that its own will take later. The
    first lanes wrap around to the last. Unless the penalty is `convex` a lane has only its own
    step, since the information then decides which maximum is reached.
    """
    size = len(lanes.coef)
    secants = Secant(lanes.coef - before.coef, before.score, lanes.score)
    if size == 1:
        lane, secant = jax.tree.map(lambda x: x[0], (lanes, secants))
        return jax.tree.map(lambda x: x[None], learn(lane, secant, own=True))

    def from_lane(lanes: State, back: Any) -> tuple[State, None]:
        source = (jnp.arange(size, dtype=jnp.int32) - back) % size
        theirs = jax.tree.map(lambda x: x[source], secants)
        theirs = theirs._replace(step=theirs.step * ((back == 0) | convex))
        return jax.vmap(learn, (0, 0, None))(lanes, theirs, back == 0), None

    return lax.scan(from_lane, lanes, _TEACHERS)[0]


def _leads_to(cost: GroupPenalty, start: Array, proposal: Array, solution: Array) -> Array:
    """Whether a step from `start` has the columns of `solution`, and goes nearly all the way."""
    sizes = cost.groups.norm(jnp.stack([proposal, solution]))
    missed, whole = (jnp.abs(solution - b) * cost.groups.spread for b in (proposal, start))
    close = jnp.max(missed) <= jnp.max(whole) / 10 + 10 * _NEARLY * cost.lam
    return close & jnp.all((sizes[0] > 0) == (sizes[1] > 0))


def _slide(n: Array, cost: GroupPenalty, window: Window, review: _Review) -> Window:
    """Record the finished lanes, and fill the window from its last one."""
    lanes, size, by = window.lanes, len(window.follows), review.finished
    shrinkage = n * _each(GroupPenalty.lqa_diagonal, cost, lanes.coef)
    found = Outcome(lanes.coef, n * lanes.value, review.converged, lanes.iterations, shrinkage)
    outcome = jax.tree.map(
        lambda old, new: lax.dynamic_update_slice_in_dim(old, new, window.position, 0),
        window.outcome,
        found,
    )
    lane = jnp.arange(size, dtype=jnp.int32)
    wanted = lane + by
    source = jnp.minimum(wanted, jnp.minimum(size, window.end - window.position) - 1)
    position, excess = window.position + by, window.excess
    if size > 1:
        # Once old information has wasted as much as new would cost, it is renewed.
        wasted = (lanes.iterations - _USUAL_STEPS).clip(0) * (lane < by)
        excess += jnp.sum(wasted, dtype=jnp.int32)
        due = (excess >= _INFORMATION_ROUNDS * size) & (position + 2 * size <= window.end)
        lanes = jax.tree.map(lambda x: x[source], lanes._replace(stale=lanes.stale | due))
    entering = wanted > source
    lanes = lanes.restarted(entering)
    follows = (window.follows[source] & ~entering) | (lane == 0)
    return window._replace(
        lanes=lanes, follows=follows, position=position, excess=excess, outcome=outcome
    )


def _each(function: Callable[..., Any], cost: GroupPenalty, *lanes: Any) -> Any:
    """`function(cost, ...)` in each lane. A single one is not vmapped, which keeps slices cheap."""

    def one(lam: Array, *arguments: Any) -> Any:
        return function(cost._replace(lam=lam), *arguments)

    if len(cost.lam) > 1:
        return jax.vmap(one)(cost.lam, *lanes)
    alone = one(*jax.tree.map(lambda x: x[0], (cost.lam, *lanes)))
    return jax.tree.map(lambda x: x[None], alone)


def _from_left(flags: Array, first: bool) -> Array:
    return jnp.append(first, flags[:-1])
