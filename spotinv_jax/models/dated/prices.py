"""The price as a Markov chain: the built-in one, or a user's own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from spotinv_jax._numerics.special import exprel
from spotinv_jax.models.dated.supply import ROUNDING
from spotinv_jax.models.dated.theta import DatedTheta
from spotinv_jax.params import Numeric

# The trapezoid rule has no leading error at a corner that lies this share of the way between two
# nodes. It is a root of the second Bernoulli polynomial.
_BEST_PLACE = 0.5 + 12**-0.5


class PriceChain(NamedTuple):
    """The price on each date in each state, the chance of each move, and today's state.

    The chances are the same on every date, unless there is a contract.
    """

    prices: Float[Array, "date+1 node"]
    moves: Float[Array, "*date node node"]
    today: Int[Array, ""]

    def mean(self) -> Float[Array, " date+1"]:
        """Return the expected price on each date."""
        start = 1.0 * (np.arange(self.moves.shape[-1]) == self.today)

        def move(chances: Float[Array, " node"], own: Array | None) -> tuple[Array, Array]:
            return chances @ (self.moves if own is None else own), chances

        last, chances = lax.scan(move, start, self.dated_moves, length=len(self.prices) - 1)
        return jnp.sum(jnp.vstack([chances, last]) * self.prices, axis=1)

    @property
    def dated_moves(self) -> Float[Array, "date node node"] | None:
        """The `moves`, if they differ by date."""
        return self.moves if self.moves.ndim > 2 else None


def price_chain(theta: DatedTheta, nodes: Float[Array, " node"], side: Numeric = 1.0) -> PriceChain:
    """Return the problem's chain. Only the built-in one uses the lattice's `nodes` and `side`."""
    if theta.parts.prices is None:
        return lognormal(theta, nodes, side)
    prices, moves, today = theta.parts.prices(theta.params)
    prices = jnp.atleast_2d(jnp.asarray(prices, float))
    moves = jnp.asarray(moves, float)
    by_date = prices[np.minimum(np.arange(theta.times.size), len(prices) - 1)]
    return PriceChain(by_date, moves / moves.sum(axis=1, keepdims=True), jnp.asarray(today, int))


def expected_price(theta: DatedTheta) -> Float[Array, " date+1"]:
    """Return the expected price on each date, whatever the nodes."""
    return (
        theta.forward() if theta.parts.prices is None else price_chain(theta, jnp.zeros(1)).mean()
    )


def lognormal(theta: DatedTheta, nodes: Float[Array, " node"], side: Numeric) -> PriceChain:
    """Return the built-in chain, whose mean on each date is the forward price.

    The `nodes` are log prices, in one period's standard deviations. Scaling each date to fit the
    curve is the forward induction of Hull and White (1994). Without it, the deltas are biased.
    """
    decay = -theta.params.reversion_rate * theta.period
    deviation = theta.params.sigma * jnp.sqrt(theta.period * exprel(2 * decay))
    lasting = jnp.exp(decay)
    by_date = jnp.broadcast_to(nodes, (theta.times.size, nodes.size))
    if theta.has_contract and nodes.size > 1:
        by_date += _to_the_strike(theta, nodes, deviation, side)[:, None]
        moves = jax.vmap(_moves, (0, 0, None, None))(by_date[:-1], by_date[1:], lasting, deviation)
    else:
        moves = _moves(nodes, nodes, lasting, deviation)
    chain = PriceChain(jnp.exp(deviation * by_date), moves, jnp.asarray(nodes.size // 2))
    return chain._replace(prices=chain.prices * (theta.forward() / chain.mean())[:, None])


def _to_the_strike(
    theta: DatedTheta, nodes: Float[Array, " node"], deviation: Float[Array, ""], side: Numeric
) -> Float[Array, " date+1"]:
    """Return how far to shift each date's nodes, so that they keep their place around the strike.

    The cost has a corner at the contract's price. If that moved among the nodes, the chance of
    taking would be a staircase in the prices, and their gradients would be off by several percent.
    """
    p = theta.params
    t = theta.times
    spacing = nodes[1] - nodes[0]
    rate = -p.reversion_rate
    log_mean = p.sigma**2 * t * exprel(2 * rate * t) / 2
    log_mean -= deviation**2 * t / theta.period * exprel(rate * t) / exprel(rate * theta.period) / 2
    gap = jnp.log(p.contract_price / theta.forward()) + log_mean
    within = (jnp.abs(gap) < deviation * nodes[-1]) & (t > 0)
    place = gap / jnp.where(within, deviation * spacing, 1.0) - side * _BEST_PLACE
    return jnp.where(within, spacing * (place - jnp.round(place)), 0.0)


def _moves(
    before: Float[Array, " node"],
    nodes: Float[Array, " node"],
    lasting: Float[Array, ""],
    deviation: Float[Array, ""],
) -> Float[Array, "node node"]:
    """Return normal weights, as in Tauchen and Hussey (1991), with the right mean from each node.

    Near an end of the chain the weights are cut off, so the price would be expected to turn back,
    and the plan would speculate on that. Some chance is therefore moved to a node on the other side
    of the mean, just enough to put the expected price right.
    """
    node = np.arange(nodes.size)
    away = nodes - lasting * before[:, None]
    moves = jnp.exp(-((away + deviation / 2) ** 2) / 2)
    moves /= moves.sum(axis=1, keepdims=True)

    surprise = away * exprel(deviation * away)  # in the price, over `deviation`
    bias = jnp.sum(moves * surprise, axis=1, keepdims=True)
    nearest = jnp.abs(away).argmin(axis=1, keepdims=True)
    other_side = node == jnp.clip(nearest - jnp.sign(bias), 0, node[-1])
    gap = bias - jnp.sum(other_side * surprise, axis=1, keepdims=True)
    moved = bias / jnp.where(gap == 0, 1.0, gap)
    moved = jnp.where((moved < 0) | (moved > 1 + ROUNDING), 1.0, moved)  # the mean is past the end
    return (1 - moved) * moves + moved * other_side
