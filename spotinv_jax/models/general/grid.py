"""Where the price nodes and the stock levels lie.

A `Layout` is fixed once it is chosen. It gives prices relative to today's, and levels
relative to the lead time's demand and the capacity, so derivatives carry it along with
those. The constants only shape the grid: they were chosen to make the error against a
much finer solve small, over random items.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax.special import arcsinh
from spotinv_jax.units import GeneralItem

C = {'narrow': 1.0, 'nmin': 0.173, 'horizon': 6.0, 'sds': 4.5, 'wrev': 0.7, 'base': 0.62, 'ws': 1.49, 'wS': 1.0, 'wtop': 0.26, 'ns': 0.004, 'nS': 0.05, 'depth': 16.0, 'wc': 1.0, 'wm': 0.629, 'far': 30.969, 'wh': 1.824, 'nh': 0.169, 'hc': 1.43, 'cut': 0.6, 'st': 0.3, 'spec': 0.461, 'cw': 0.6, 'rw': 1.0, 't0': 2.0, 't1': 4.0, 'n': 1.25, 'lo': 0.875, 'hi': 2.25, 'wg': 2.0, 'fa': 6.0}
_BISECTIONS = 36
# The lead time's demand is all but never this many units of its root below its mean.
_RARE = 4.0


class Layout(NamedTuple):
    """One grid.

    Attributes
    ----------
    offsets
        ln(y / ȳ) at each node. The middle one is 0.
    below, above
        The levels on either side of the anchor (see `anchor`), measured from it. `above`
        starts at 0.
    """

    offsets: Array
    below: Array
    above: Array

    def coarser(self) -> "Layout":
        """Return the grid of every second node and level."""
        return Layout(*(x[::2] for x in self))


class Focus(NamedTuple):
    """Today's policy as far as it is known, and how far s moves from node to node."""

    s: Array
    S: Array
    step: Array
    highest: Array


class _Crowd(NamedTuple):
    """Points that are even within `narrow` of `centre`, then spread out until `wide`."""

    weight: Array | float
    centre: Array | float
    narrow: Array
    wide: Array | float = np.inf


def _counter(crowds: Sequence[_Crowd]) -> Callable[[Array], Array]:
    """Return the rising function of position in which points are evenly spaced."""
    weight, centre, narrow, wide = (jnp.stack(x)[:, None] for x in zip(*crowds, strict=True))
    return lambda x: jnp.sum(
        weight * (arcsinh((x - centre) / narrow) - arcsinh((x - centre) / wide)), axis=0
    )


def _invert(count: Callable[[Array], Array], wanted: Array, low: Array, high: Array) -> Array:
    """Return the points between `low` and `high` at which `count` is `wanted`."""

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = count(middle) < wanted
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    ends = tuple(jnp.broadcast_to(x, wanted.shape) for x in (low, high))
    return sum(lax.fori_loop(0, _BISECTIONS, bisect, ends)) / 2


def _relative(x: Array) -> Array:
    """Return 1, with the derivative of ln x."""
    return x / lax.stop_gradient(x)


def _anchor_and_stretch(item: GeneralItem) -> tuple[Array, Array]:
    frozen = lax.stop_gradient(item)
    size = jnp.sqrt(2 * item.K / (item.q + item.price.y) + 8 * item.demand.lump * item.L)
    many_lumps = frozen.L + 1e-20 >= _RARE**2 * frozen.demand.lump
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


def carrying_rates(item: GeneralItem, y: Array) -> tuple[Array, Array]:
    """Return rough costs of owing and of holding a unit bought at `y`, both positive."""
    late = jnp.exp(-item.L)
    interest = y * jnp.maximum(1 - item.price.growth(jnp.log(y)), 0.2)
    return jnp.maximum(late - interest, 0.1 * late), item.q * late + interest


def guess_policy(item: GeneralItem, y: Array) -> Focus:
    """Return the order quantity with backorders, about the lead time's demand."""
    owing, holding = carrying_rates(item, y)
    small = jnp.sqrt(2 * item.K * (1 / owing + 1 / holding))
    quantity = small + item.K / owing
    s = item.L - quantity * holding / (owing + holding)
    S = item.L + jnp.minimum(jnp.log1p(s + quantity - item.L), item.capacity)
    return Focus(s, S, (S - s) / 4 + item.demand.spread(item.L), jnp.inf)


def price_offsets(item: GeneralItem, log_ceiling: Array, count: int, capped: bool = True) -> Array:
    """Return `count` + 1 log prices relative to today's, crowded where the price will be.

    If buying is `capped` by the ceiling, prices far above that matter little.
    """
    price, today = item.price, jnp.log(item.price.y)
    centre = price.log_mean(today, C["horizon"]) - today
    spread = jnp.sqrt(price.log_variance(C["horizon"]))
    reach = C["sds"] * spread + 0.1
    low = jnp.maximum(jnp.minimum(centre, 0) - reach, jnp.minimum(log_ceiling - today, 0) - 10)
    high = jnp.maximum(centre + jnp.minimum(spread**2, 2.0), 0) + reach
    high = jnp.minimum(high, jnp.maximum(-today, 0) + 10)
    fall = jnp.expm1(-item.L - log_ceiling)
    if capped:
        high = jnp.minimum(high, jnp.maximum(log_ceiling - today, 0) + C["fa"] * fall + 1)

    usual = guess_policy(item, price.y)
    near = C["narrow"] * jnp.sqrt(price.log_variance(usual.S - usual.s)) + C["nmin"]
    settles = price.kappa / (1 + price.kappa)
    cheapness = (price.growth(today) - 1 - item.q / price.y) / (price.kappa + 1e-3)
    near *= 1 - C["spec"] * settles * (1 + jnp.tanh(10 * cheapness + 1)) / 2
    counter = _counter(
        [
            _Crowd(1.0, 0.0, jnp.minimum(near, reach / 2)),
            _Crowd(C["wrev"] * settles, centre, C["rw"] * spread + 0.02, 6 * spread + 0.1),
            _Crowd(C["wc"] + C["wg"] * jnp.clip(price.growth(log_ceiling), 0, 1.5), log_ceiling - today, C["cw"] * (near + jnp.minimum(fall, 1)), 3.0 + near),
        ]
    )
    first, middle, last = counter(jnp.stack([low, 0.0, high]))
    # Half the nodes lie on each side, and this map keeps their spacing smooth at 0.
    a, b, t = last - middle, middle - first, np.linspace(-1, 1, count + 1)
    wanted = middle + 2 * a * b * t / (a + b - t * (a - b))
    return jnp.where(t == 0, 0.0, _invert(counter, wanted, low, high))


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
    origin, (top, full) = anchor(item), room(item)
    s, S, usual = focus.s - origin, focus.S - origin, guess_policy(item, item.price.y)
    quantity, spread = S - s, item.demand.spread(item.L)
    base = C["base"] * jnp.minimum(usual.S - usual.s, jnp.sqrt(2 * item.K / item.q + 1e-30) + 1) + spread / 2
    wide = quantity + spread + 4 * focus.step
    highest = jnp.clip(focus.highest - origin, 4 * wide, top + 4 * wide)
    bottom = 4 * jnp.minimum(s, usual.s - origin) - C["depth"]
    counter = _counter(
        [
            _Crowd(1.0, item.L - origin, base),
            _Crowd(C["ws"], s, C["ns"] * quantity + C["st"] * focus.step, wide),
            _Crowd(C["wS"], S, C["nS"] * wide, wide),
            _Crowd(C["wtop"] * full, top, base, base + top),
            _Crowd(C["wm"], (s + S) / 2, wide / 2, C["far"] * wide),
            _Crowd(C["wh"], item.L - origin, C["nh"] * highest, highest),
            _Crowd(-C["cut"], item.L - origin, C["hc"] * highest),
        ]
    )
    first, middle, last = counter(jnp.stack([bottom, 0.0, top]))
    under, over = np.linspace(1, 0, below + 1)[:-1], np.linspace(0, 1, above + 1)
    wanted = middle + jnp.concatenate([(first - middle) * under, (last - middle) * over])
    # Bisect in a stretched coordinate, since the levels span many orders of magnitude.
    ends = jnp.where(np.arange(wanted.size) < below, bottom, top)
    stretch = lambda share: base * jnp.sinh(share * arcsinh(ends / base))  # noqa: E731
    sign = jnp.sign(ends)
    levels = stretch(_invert(lambda u: sign * counter(stretch(u)), sign * wanted, 0.0, 1.0))
    return levels[:below], levels[below:].at[0].set(0.0).at[-1].set(top)


def sizes(resolution: int) -> tuple[int, int, int]:
    """Return the coarse grid's counts of price cells, and of steps below and above the anchor."""
    return 2 * int(resolution * C["n"] / 2), int(resolution * C["lo"]), int(resolution * C["hi"])
