"""Backward induction on Scarf's (1960) problem, in the form of Veinott (1966).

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
from jaxtyping import Float, Scalar

from spotinv_jax.models.dated.lattice import Lattice, after_demand, falls, price_chain
from spotinv_jax.models.dated.orders import (
    Limits,
    Order,
    best_order,
    between,
    movable,
    nearly_fitting,
)
from spotinv_jax.models.dated.theta import DatedTheta, Terms
from spotinv_jax.processes.demand import Demand
from spotinv_jax.processes.losses import losses

# The code divides by the demand in a piece of a period, so that counts as at least this share of a
# usual period's.
_LEAST_DEMAND = 1e-5


class Shelf(NamedTuple):
    """What a stock position leads to in the period that begins when its order arrives.

    That is the expected holding and shortage cost φ, the mean stock on the shelf, and the demand
    that must wait.
    """

    cost: Float[Array, "date level"]
    stock: Float[Array, "date level"]
    unmet: Float[Array, "date level"]


def _pieces(
    theta: DatedTheta,
    dates: Float[Array, " date+1"],
    start: Float[Array, " date+1"],
    length: Float[Array, " date+1"],
) -> Float[Array, "date+1 4"]:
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


def shelf(theta: DatedTheta, levels: Float[Array, "date+1 level"]) -> tuple[Shelf, Scalar]:
    """Return the `Shelf` of each date and level, and the cost of the first lead time."""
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
    """Dummy costs, fixed at zero, which turn the adjoint of the induction into a forward pass.

    The cost's gradient in each is the expected discounted value of the quantity that it multiplies.
    They multiply the units `bought` at each price node, the count of `orders`, and the indicator of
    being at each level `before` and `after` the order.
    """

    bought: Float[Array, "date node"]
    orders: Float[Array, " date"]
    before: Float[Array, "date level"]
    after: Float[Array, "date level"]

    @classmethod
    def none(cls, lattice: Lattice) -> "Tolls":
        """Return zeros of the right shapes."""
        levels = jnp.zeros_like(lattice.levels[1:])
        return cls(jnp.zeros((len(levels), lattice.nodes.size)), levels[:, 0], levels, levels)


class Induction(NamedTuple):
    """The cost, today's J and limits, and what was found on the way.

    `policy` is the position after any order, in steps of the lattice.
    """

    cost: Scalar
    J: Float[Array, " level"]
    order: Order
    limits: Limits
    policy: Float[Array, "date node level"]
    prices: Float[Array, "date node"]
    shelf: Shelf
    committed: Scalar


def _limits(theta: DatedTheta, lattice: Lattice) -> tuple[Limits, Float[Array, " date"]]:
    """Return each date's limits, and the spread of the demand so far, in steps and at most 1."""
    x, dates = lattice.levels[:-1], theta.times[:-1]
    spread = jnp.sqrt(2 * Demand.of(theta.params).lump * theta.demand(0 * dates, dates))
    blur = lax.stop_gradient(jnp.minimum(spread / lattice.step, 1) * (lattice.lot > 0))
    full = jnp.minimum((theta.full() - x[:, 0]) / lattice.step - blur / 2, x.shape[1] - 1)
    terms = (size / lattice.step for size in Terms.of(theta.params))
    return Limits(*jnp.broadcast_arrays(*terms, full, lattice.lot)), blur


def induct(theta: DatedTheta, lattice: Lattice, tolls: Tolls) -> Induction:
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
    def value(
        J: Float[Array, "node level"],
        end: Float[Array, "node level"],
        limits: Limits,
        blur: Scalar,
        toll: Tolls,
    ) -> Float[Array, "node level"]:
        paid = p.fixed_cost + toll.orders + toll.bought[:, None] * step * (end - level)
        W = between(J, movable(end, limits)) + jnp.where(end > level, paid, 0.0)
        return W + nearly_fitting(p.fixed_cost + J, W, limits, blur) + toll.before

    def one_date(
        later: tuple[Float[Array, "node level"], Float[Array, " level"], Order], date: tuple
    ) -> tuple[tuple, Float[Array, "node level"]]:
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
