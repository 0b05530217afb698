"""Where the decision switches between two levels.

A level stands for the stocks around it, as far as demand has spread them. If each level took one
decision for all of those, the cost would be a staircase in some fields, and its gradients would
miss the steps. So near a switch, a level takes each decision with some chance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Scalar

from spotinv_jax.models.dated.hermite import Sloped, differentiated_as, frozen, split
from spotinv_jax.models.dated.orders import Limits, OrderCost
from spotinv_jax.models.dated.supply import ROUNDING


class Placed(NamedTuple):
    """The `chance` of an order of some `size`, in steps, from each state."""

    chance: Float[Array, "*date node level"]
    size: Float[Array, "*date #node level"]


def lesser(
    waiting: Sloped, ordering: Sloped, blur: Scalar
) -> tuple[Sloped, Float[Array, "node level"]]:
    """Return the lesser of two costs, and the share of each level's stocks that order.

    The value is that of the level itself, and its derivatives are the mean over those stocks.
    """
    gain, width = (
        frozen(waiting.value - ordering.value),
        blur * jnp.abs(waiting.slope - ordering.slope),
    )
    share = lax.optimization_barrier(
        jnp.where(2 * jnp.abs(gain) < width, 0.5 + gain / width, gain > 0)
    )
    mean = Sloped(*((1 - share) * w + share * o for w, o in zip(waiting, ordering, strict=True)))
    near = jnp.where(jnp.abs(gain) < width, jnp.abs(gain) / width, 1.0)
    rounded = jnp.maximum(0.5 - near, 0) ** 2 / 2 - (1 - near) / 24
    least = jnp.where(gain > 0, ordering.value, waiting.value) - frozen(width) * rounded
    return Sloped(differentiated_as(least, mean.value), mean.slope), share


def with_near_misses(
    V: Sloped, G: Sloped, cost: OrderCost, limits: Limits
) -> tuple[Sloped, Placed]:
    """Add to V what it gains from orders that miss the store by less than a step.

    V jumps at the stock from which a lot, or an order of a set size, stops fitting. The share of a
    level's stocks from which it does fit gets the gain.
    """
    level = np.arange(V.value.shape[1])
    room, sizes = limits.full - level, jnp.append(limits.sizes[:1], limits.sizes[2:])
    too_large = jnp.where(sizes > room[:, None] + ROUNDING, frozen(sizes), np.inf)
    size = jnp.where(too_large.min(axis=1) < np.inf, sizes[too_large.argmin(axis=1)], np.inf)
    lots = jnp.floor((room + ROUNDING) / limits.stride.clip(1)) + 1
    size = jnp.where(limits.stride > 0, lots * limits.lot, size)
    near = limits.permit(size) & (size - room < limits.blur) & (limits.full < level[-1])
    size, blur = jnp.where(near, size, 1.0), jnp.where(near, limits.blur, 1.0)

    top, _ = split(frozen(limits.full), level.size)
    low, high = jnp.split(lax.dynamic_slice_in_dim(G.value, top, 2, axis=1), 2, axis=1)
    gain = V.value - cost(size) - low - (level + size - top) * (high - low)
    pays = lax.optimization_barrier(near & (gain > 0))
    share, gain = jnp.where(pays, 1 - (size - room) / blur, 0.0), jnp.where(pays, gain, 0.0)
    slope = V.slope + share * (high - low - V.slope) + gain / blur
    return Sloped(V.value - share * gain, frozen(slope)), frozen(Placed(share, size[None]))
