"""A closed-form guess at the policy curves.

It sizes the grids and starts Newton's method. The unknowns are log ratios to it, so
they stay small and smooth even where s itself runs off to -∞.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Scalar

from spotinv_jax._core.kernels import computed_once
from spotinv_jax.models.basic.option import Reach, price_reach
from spotinv_jax.models.sulem import eoq_backlog, order_up_to
from spotinv_jax.models.units import BasicTheta

# Added to σ²/α so that σ = 0 needs no code of its own. It is a volatility of 3e-6 at
# α = 0.1, far below what the grid can see.
_VARIANCE_FLOOR = 1e-10
# Near the ceiling, -s grows like this constant × cycle × price spread ÷ depth.
_WAITING_FACTOR = 0.1


class Scales(NamedTuple):
    """An item with the scales of its solution.

    Attributes
    ----------
    depth
        ln(y*/ȳ): how far today's price is below the ceiling.
    cycle
        Time between orders near the ceiling.
    layer
        Width in log price of the layer in which the ceiling bends the policy.
    """

    theta: BasicTheta
    reach: Reach
    depth: Scalar
    cycle: Scalar
    layer: Scalar


def carrying_rates(
    theta: BasicTheta, reach: Reach, depth: Float[Array, "*node"]
) -> tuple[Float[Array, "*node"], Float[Array, "*node"]]:
    """Return the backlog rate 1 - δy and the holding rate q + δy, at `depth`."""
    interest = 1 - reach.up  # δ y*
    return reach.up - interest * jnp.expm1(-depth), theta.q + interest * jnp.exp(-depth)


def find_scales(theta: BasicTheta) -> Scales:
    """Find the cycle and the layer, each of which depends on the other."""
    theta = theta._replace(variance=theta.variance + _VARIANCE_FLOOR)
    reach = computed_once(price_reach(theta.mu, theta.variance))
    layer = jnp.asarray(0.1)
    for _ in range(2):
        backlog_rate, holding_rate = carrying_rates(theta, reach, layer)
        cycle = saturate(jnp.sqrt(2 * theta.K * (1 / backlog_rate + 1 / holding_rate)))
        layer = saturate(jnp.sqrt(theta.variance * cycle + (theta.mu * cycle) ** 2 + theta.K**2))
    return Scales(theta, reach, *computed_once((jnp.log(reach.ceiling / theta.y), cycle, layer)))


def guess_policy(
    scales: Scales, depth: Float[Array, "*node"]
) -> tuple[Float[Array, "*node"], Float[Array, "*node"]]:
    """Return rough values of s and S at a positive `depth`."""
    theta = scales.theta
    rates = carrying_rates(theta, scales.reach, depth)
    small_orders = eoq_backlog(theta.K, *rates)
    large_orders = -theta.K / jnp.expm1(-depth)  # one order whose margin just covers K
    steady = small_orders + large_orders**2 / (small_orders + large_orders)
    spread = jnp.sqrt(theta.variance * scales.cycle)
    waiting = _WAITING_FACTOR * scales.cycle * spread / depth * jnp.exp(-depth / scales.layer)
    return -(steady + waiting), order_up_to(-(small_orders + large_orders), *rates)


def saturate(x: Scalar) -> Scalar:
    """Cap a positive scale smoothly at 1."""
    return x / (1 + x)
