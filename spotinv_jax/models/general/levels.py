"""Where the stock levels lie.

A `Layout` is fixed once it is chosen, in terms that let a derivative carry it along with
the item. The constants only shape the grid: they were chosen to make the error against a
much finer solve small, over random items.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax.models.general.guess import guess_policy
from spotinv_jax.models.general.spacing import Crowd, counter, where_count_is
from spotinv_jax.special import arcsinh
from spotinv_jax.units import GeneralItem

# The lead time's demand is all but never this many units of its root below its mean.
_RARE = 4.0
# The levels reach this far below the reorder point. Below them, w is all but linear.
_DEPTH = 10.0
# Weights, against 1 for the lead time's demand: s, S, the order between them, a full
# store, and the levels up to the highest S. Those above it give some of theirs back.
_AT_s, _AT_S, _AT_ORDER, _AT_CAPACITY, _AHEAD, _PAST_USE = 1.5, 1.0, 1.2, 0.3, 1.4, -0.6
# Around s, levels are even over these shares of the order and of its step between nodes.
_OF_ORDER, _OF_STEP = 0.004, 0.3


class Layout(NamedTuple):
    """One grid.

    Attributes
    ----------
    offsets
        ln(y / ȳ) at each node. The middle one is 0.
    below, above
        The levels on either side of the anchor (see `anchor`), measured from it. `above`
        starts at 0.
    ceiling
        The offset of the price ceiling.
    """

    offsets: Array
    below: Array
    above: Array
    ceiling: Array

    @property
    def may_order(self) -> Array:
        """Which nodes have an obstacle: all up to the first that is past the ceiling.

        No order pays further up. There the cells are so wide that the obstacle's rounded
        corner would invent a saving, if the price outgrows the discount rate.
        """
        return jnp.pad(self.offsets[:-1] < self.ceiling, (1, 0), constant_values=True)

    def coarser(self) -> "Layout":
        """Return the grid of every second node and level."""
        return Layout(self.offsets[::2], self.below[::2], self.above[::2], self.ceiling)


class Focus(NamedTuple):
    """Today's policy as far as it is known, how far s moves between nodes, and the highest S."""

    s: Array
    S: Array
    step: Array
    highest: Array | float


def step_counts(resolution: int) -> tuple[int, int]:
    """Return how many steps the fine grid has below the anchor, and above it."""
    return 2 * resolution, 5 * resolution


def _relative(x: Array) -> Array:
    """Return 1, with the derivative of ln x."""
    return x / lax.stop_gradient(x)


def _anchor_and_stretch(item: GeneralItem) -> tuple[Array, Array]:
    frozen = lax.stop_gradient(item)
    size = jnp.sqrt(2 * item.K / (item.q + item.price.y) + 8 * item.demand.lump * item.L)
    many_lumps = _RARE**2 * frozen.demand.lump <= frozen.L + 1e-20
    stretch = _relative(jnp.where(many_lumps, size, size + item.L))
    below_mean = frozen.L - frozen.demand.least(frozen.L, _RARE)
    return jnp.where(many_lumps, item.L - below_mean * stretch, 0.0), stretch


def anchor(item: GeneralItem) -> Array:
    """Return the lowest level at which S can lie: the least demand over the lead time.

    Below it the running cost is linear, and at it the cost may have a kink. So one level
    is always there. With few lumps in a lead time it is 0.
    """
    return _anchor_and_stretch(item)[0]


def positions(item: GeneralItem, layout: Layout) -> Array:
    """Return the levels. In a derivative they move much as the policy does, but for the top."""
    (origin, stretch), (top, full) = _anchor_and_stretch(item), room(item)
    by_capacity = full * (layout.above / lax.stop_gradient(top)) ** 2
    above = layout.above * (stretch + by_capacity * (_relative(top) - stretch))
    return origin + jnp.concatenate([layout.below * stretch, above])


def room(item: GeneralItem) -> tuple[Array, Array]:
    """Return the highest level, measured from the anchor, and whether it is the capacity."""
    # A unit bought at y is worth at most the shortage that it prevents.
    useful = jnp.log1p(1 / (item.q + 0.01 * item.price.y))
    useful += 6 * item.demand.spread(item.L) + 12 * item.demand.lump
    least = 1e-7 * jnp.sqrt(lax.stop_gradient(item.K))  # so that steps are never empty
    top = jnp.minimum(item.capacity, lax.stop_gradient(useful)) + least
    return item.L - anchor(item) + top, item.capacity < useful


def stock_levels(item: GeneralItem, focus: Focus, below: int, above: int) -> tuple[Array, Array]:
    """Return the levels under the anchor and from it up, crowded around s and S."""
    origin, (top, full), usual = anchor(item), room(item), guess_policy(item, item.price.y)
    s, S, mean = focus.s - origin, focus.S - origin, item.L - origin
    spread = item.demand.spread(item.L)
    base = 0.6 * (usual.S - usual.s) + spread / 2
    wide = S - s + spread + 4 * focus.step
    highest = jnp.clip(focus.highest - origin, 4 * wide, top + 4 * wide)
    bottom = 4 * jnp.minimum(s, usual.s - origin) - _DEPTH
    position = counter(
        [
            Crowd(1.0, mean, base),
            Crowd(_AT_s, s, _OF_ORDER * (S - s) + _OF_STEP * focus.step, wide),
            Crowd(_AT_S, S, wide / 20, wide),
            Crowd(_AT_ORDER, (s + S) / 2, wide / 2, 60 * wide),
            Crowd(_AT_CAPACITY * full, top, base, base + top),
            Crowd(_AHEAD, mean, highest / 5, highest),
            Crowd(_PAST_USE, mean, 1.4 * highest + base),
        ]
    )
    first, middle, last = position(jnp.stack([bottom, 0.0, top]))
    under, over = np.linspace(1, 0, below + 1)[:-1], np.linspace(0, 1, above + 1)
    wanted = middle + jnp.concatenate([(first - middle) * under, (last - middle) * over])
    is_below = np.arange(wanted.size) < below

    def stretched(u: Array) -> Array:
        """Map [-1, 1] to the levels, which span too many magnitudes to bisect directly."""
        return base * jnp.sinh(u * arcsinh(jnp.where(is_below, -bottom, top) / base))

    levels = stretched(where_count_is(lambda u: position(stretched(u)), wanted, -1.0, 1.0))
    return levels[:below], levels[below:].at[0].set(0.0).at[-1].set(top)
