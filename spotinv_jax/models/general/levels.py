"""Where the stock levels lie.

A `Layout` is fixed once it is chosen, in terms that let a derivative carry it along with
the item. The constants only shape the grid: they were chosen to make the error against a
much finer solve small, over random items.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Scalar

from spotinv_jax._numerics.special import arcsinh
from spotinv_jax.models.general.guess import guess_policy
from spotinv_jax.models.general.spacing import Cluster, counter, where_count_is
from spotinv_jax.models.units import GeneralTheta

# The lead time's demand is below the anchor with a chance of less than exp(-_RARE²).
_RARE = 4.0
# The levels reach this far below the reorder point. Below them, w is all but linear.
_DEPTH = 10.0
# How many levels go to each place, against a weight of 1 for the lead time's demand.
_WEIGHT_AT_REORDER_POINT = 1.5
_WEIGHT_AT_ORDER_UP_TO = 1.0
_WEIGHT_BETWEEN_THEM = 1.2
_WEIGHT_AT_CAPACITY = 0.3
_WEIGHT_UP_TO_HIGHEST = 1.4  # the highest S at any price, which is for buying ahead
_WEIGHT_PAST_HIGHEST = -0.6  # negative, to thin out the levels at which no order ends

# Around s, the levels are evenly spaced over the sum of these shares of the order, and of the
# change in s from one price node to the next.
_SHARE_OF_ORDER = 0.004
_SHARE_OF_STEP = 0.3
# Around the lead time's demand, they are evenly spaced over this share of the usual order.
_SHARE_OF_USUAL_ORDER = 0.6
# The *span* of the policy is the order, plus the spread of demand, plus the change in s over this
# many nodes.
_NODES_IN_SPAN = 4
# Around S, the levels are evenly spaced over one of this many parts of a span.
_PARTS_AT_S = 20
# The levels between s and S thin out over this many spans.
_SPANS_OF_ORDER = 60
# The levels for buying ahead cover at least this many spans.
_LEAST_SPANS_AHEAD = 4
# They are evenly spaced over one of this many parts of the highest S.
_PARTS_AHEAD = 5
# No order ends above this multiple of the highest S.
_PAST_HIGHEST = 1.4

# The levels reach down to this multiple of today's backlog, since s is lower at dearer prices.
_BACKLOGS = 4
# Without a capacity, they reach up to where a unit bought at this share of today's price could
# not pay for itself.
_CHEAPEST = 0.01
# They go further by this many standard deviations of the lead time's demand, and this many lumps.
_SPARE_DEVIATIONS = 6
_SPARE_LUMPS = 12
# The highest level is at least this multiple of √K, so that steps are never empty.
_LEAST_TOP = 1e-7
# In a derivative, the levels stretch like the root of a sum: the order squared, and this many
# variances of the lead time's demand.
_VARIANCES = 4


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

    offsets: Float[Array, " node"]
    below: Float[Array, " below"]
    above: Float[Array, " above"]
    ceiling: Scalar

    def coarser(self) -> "Layout":
        """Return the grid of every second node and level."""
        return Layout(self.offsets[::2], self.below[::2], self.above[::2], self.ceiling)


class RoughPolicy(NamedTuple):
    """Today's policy as far as it is known, how far s moves between nodes, and the highest S."""

    s: Scalar
    S: Scalar
    step: Scalar
    highest: Scalar | float


def step_counts(resolution: int) -> tuple[int, int]:
    """Return how many steps the fine grid has below the anchor, and above it."""
    return 2 * resolution, 5 * resolution


def _relative(x: Scalar) -> Scalar:
    """Return 1, with the derivative of ln x. Whatever it multiplies then moves in step with x."""
    return x / lax.stop_gradient(x)


def _anchor_and_stretch(theta: GeneralTheta) -> tuple[Scalar, Scalar]:
    frozen = lax.stop_gradient(theta)
    size = jnp.sqrt(
        2 * theta.K / (theta.q + theta.price.y) + 2 * _VARIANCES * theta.demand.lump * theta.L
    )
    many_lumps = _RARE**2 * frozen.demand.lump <= frozen.L + 1e-20
    stretch = _relative(jnp.where(many_lumps, size, size + theta.L))
    below_mean = frozen.L - frozen.demand.least(frozen.L, _RARE)
    return jnp.where(many_lumps, theta.L - below_mean * stretch, 0.0), stretch


def anchor(theta: GeneralTheta) -> Scalar:
    """Return the lowest level at which S can lie: the least demand over the lead time.

    Below it the running cost is linear, and at it the cost may have a kink. So one level
    is always there. With few lumps in a lead time it is 0.
    """
    return _anchor_and_stretch(theta)[0]


def positions(theta: GeneralTheta, layout: Layout) -> Float[Array, " level"]:
    """Return the levels.

    In a derivative they move much as the policy does, and the top one follows the capacity. On
    fixed levels, the gradients of s and S would jump each time that one of them passed a level.
    """
    (origin, stretch), (top, full) = _anchor_and_stretch(theta), room(theta)
    by_capacity = full * (layout.above / lax.stop_gradient(top)) ** 2
    above = layout.above * (stretch + by_capacity * (_relative(top) - stretch))
    return origin + jnp.concatenate([layout.below * stretch, above])


def room(theta: GeneralTheta) -> tuple[Scalar, Bool[Array, ""]]:
    """Return the highest level, measured from the anchor, and whether it is the capacity."""
    # A unit bought at y is worth at most the shortage that it prevents.
    useful = jnp.log1p(1 / (theta.q + _CHEAPEST * theta.price.y))
    useful += _SPARE_DEVIATIONS * theta.demand.spread(theta.L) + _SPARE_LUMPS * theta.demand.lump
    least = _LEAST_TOP * jnp.sqrt(lax.stop_gradient(theta.K))
    top = jnp.minimum(theta.capacity, lax.stop_gradient(useful)) + least
    return theta.L - anchor(theta) + top, theta.capacity < useful


def stock_levels(
    theta: GeneralTheta, rough: RoughPolicy, below: int, above: int
) -> tuple[Float[Array, " below"], Float[Array, " above"]]:
    """Return the levels under the anchor and from it up, clustered around s and S."""
    origin, (top, full), usual = anchor(theta), room(theta), guess_policy(theta, theta.price.y)
    s, S, mean = rough.s - origin, rough.S - origin, theta.L - origin
    spread = theta.demand.spread(theta.L)
    base = _SHARE_OF_USUAL_ORDER * (usual.S - usual.s) + spread / 2
    span = S - s + spread + _NODES_IN_SPAN * rough.step
    highest = jnp.clip(
        rough.highest - origin, _LEAST_SPANS_AHEAD * span, top + _LEAST_SPANS_AHEAD * span
    )
    bottom = _BACKLOGS * jnp.minimum(s, usual.s - origin) - _DEPTH
    position = counter(
        [
            Cluster(1.0, mean, base),
            Cluster(
                _WEIGHT_AT_REORDER_POINT,
                s,
                _SHARE_OF_ORDER * (S - s) + _SHARE_OF_STEP * rough.step,
                span,
            ),
            Cluster(_WEIGHT_AT_ORDER_UP_TO, S, span / _PARTS_AT_S, span),
            Cluster(_WEIGHT_BETWEEN_THEM, (s + S) / 2, span / 2, _SPANS_OF_ORDER * span),
            Cluster(_WEIGHT_AT_CAPACITY * full, top, base, base + top),
            Cluster(_WEIGHT_UP_TO_HIGHEST, mean, highest / _PARTS_AHEAD, highest),
            Cluster(_WEIGHT_PAST_HIGHEST, mean, _PAST_HIGHEST * highest + base),
        ]
    )
    first, middle, last = position(jnp.stack([bottom, 0.0, top]))
    under, over = np.linspace(1, 0, below + 1)[:-1], np.linspace(0, 1, above + 1)
    wanted = middle + jnp.concatenate([(first - middle) * under, (last - middle) * over])
    is_below = np.arange(wanted.size) < below

    def stretched(u: Float[Array, " level"]) -> Float[Array, " level"]:
        """Map [-1, 1] to the levels, which span too many magnitudes to bisect directly."""
        return base * jnp.sinh(u * arcsinh(jnp.where(is_below, -bottom, top) / base))

    levels = stretched(where_count_is(lambda u: position(stretched(u)), wanted, -1.0, 1.0))
    return levels[:below], levels[below:].at[0].set(0.0).at[-1].set(top)
