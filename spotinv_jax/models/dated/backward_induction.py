"""Backward induction, in Veinott's form.

Write W = V + yx, so that stock is valued at the price of the day. With β = exp(-αΔ),

    J_t(x, y) = φ_t(x) + (y - β E Y(t + Δ)) x + β E W_{t+Δ}(x - D, Y(t + Δ))
    W_t(x, y) = min( J_t(x, y),  K + min over allowed Q of J_t(x + Q, y) ),      W_H = 0.

That leaves out the price of the demand itself, which no order changes. It is most of the cost,
and is added exactly, so the lattice's error is a share of the running cost alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax.models.dated.lattice import Lattice, after_demand, falls, price_chain
from spotinv_jax.models.dated.orders import (
    Limits,
    Order,
    best_order,
    between,
    movable,
    nearly_fitting,
)
from spotinv_jax.models.dated.theta import Terms, Theta
from spotinv_jax.processes.demand import Demand
from spotinv_jax.processes.losses import losses

# A piece counts at least this share of a usual period's demand, which is divided by.
_LEAST_DEMAND = 1e-5


class Shelf(NamedTuple):
    """What a position leads to once its order is in: φ, mean stock, and demand that must wait."""

    cost: Array
    stock: Array
    unmet: Array


def _pieces(theta: Theta, dates: Array, start: Array, length: Array) -> Array:
    """Cut the span from `start` after each date into three, where seasons change or else evenly.

    Within a piece, demand is taken to run evenly.
    """
    changes = (theta.seasons.starts - (dates + start)[:, None]) / length[:, None]
    inside = (changes > 0) & (changes < 1) & (jnp.diff(theta.seasons.factors, prepend=1.0) != 0)
    first, last = (
        jnp.where(inside, changes, 1.0).min(axis=1),
        jnp.where(inside, changes, 0.0).max(axis=1),
    )
    cuts = jnp.where(first <= last, jnp.stack([first, last]), np.array([[1 / 3], [2 / 3]]))
    return (start + length * lax.stop_gradient(jnp.vstack([0 * first, cuts, 0 * first + 1]))).T


def shelf(theta: Theta, levels: Array) -> tuple[Shelf, Array]:
    """Return the `Shelf` by [date, level], and the cost of the first lead time."""
    # The first lead time is one more row: it starts today, from today's stock.
    p, extra = theta.params, np.arange(len(levels)) == len(levels) - 1
    dates, start = jnp.where(extra, 0.0, theta.times), jnp.where(extra, 0.0, p.lead_time)
    spans = _pieces(theta, dates, start, jnp.where(extra, p.lead_time, theta.period))
    levels = jnp.where(extra[:, None], p.stock, levels)
    means = theta.demand(dates[:, None], spans)
    too_little = jnp.maximum(_LEAST_DEMAND * p.demand_rate * theta.period - jnp.diff(means), 0)
    means = means.at[:, 1:].add(lax.stop_gradient(jnp.cumsum(too_little, axis=1)))

    short, summed = losses(levels, means, Demand.of(p).lump)
    owed = jnp.diff(summed, axis=1) / jnp.diff(means)[..., None]
    held = owed + levels[:, None] - (means[:, 1:, None] + means[:, :-1, None]) / 2
    weights = jnp.exp(-p.alpha * (spans[:, 1:] + spans[:, :-1]) / 2) * jnp.diff(spans)
    cost = jnp.sum(weights[..., None] * (p.holding_cost * held + p.shortage_cost * owed), axis=1)
    return Shelf(
        cost[:-1],
        jnp.sum(held * jnp.diff(spans)[..., None], axis=1)[:-1] / theta.period,
        (short[:, -1] - short[:, 0])[:-1],
    ), cost[-1, 0]


class Tolls(NamedTuple):
    """Further costs on each date, all zero. The derivative in one is the mean of what it is on.

    They are on each unit `bought` at each price node, on each of the `orders`, and on being at
    each level `before` and `after` the order. So the adjoint of the induction is the forward pass.
    """

    bought: Array
    orders: Array
    before: Array
    after: Array

    @classmethod
    def none(cls, lattice: Lattice) -> "Tolls":
        """Return zeros of the right shapes."""
        levels = jnp.zeros_like(lattice.levels[1:])
        return cls(jnp.zeros((len(levels), lattice.nodes.size)), levels[:, 0], levels, levels)


class Induction(NamedTuple):
    """The cost, today's J and limits, and what was found on the way.

    `policy` is the position after any order, in steps, by [date, node, level].
    """

    cost: Array
    J: Array
    order: Order
    limits: Limits
    policy: Array
    prices: Array
    shelf: Shelf
    committed: Array


def _limits(theta: Theta, lattice: Lattice) -> tuple[Limits, Array]:
    """Return each date's limits, and how far up to a step the demand has blurred its levels."""
    x, dates = lattice.levels[:-1], theta.times[:-1]
    spread = jnp.sqrt(2 * Demand.of(theta.params).lump * theta.demand(0 * dates, dates))
    blur = lax.stop_gradient(jnp.minimum(spread / lattice.step, 1) * (lattice.lot > 0))
    full = jnp.minimum((theta.full() - x[:, 0]) / lattice.step - blur / 2, x.shape[1] - 1)
    terms = (size / lattice.step for size in Terms.of(theta.params))
    return Limits(*jnp.broadcast_arrays(*terms, full, lattice.lot)), blur


def induct(theta: Theta, lattice: Lattice, tolls: Tolls) -> Induction:
    """Work back from the horizon to today."""
    p, step, x = theta.params, lattice.step, lattice.levels[:-1]
    beta, level, today = (
        jnp.exp(-p.alpha * theta.period),
        np.arange(x.shape[1]),
        lattice.nodes.size // 2,
    )
    prices, (phi, committed) = price_chain(theta, lattice), shelf(theta, lattice.levels)
    (limits, blur), discounted_moves = _limits(theta, lattice), beta * prices.moves

    @jax.checkpoint  # working these out again is quicker than storing them
    def value(J: Array, end: Array, limits: Limits, blur: Array, toll: Tolls) -> Array:
        paid = p.fixed_cost + toll.orders + toll.bought[:, None] * step * (end - level)
        W = between(J, movable(end, limits)) + jnp.where(end > level, paid, 0.0)
        return W + nearly_fitting(p.fixed_cost + J, W, limits, blur) + toll.before

    def one_date(later: tuple[Array, Array, Order], date: tuple) -> tuple[tuple, Array]:
        x, phi, carrying, fall, limits, blur, toll = date
        expected = after_demand(discounted_moves @ later[0], fall, lattice)
        J = phi + toll.after + carrying[:, None] * x + expected
        order = best_order(*lax.stop_gradient((J, limits)))
        end = jnp.where(p.fixed_cost + order.value < J, order.end, level)
        at_forward_price = jax.tree.map(lambda by_node: by_node[today], (J, order))
        return (value(J, end, limits, blur, toll), *at_forward_price), end

    carrying = prices.now - beta * prices.later
    dates = x, phi.cost, carrying, falls(theta, lattice), limits, blur, tolls
    zero = jnp.zeros((lattice.nodes.size, level.size))
    (W, J, order), policy = lax.scan(
        one_date, (zero, zero[0], Order(zero[0], zero[0])), dates, reverse=True
    )

    here = jnp.full_like(J, (p.stock - x[0, 0]) / step)
    demand = jnp.exp(-p.alpha * theta.times[1:]) * theta.forward()[1:] @ theta.used()
    cost = between(W[today], here)[:2].mean() - p.y_bar * p.stock + demand + committed
    first = Limits(*(by_date[0] for by_date in limits))
    return Induction(cost, J, order, first, policy, prices.now, phi, committed)
