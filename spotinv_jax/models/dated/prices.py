"""The price as a Markov chain: the built-in one, or a user's own."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from spotinv_jax._numerics.special import exprel
from spotinv_jax.models.dated.theta import DatedTheta


class PriceChain(NamedTuple):
    """The price on each date in each state, the chance of each move, and today's state."""

    prices: Float[Array, "date+1 node"]
    moves: Float[Array, "node node"]
    today: Int[Array, ""]

    def mean(self) -> Float[Array, " date+1"]:
        """Return the expected price on each date."""
        start = 1.0 * (np.arange(len(self.moves)) == self.today)
        _, chances = lax.scan(lambda x, _: (x @ self.moves, x), start, length=len(self.prices))
        return jnp.sum(chances * self.prices, axis=1)


def price_chain(theta: DatedTheta, nodes: Float[Array, " node"]) -> PriceChain:
    """Return the problem's chain. Only the built-in one uses the lattice's `nodes`."""
    if theta.parts.prices is None:
        return lognormal(theta, nodes)
    prices, moves, today = theta.parts.prices(theta.params)
    prices, moves = jnp.atleast_2d(jnp.asarray(prices, float)), jnp.asarray(moves, float)
    by_date = prices[np.minimum(np.arange(theta.times.size), len(prices) - 1)]
    return PriceChain(by_date, moves / moves.sum(axis=1, keepdims=True), jnp.asarray(today, int))


def expected_price(theta: DatedTheta) -> Float[Array, " date+1"]:
    """Return the expected price on each date, whatever the nodes."""
    return (
        theta.forward() if theta.parts.prices is None else price_chain(theta, jnp.zeros(1)).mean()
    )


def lognormal(theta: DatedTheta, nodes: Float[Array, " node"]) -> PriceChain:
    """Return the built-in chain, whose mean on each date is the forward price.

    The `nodes` are log prices, in one period's standard deviations. Scaling each date to fit the
    curve is the forward induction of Hull and White (1994). Without it, the deltas are biased.
    """
    decay = -theta.params.reversion_rate * theta.period
    deviation = theta.params.sigma * jnp.sqrt(theta.period * exprel(2 * decay))
    relative = jnp.broadcast_to(jnp.exp(deviation * nodes), (theta.times.size, nodes.size))
    chain = PriceChain(
        relative, _moves(nodes, jnp.exp(decay), deviation), jnp.asarray(nodes.size // 2)
    )
    return chain._replace(prices=relative * (theta.forward() / chain.mean())[:, None])


def _moves(
    nodes: Float[Array, " node"], lasting: Float[Array, ""], deviation: Float[Array, ""]
) -> Float[Array, "node node"]:
    """Return normal weights, as in Tauchen and Hussey (1991), with the right mean from each node.

    Near an end of the chain the weights are cut off, so the price would be expected to turn back,
    and the plan would speculate on that. Some chance is therefore moved to a node on the other side
    of the mean, just enough to put the expected price right.
    """
    node, away = np.arange(nodes.size), nodes - lasting * nodes[:, None]
    moves = jnp.exp(-((away + deviation / 2) ** 2) / 2)
    moves /= moves.sum(axis=1, keepdims=True)

    surprise = away * exprel(deviation * away)  # in the price, over `deviation`
    bias = jnp.sum(moves * surprise, axis=1, keepdims=True)
    nearest = node.size // 2 + jnp.round(lasting * (node - node.size // 2))[:, None]
    other_side = node == jnp.clip(nearest - jnp.sign(bias), 0, node[-1])
    gap = bias - jnp.sum(other_side * surprise, axis=1, keepdims=True)
    moved = bias / jnp.where(gap == 0, 1.0, gap)
    return (1 - moved) * moves + moved * other_side
