"""Finding where the stock goes, so that the lattice need span no more.

The first lattice holds every position that could matter. Each narrows the next to the positions
that its own policy reaches. They are coarse, and the last also serves to measure the error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Scalar

from spotinv_jax.fields import NO_LIMIT
from spotinv_jax.models.dated.forward_pass import solve_on
from spotinv_jax.models.dated.lattice import build
from spotinv_jax.models.dated.theta import DatedTheta, Terms
from spotinv_jax.models.dated.today import Today
from spotinv_jax.processes.demand import Demand

_MOST_PASSES = 12
# The first lattice allows for this many standard deviations of the demand to the horizon.
_DEVIATIONS = 6.0
# The stock may spend this share of the dates beyond each end of the next lattice.
_TAIL = 1e-4
# Each end then gets this margin, in steps of the lattice that found it.
_MARGIN = 2.0
# The passes stop once a lattice is at most this many times as wide as it need be.
_NARROW_ENOUGH = 2.5


class Found(NamedTuple):
    """The last coarse lattice's step and results, and the positions reached on it."""

    step: Scalar
    today: Today
    low: Scalar
    high: Scalar


def _total_demand(theta: DatedTheta) -> Scalar:
    """Return a quantity that the demand to the last delivery is all but sure to stay under."""
    p, lump = theta.params, Demand.of(theta.params).lump
    mean = (
        theta.demand(theta.times[0], theta.times[-1] + p.lead_time) + p.demand_rate * theta.period
    )
    return mean + _DEVIATIONS * (jnp.sqrt(2 * lump * mean) + lump)


def gain_from_hoarding(theta: DatedTheta) -> Float[Array, " date"]:
    """Return what a unit bought on each date earns, if it is kept to the horizon and sold."""
    p, discount = theta.params, jnp.exp(-theta.params.alpha * theta.times)
    storage = p.holding_cost * jnp.exp(-p.alpha * p.lead_time) * (discount - discount[-1]) / p.alpha
    value = discount * theta.forward()
    return (value[-1] - value - storage)[:-1]


def with_finite_store(theta: DatedTheta) -> DatedTheta:
    """Give an item without a capacity one that holds all the demand to the horizon.

    Far enough below its mean, a price that reverts would reward buying without end.
    """
    p, terms = theta.params, Terms.of(theta.params)
    hoard = jnp.where(
        p.max_order < NO_LIMIT, jnp.sum(gain_from_hoarding(theta) > 0) * terms.most, 0
    )
    enough = lax.stop_gradient(jnp.maximum(p.stock, 0) + _total_demand(theta) + terms.least + hoard)
    return theta._replace(
        params=p.replace(capacity=jnp.where(p.capacity < NO_LIMIT, p.capacity, enough))
    )


def _survey(theta: DatedTheta, low: Scalar, high: Scalar, levels: int, nodes: int) -> Found:
    p, lattice = theta.params, build(theta, low, high, levels, nodes)
    solved, x, margin = solve_on(theta, lattice), lattice.levels[:-1], _MARGIN * lattice.step
    reached = (jnp.cumsum(solved.visits) > _TAIL) & (
        lax.cumsum(solved.visits, reverse=True) > _TAIL
    )
    s, S = jnp.where(solved.pays, jnp.stack(solved.today[:2]), p.stock)
    low = jnp.minimum(jnp.where(reached, x, s).min(), jnp.minimum(s, p.stock))
    # An order that covers one more period or one more lot is a likely rival, so leave room for it.
    high = jnp.maximum(
        jnp.where(reached, x, S).max(), S + jnp.maximum(theta.used()[0], p.pack_size)
    )
    high = jnp.maximum(jnp.minimum(high, theta.full().max()), p.stock)
    return Found(lattice.step, solved.today, low - p.pack_size - margin, high + margin)


def narrow(theta: DatedTheta, levels: int, nodes: int) -> tuple[Found, Int[Array, ""]]:
    """Return what the last coarse lattice found, and the count of lattices."""

    def advance(
        state: tuple[Found, Int[Array, ""], Bool[Array, ""]],
    ) -> tuple[Found, Int[Array, ""], Bool[Array, ""]]:
        last, passes, _ = state
        found = _survey(theta, last.low, last.high, levels, nodes)
        return found, passes + 1, last.high - last.low > _NARROW_ENOUGH * (found.high - found.low)

    p, zero = theta.params, jnp.zeros(())
    low = jnp.minimum(p.stock, 0) - _total_demand(theta) - Terms.of(p).least
    high = jnp.maximum(p.stock, theta.full().max())
    first = Found(zero, Today(zero, zero, zero, zero), low, high), jnp.int32(0), jnp.array(True)
    return lax.while_loop(lambda state: state[2] & (state[1] < _MOST_PASSES), advance, first)[:2]
