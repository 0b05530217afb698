"""The best order that the terms and the store allow, from every level and at every price.

Quantities here are counted in steps of the lattice, and positions from its lowest level.
Tables are by [node, level].
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax.models.dated.theta import ROUNDING

frozen = lax.stop_gradient

# A minimum carries its level in these last bits, which costs it 1e-12 of its size.
_LEVEL_BITS = 2**12 - 1
FORBIDDEN = 2.0**1000  # infinity has no last bits


class Limits(NamedTuple):
    """One date's `Terms`, the position of a `full` store, and the whole steps in a lot, or 0."""

    least: Array
    most: Array
    lot: Array
    full: Array
    stride: Array


class Order(NamedTuple):
    """Where the best order ends, and J there, which is huge if none is allowed."""

    end: Array
    value: Array


def _raised(J: Array, by: Array) -> Array:
    """Return J a whole number of levels higher up."""
    padded = jnp.pad(J, ((0, 0), (0, J.shape[1])), constant_values=FORBIDDEN)
    return lax.dynamic_slice_in_dim(padded, by, J.shape[1], axis=1, allow_negative_indices=False)


def _running_minimum(J: Array, first: Array, stride: Array, count: Array) -> Order:
    """Return the least of `count` levels, `stride` apart and starting `first` above each level."""

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        covered, least = state
        more = jnp.minimum(covered, count - covered)
        return covered + more, jnp.minimum(least, _raised(least, more * stride))

    marked = (J.view(int) & ~_LEVEL_BITS | np.arange(J.shape[1])).view(float)
    least = _raised(
        lax.while_loop(lambda state: state[0] < count, double, (jnp.asarray(1), marked))[1], first
    )
    return Order((least.view(int) & _LEVEL_BITS).astype(float), least)


def best_order(J: Array, limits: Limits) -> Order:
    """Minimise J over the allowed orders. One in lots ends on a level; others may end between."""
    level, (least, most, _, full, stride) = np.arange(J.shape[1]), limits
    first = jnp.clip(jnp.ceil(least - ROUNDING), 1, level.size).astype(int)
    last = jnp.minimum(jnp.floor(most + ROUNDING), level.size).astype(int)
    fitting = jnp.where((level <= full + ROUNDING) & (first <= last), J, FORBIDDEN)
    apart = jnp.maximum(stride, 1)
    end, value = _running_minimum(fitting, first, apart, (last - first) // apart + 1)

    lowest, highest = level + least, jnp.minimum(level + most, full)
    allowed = (stride == 0) & (lowest <= highest + ROUNDING) & (level < highest)
    for limit in (lowest, highest):
        below = jnp.clip(limit, 0, level[-2]).astype(int)
        there = J[:, below] + (limit - below) * (J[:, below + 1] - J[:, below])
        better = allowed & (there <= value)
        end, value = jnp.where(better, limit, end), jnp.where(better, there, value)
    return Order(end, value)


def movable(end: Array, limits: Limits) -> Array:
    """Return `end`, written so that it follows the limit that it lies on, or its count of lots."""
    level, moved = np.arange(end.shape[-1]), Limits(*(x - frozen(x) for x in limits))
    size = end - level
    limited = jnp.where(jnp.abs(size - limits.most) < ROUNDING, moved.most, 0.0)
    limited = jnp.where(jnp.abs(end - limits.full) < ROUNDING, moved.full, limited)
    limited = jnp.where(jnp.abs(size - limits.least) < ROUNDING, moved.least, limited)
    in_lots = size * (moved.lot / jnp.maximum(limits.stride, 1))
    return end + jnp.where(limits.stride > 0, in_lots, jnp.where(size > 0, limited, 0.0))


def between(J: Array, position: Array) -> Array:
    """Interpolate J at a `position` for each level.

    On a level itself, odd levels take the slope below and even ones that above. Derivatives
    in the position are then right on average.
    """
    count = J.shape[-1]
    nudge = ROUNDING * (1 - 2 * (np.arange(count) % 2))
    below = jnp.clip(position + nudge, 0, count - 2).astype(jnp.int32)
    flat = below + np.arange(0, J.size, count, dtype=np.int32).reshape(*J.shape[:-1], 1)
    low, high = (
        J.ravel().at[flat + k].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for k in (0, 1)
    )
    return low + (position - below) * (high - low)


def nearly_fitting(ordering: Array, W: Array, limits: Limits, blur: Array) -> Array:
    """Return what W gains from orders that miss the store by less than a step.

    `ordering` is K + J. W jumps where an order stops fitting, and a level stands for the step
    around it. So a share of the level gets the gain, as far as demand has `blur`red it, and the
    derivative moves that share.
    """
    level, (least, most, lot, full, stride) = np.arange(W.shape[-1]), limits
    lots = (jnp.floor((full + ROUNDING - level) / jnp.maximum(stride, 1)) + 1) * lot
    size = jnp.where((stride > 0) & (lots > least), lots, least)
    room = full - level - size
    nearly = (room >= -1) & (room < -ROUNDING) & (size <= most + ROUNDING) & (full < level[-1])
    share = frozen(jnp.maximum(1 + room / jnp.maximum(blur, ROUNDING), 0) - room) + room
    beyond = lax.dynamic_slice_in_dim(
        ordering, (full + 1).astype(int), 1, 1, allow_negative_indices=False
    )
    return jnp.where(nearly, share, 0.0) * jnp.minimum(beyond - W, 0)
