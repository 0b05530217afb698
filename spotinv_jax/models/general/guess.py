"""A rough policy in closed form, to size the grids and to start Newton's method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from spotinv_jax.models.units import GeneralTheta

# The guess neither buys ahead nor waits out the price: its rates keep these shares.
_LEAST_INTEREST = 0.2
_LEAST_SHORTAGE = 0.1


class PolicyByNode(NamedTuple):
    """The levels s and S at some prices. Where no order is placed, s is -∞."""

    s: Float[Array, "*node"]
    S: Float[Array, "*node"]


def carrying_rates(
    theta: GeneralTheta, y: Float[Array, "*node"]
) -> tuple[Float[Array, "*node"], Float[Array, "*node"]]:
    """Return the costs of owing and of holding a unit whose price is `y`, both positive."""
    late = jnp.exp(-theta.L)
    interest = y * jnp.maximum(1 - theta.price.growth(jnp.log(y)), _LEAST_INTEREST)
    return jnp.maximum(late - interest, _LEAST_SHORTAGE * late), theta.q * late + interest


def guess_policy(theta: GeneralTheta, y: Float[Array, "*node"]) -> PolicyByNode:
    """Return the order quantity with backorders, about the lead time's demand."""
    owing, holding = carrying_rates(theta, y)
    quantity = jnp.sqrt(2 * theta.K * (1 / owing + 1 / holding)) + theta.K / owing
    backlog = quantity * holding / (owing + holding)
    return PolicyByNode(
        theta.L - backlog, theta.L + jnp.minimum(jnp.log1p(quantity - backlog), theta.capacity)
    )
