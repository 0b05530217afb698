"""Backward induction on Scarf's (1960) problem, with a price that is a Markov chain.

With β = exp(-αΔ), the demand D of one period, and Y' the price on the next date,

    G_t(x, y) = φ_t(x) + E[ stock_cost(x - D, y) + β V_{t+Δ}(carry_over(x - D), Y') ]
    V_t(x, y) = min( G_t(x, y),  min over allowed Q of [ order_cost(Q, y) + G_t(x + Q, y) ] )
    V_H(x, y) = -salvage(x, y)

A problem has either the built-in φ or a `stock_cost`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from spotinv_jax.models.dated.hermite import Sloped, frozen
from spotinv_jax.models.dated.lattice import Lattice, extended, left_levels, mean_over_demand
from spotinv_jax.models.dated.orders import Choice, OrderCost, best_order, total_of
from spotinv_jax.models.dated.parts import BUILT_IN, over_arrays
from spotinv_jax.models.dated.prices import price_chain
from spotinv_jax.models.dated.stages import Stage, Tables
from spotinv_jax.models.dated.switching import Placed, lesser, with_near_misses
from spotinv_jax.models.dated.theta import DatedTheta


class Tolls(NamedTuple):
    """Dummy costs, fixed at zero, which turn the adjoint of the induction into a forward pass.

    The cost's gradient in each is the expected discounted value of the quantity that it multiplies.
    They multiply the indicators of each state `before` the order and of each level `after` it, and
    a user's `stock_cost`.
    """

    before: Float[Array, "*date node level"]
    after: Float[Array, "*date level"]
    stock_cost: Float[Array, "*date"]

    @classmethod
    def none(cls, theta: DatedTheta, lattice: Lattice) -> "Tolls":
        """Return zeros of the right shapes."""
        dates, levels = lattice.levels[1:].shape
        nodes = jax.eval_shape(price_chain, theta, lattice.nodes).prices.shape[1]
        return cls(jnp.zeros((dates, nodes, levels)), jnp.zeros((dates, levels)), jnp.zeros(dates))


class Decided(NamedTuple):
    """One date's solution: the cost V, its two branches G and `ordering`, and the best order."""

    V: Sloped
    G: Sloped
    ordering: Sloped
    choice: Choice


class OrderTable(NamedTuple):
    """What is ordered from each state.

    `size` is the order that the level's stocks place if it fits, in steps. The `outcomes` are what
    the forward pass takes them to order.
    """

    size: Float[Array, "*date node level"]
    outcomes: tuple[Placed, ...]


def order_cost(theta: DatedTheta, lattice: Lattice, prices: Float[Array, "*node"]) -> OrderCost:
    """Return the cost of an order of so many steps, at each of the `prices`."""
    return lambda size: theta.order_cost(lattice.step * size, prices[..., None])


def induct(theta: DatedTheta, tables: Tables, tolls: Tolls) -> tuple[Decided, OrderTable]:
    """Work back from the horizon. Return today's solution at today's price, and the policy."""
    p, parts, lattice, chain = theta.params, theta.parts, tables.lattice, tables.chain
    step, level = lattice.step, np.arange(lattice.levels.shape[1])
    discounted_moves = jnp.exp(-p.alpha * theta.period) * chain.moves

    def after_order(V: Sloped, stage: Stage, toll: Tolls) -> Sloped:
        """Return G, given V on the next date."""
        left = stage.next_lowest + step * left_levels(level.size)
        ahead = extended(V.mapped(lambda table: discounted_moves @ table), lattice.lot)
        if parts.carry_over is not BUILT_IN.carry_over:
            kept = Sloped.of(over_arrays(parts.carry_over, p), left, step)
            ahead = ahead.between(
                jnp.broadcast_to((kept.value - left[0]) / step, ahead.value.shape)
            )
            ahead = Sloped(ahead.value, ahead.slope * kept.slope / frozen(step))
        if parts.stock_cost:
            stock_cost = over_arrays(parts.stock_cost, p)
            paid = Sloped.of(lambda x: stock_cost(x, stage.prices[:, None]), left, step)
            ahead = ahead.plus(Sloped(paid.value * (1 + toll.stock_cost), paid.slope))
        G = ahead.mapped(lambda table: mean_over_demand(table, stage.demand)).plus(stage.phi)
        return Sloped(G.value + toll.after, G.slope).limited()

    def choose(theta: DatedTheta, lattice: Lattice, G: Sloped, stage: Stage) -> Choice:
        linear = parts.order_cost is BUILT_IN.order_cost
        return best_order(G, order_cost(theta, lattice, stage.prices), stage.limits, linear)

    def before_order(G: Sloped, stage: Stage, toll: Tolls) -> tuple[Decided, OrderTable]:
        """Return V, given G."""
        cost, limits = order_cost(theta, lattice, stage.prices), stage.limits
        choice = jax.jit(choose)(*frozen((theta, lattice, G, stage)))
        ordering = total_of(choice, G, cost, limits)
        V, share = lesser(G, ordering, limits.blur)
        V, near_miss = with_near_misses(V, G, cost, limits)
        usual = Placed(share * (1 - near_miss.chance), choice.mixed - level)
        size = jnp.where(choice.total < G.value, choice.end - level, 0.0)
        size = jnp.where(near_miss.chance > 0, near_miss.size, size)
        V = Sloped(V.value + toll.before, V.slope)
        return Decided(V, G, ordering, choice), OrderTable(size, (usual, near_miss))

    def at_todays_price(table: Float[Array, "node level"]) -> Float[Array, "1 level"]:
        return lax.dynamic_slice_in_dim(table, chain.today, 1, allow_negative_indices=False)

    def one_date(
        later: tuple[Sloped, Decided], date: tuple[Stage, Tolls]
    ) -> tuple[tuple, OrderTable]:
        found, policy = before_order(after_order(later[0], *date), *date)
        return (found.V, jax.tree.map(at_todays_price, found)), policy

    salvage = over_arrays(parts.salvage, p)
    V = Sloped.of(lambda x: -salvage(x, chain.prices[-1, :, None]), lattice.levels[-1], step)
    row = jnp.zeros((1, level.size))
    blank = Sloped(row, row)
    unsolved = Decided(blank, blank, blank, Choice(row, row, row.astype(jnp.int32), row))
    (_, today), policy = lax.scan(one_date, (V, unsolved), (tables.stages, tolls), reverse=True)
    return today, policy
