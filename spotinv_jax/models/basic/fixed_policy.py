"""The cost of following one (s, S) at every price, in closed form.

Orders fall at known times, so the cost is a geometric series and does not depend on σ.
"""

import jax.numpy as jnp
from jaxtyping import Scalar

from spotinv_jax._numerics.special import exp_excess, split_at_zero
from spotinv_jax.models.units import BasicTheta


def _storage_cost(q: Scalar, start: Scalar, end: Scalar) -> Scalar:
    """Return the holding and shortage cost while stock falls from `start` to `end`."""
    (start_on_hand, start_backlog), (end_on_hand, end_backlog) = map(split_at_zero, (start, end))
    in_stock, short = start_on_hand - end_on_hand, start_backlog - end_backlog
    holding = exp_excess(-in_stock) - end_on_hand * jnp.expm1(-in_stock)
    shortage = end_backlog * jnp.expm1(-short) - exp_excess(-short)
    return q * holding + jnp.exp(-in_stock) * shortage


def policy_cost(theta: BasicTheta, s: Scalar, S: Scalar, resolution: int) -> Scalar:
    """Add up the first wait, the cycles after it, and the units bought."""
    finite = theta.mu < 1
    delta, cycle = jnp.where(finite, 1 - theta.mu, 1.0), S - s

    first_order_at = jnp.where(theta.stock > s, s, theta.stock)
    wait = theta.stock - first_order_at
    cycles = (theta.K + _storage_cost(theta.q, S, s)) / -jnp.expm1(-cycle)
    later_units = cycle * jnp.exp(-delta * cycle) / -jnp.expm1(-delta * cycle)
    cost = (
        _storage_cost(theta.q, theta.stock, first_order_at)
        + jnp.exp(-wait) * cycles
        + jnp.exp(-delta * wait) * theta.y * (S - first_order_at + later_units)
    )
    return jnp.where(finite, cost, jnp.inf)
