"""The option to wait, in closed form.

Never serving a unit costs 1 in natural units, so the buyer holds a perpetual put on
each backlogged unit (McKean, 1965; Merton, 1973). Prices are given here as a depth below
the ceiling, ln(y*/y).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Scalar

from spotinv_jax._numerics.special import exprel, split_at_zero


class Reach(NamedTuple):
    """How far the log price falls and rises, on average, before discounting bites.

    These are -1/β₋ and 1/β₊, where y**β solves A v = 0. Unlike the exponents, they
    stay finite as σ → 0.
    """

    down: Scalar
    up: Scalar

    @property
    def ceiling(self) -> Scalar:
        """The put's exercise price, y* = β₋ / (β₋ - 1)."""
        return 1 / (1 + self.down)


def price_reach(mu: Scalar, variance: Scalar) -> Reach:
    """Solve ½σ²β(β - 1) + μβ = 1 without cancellation. `variance` must be positive."""
    nu = mu - variance / 2
    rising = nu > 0
    with_drift = (jnp.sqrt(nu**2 + 2 * variance) + jnp.where(rising, nu, -nu)) / 2
    against_drift = variance / (2 * with_drift)
    return Reach(
        down=jnp.where(rising, against_drift, with_drift),
        up=jnp.where(rising, with_drift, against_drift),
    )


def unit_cost(reach: Reach, depth: Float[Array, "*point"]) -> Float[Array, "*point"]:
    """Return 1 - put(y): the cost of one backlogged unit, bought at the best time."""
    below, above = split_at_zero(depth)
    waiting = 1 - (1 - reach.ceiling) * jnp.exp(above / reach.down)
    return jnp.where(depth >= 0, reach.ceiling * jnp.exp(-below), waiting)


def demand_cost(reach: Reach, depth: Float[Array, "*point"]) -> Float[Array, "*point"]:
    """Return (-A)⁻¹(1 - put): the cost of all future demand if orders were free.

    The textbook form y/δ - C y**β₊ is 0/0 at δ = 0. Writing it from its value at the
    ceiling, with (1 + down)(1 - up) = δ, leaves only an `exprel`.
    """
    down, up = reach
    ceiling, width = reach.ceiling, down + up
    at_ceiling = (down * ceiling**2 + up - down**2 * up * ceiling / width) / width
    below, above = split_at_zero(depth)

    y = ceiling * jnp.exp(-below)
    on_the_way = y * ceiling * below / up * exprel(-below * (1 - up) / up)
    buying = on_the_way + at_ceiling * jnp.exp(-below / up)
    waiting = 1 - (1 - at_ceiling - (1 - ceiling) * above / width) * jnp.exp(above / down)
    return jnp.where(depth >= 0, buying, waiting)
