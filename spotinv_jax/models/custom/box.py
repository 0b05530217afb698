"""The bounds on s and S, and the points inside them from which the search starts."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Scalar

from spotinv_jax.params import Numeric, Params

Policy = Float[Array, "2"]
"""The reorder point s and the order-up-to level S."""

Bound = Numeric | Callable[[Any], Numeric] | None
Bounds = Mapping[str, tuple[Bound, Bound]] | Sequence[tuple[Bound, Bound] | None]
Starts = int | Sequence[tuple[Numeric, Numeric]]

LEVELS = "s", "S"
MOST_STARTS = 10_000
# Where the bounds leave it open, a start's order is within this factor of the guess's.
_ORDER_FACTOR = 10.0
# Its middle is within this many orders of the guess's, by the larger of the two orders.
_ORDERS_AWAY = 3.0
# The real root of x³ = x + 1. Multiples of its inverse powers fill a square evenly, however many
# are taken (Roberts, "The unreasonable effectiveness of quasirandom sequences", 2018).
_PLASTIC_NUMBER = 1.324717957244746


def order_of(x: Policy) -> Scalar:
    """Return S - s."""
    return x[1] - x[0]


class Box(NamedTuple):
    """The lowest and the highest values of s and S, which may be infinite."""

    low: Policy
    high: Policy

    @classmethod
    def of(cls, bounds: Bounds | Callable[[Any], Bounds] | None, params: Params) -> "Box":
        """Return the box that the user's `bounds` give for one item."""

        def end(bound: Bound, if_none: float) -> Scalar:
            value = bound(params) if callable(bound) else bound
            return jnp.asarray(if_none if value is None else value, float).reshape(())

        lows, highs = zip(*pairs_in(bounds(params) if callable(bounds) else bounds), strict=True)
        return cls(
            jnp.stack([end(low, -np.inf) for low in lows]),
            jnp.stack([end(high, np.inf) for high in highs]),
        )

    @property
    def has_room(self) -> Array:
        """Whether it holds any policy with s below S."""
        return (self.low <= self.high).all() & (self.low[0] < self.high[1])

    def clip(self, x: Policy) -> Policy:
        """Return the nearest point of the box."""
        return jnp.clip(x, self.low, self.high)

    def admit(self, x: Policy) -> Policy:
        """Like `clip`, but where that would not leave s below S, part them again."""
        s, S = self.clip(x)
        s = jnp.where(s < S, s, jnp.maximum(self.low[0], S - order_of(x)))
        S = jnp.where(s < S, S, jnp.minimum(self.high[1], s + order_of(x)))
        return jnp.stack([s, S])


def pairs_in(bounds: Bounds | None) -> list[tuple[Bound, Bound]]:
    """Return (low, high) for s and for S, or raise `ValueError` if `bounds` is not of that form."""
    fault = ValueError(
        f"bounds must give (low, high) for s, S or both, as in {{'S': (None, 250)}}, but is "
        f"{bounds!r}"
    )
    if isinstance(bounds, Mapping) and not bounds.keys() <= set(LEVELS):
        raise fault
    given = map(bounds.get, LEVELS) if isinstance(bounds, Mapping) else bounds
    try:
        of_s, of_S = (None, None) if given is None else given
        pairs = [(None, None) if pair is None else pair for pair in (of_s, of_S)]
        return [(low, high) for low, high in pairs]
    except (TypeError, ValueError):
        raise fault from None


def starting_points(
    guess: Policy, starts: Starts | Callable[[Any], Starts], box: Box, params: Params
) -> Float[Array, "start 2"]:
    """Return the `guess`, and then the other points that the user's `starts` ask for."""
    starts = starts(params) if callable(starts) else starts
    if isinstance(starts, numbers.Integral):
        return jnp.vstack([guess, _spread(guess, int(starts) - 1, box)])
    return jnp.vstack([guess, listed_in(starts)])


def listed_in(starts: Any) -> Float[Array, "start 2"]:
    """Return a list of (s, S) as an array, or raise `ValueError` if `starts` is not one."""
    fault = ValueError(
        f"starts must be a whole number from 1 to {MOST_STARTS:,}, or a list of (s, S), but is "
        f"{starts!r}"
    )
    try:
        return jnp.asarray([(s, S) for s, S in starts], float).reshape(len(starts), 2)
    except (TypeError, ValueError):
        raise fault from None


def _spread(guess: Policy, count: int, box: Box) -> Float[Array, "start 2"]:
    """Return points that cover each level's bounds if it has both, or else lie around the guess."""
    steps = _PLASTIC_NUMBER ** -np.array([1.0, 2.0])
    shares = (0.5 + np.arange(1, count + 1)[:, None] * steps) % 1
    by_order, by_middle = (2 * shares - 1).T
    order = order_of(guess) * _ORDER_FACTOR**by_order
    middle = guess.mean() + _ORDERS_AWAY * by_middle * jnp.maximum(order, order_of(guess))
    around = jnp.stack([middle - order / 2, middle + order / 2], axis=1)
    width = box.high - box.low
    points = jnp.where(jnp.isfinite(width), box.low + shares * width, around)
    # S keeps its place, and an s that is not below it moves down.
    s, S = points.T
    return jnp.stack([jnp.where(s < S, s, S - order), S], axis=1)
