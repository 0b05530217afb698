"""The best order that the terms and the store allow, from every level and at every price.

Quantities here are counted in steps of the lattice, and positions from its lowest level.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Scalar

from spotinv_jax.models.dated.theta import ROUNDING

frozen = lax.stop_gradient

# The argmin is packed into the low 12 bits of the mantissa, so that one `minimum` finds both the
# least value and its level. That changes the value by 1e-12 of its size.
_LEVEL_BITS = 2**12 - 1
# The value of an order that is not allowed. Infinity would not do, since it has no mantissa to use.
FORBIDDEN = 2.0**1000


class Limits(NamedTuple):
    """One date's `Terms`, the position of a `full` store, and the whole steps in a lot, or 0."""

    least: Float[Array, "*date"]
    most: Float[Array, "*date"]
    lot: Float[Array, "*date"]
    full: Float[Array, "*date"]
    stride: Int[Array, "*date"]


class Order(NamedTuple):
    """Where the best order ends, and J there, which is huge if none is allowed."""

    end: Float[Array, "*node level"]
    value: Float[Array, "*node level"]


def _raised(J: Float[Array, "node level"], by: Int[Array, ""]) -> Float[Array, "node level"]:
    """Return J a whole number of levels higher up."""
    padded = jnp.pad(J, ((0, 0), (0, J.shape[1])), constant_values=FORBIDDEN)
    return lax.dynamic_slice_in_dim(padded, by, J.shape[1], axis=1, allow_negative_indices=False)


def _running_minimum(
    J: Float[Array, "node level"],
    first: Int[Array, ""],
    stride: Int[Array, ""],
    count: Int[Array, ""],
) -> Order:
    """Return the least of `count` levels, `stride` apart and starting `first` above each level.

    The window doubles at each pass, as in the prefix scan of Hillis and Steele (1986), so it takes
    log₂(count) passes over the table.
    """

    def double(
        state: tuple[Int[Array, ""], Float[Array, "node level"]],
    ) -> tuple[Int[Array, ""], Float[Array, "node level"]]:
        covered, least = state
        more = jnp.minimum(covered, count - covered)
        return covered + more, jnp.minimum(least, _raised(least, more * stride))

    marked = (J.view(int) & ~_LEVEL_BITS | np.arange(J.shape[1])).view(float)
    least = _raised(
        lax.while_loop(lambda state: state[0] < count, double, (jnp.asarray(1), marked))[1], first
    )
    return Order((least.view(int) & _LEVEL_BITS).astype(float), least)


def best_order(J: Float[Array, "node level"], limits: Limits) -> Order:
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


def movable(end: Float[Array, "*node level"], limits: Limits) -> Float[Array, "*node level"]:
    """Return `end` unchanged, but with the derivative of the limit on which it lies.

    The best order is found without derivatives. By the envelope theorem that loses nothing where
    it is free to move. An order that is held by a limit, or is so many lots, moves with that.
    """
    level, moved = np.arange(end.shape[-1]), Limits(*(x - frozen(x) for x in limits))
    size = end - level
    limited = jnp.where(jnp.abs(size - limits.most) < ROUNDING, moved.most, 0.0)
    limited = jnp.where(jnp.abs(end - limits.full) < ROUNDING, moved.full, limited)
    limited = jnp.where(jnp.abs(size - limits.least) < ROUNDING, moved.least, limited)
    in_lots = size * (moved.lot / jnp.maximum(limits.stride, 1))
    return end + jnp.where(limits.stride > 0, in_lots, jnp.where(size > 0, limited, 0.0))


def between(
    J: Float[Array, "*node level"], position: Float[Array, "*node level"]
) -> Float[Array, "*node level"]:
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


def nearly_fitting(
    ordering: Float[Array, "node level"],
    W: Float[Array, "node level"],
    limits: Limits,
    blur: Scalar,
) -> Float[Array, "node level"]:
    """Return what W gains from orders that miss the store by less than a step.

    `ordering` is K + J. W jumps at the stock from which an order stops fitting. A level stands for
    all the stocks within a step, once demand has spread them by the share `blur` of a step. So
    that part of them which fits gets the gain. Without this, the cost would be a staircase in the
    capacity, and its derivative would miss the jumps.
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
