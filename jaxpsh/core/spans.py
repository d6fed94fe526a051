"""Sum rows over the span of bins between their entry and their exit, without subtracting.

Subtracting the rows that have not yet entered from a running sum would lose every digit to one
late entrant with a large predictor. Instead a span [a, b] is cut where the binary forms of a and
b first differ. Its left part then runs to the end of a block of 2ᵏ bins, and its right part from
the start of the next, so both are running sums that restart at each block: two for every k.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpsh.core.running_sums import running_sum
from jaxpsh.core.timeline import Timeline, segment_sum


def levels(bins: int) -> int:
    """How many sizes of block there are: single bins, each power of two, and a whole stratum."""
    return bins.bit_length() + 2


def sum_over_spans(risk: Array, scale: Array, shift: Array, line: Timeline) -> Array:
    """(T, L) Σ risk × exp(scale − shift) over the rows that have entered and not left.

    `risk` is (n, L). `scale` and `shift` broadcast to (n, L) and (T, L), and the latter does not
    rise within a stratum.
    """
    assert line.entered is not None
    size, first, last = len(line.joined), line.entered + 1, line.last
    count, shift = levels(size), jnp.broadcast_to(shift, (size, shift.shape[1]))
    late, present = line.entered > 0, (last > 0) & (first <= last)
    # Level 0 is a single bin. The top one, for rows followed from the start, is never cut.
    level = jnp.where(late, 32 - lax.clz(first ^ last), count - 1)
    block = 2 ** np.arange(-1, count - 1).clip(0)
    uncut = line.joined[:, None] & (np.arange(size)[:, None] % block[None] != 0)
    fall = (shift - jnp.roll(shift, 1, axis=0))[:, None]

    def part(bins: Array, used: Array, step: Array, reverse: bool) -> Array:
        bins = jnp.where(used, bins, 0)
        values = risk * jnp.exp(jnp.where(used[:, None], scale - shift[bins], -jnp.inf))
        sums = segment_sum(values, bins * count + level, size * count).reshape(size, count, -1)
        link = jnp.exp(jnp.where(uncut[..., None], step, -jnp.inf))
        return running_sum(sums, link, reverse=reverse)

    rise = jnp.minimum(-fall, 0.9 * float(np.log(jnp.finfo(risk.dtype).max)))
    left = part(first, present & late & (level > 0), rise, reverse=False)
    return jnp.sum(left + part(last, present, fall, reverse=True), axis=1)
