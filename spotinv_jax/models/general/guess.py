"""A rough policy in closed form, to size the grids and to start Newton's method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spotinv_jax.units import GeneralItem

# The guess neither buys ahead nor waits out the price: its rates keep these shares.
_LEAST_INTEREST = 0.2
_LEAST_SHORTAGE = 0.1


class Curves(NamedTuple):
    """The levels s and S at some prices. Where no order is placed, s is -∞."""

    s: Array
    S: Array


def carrying_rates(item: GeneralItem, y: Array) -> tuple[Array, Array]:
    """Return the costs of owing and of holding a unit whose price is `y`, both positive."""
    late = jnp.exp(-item.L)
    interest = y * jnp.maximum(1 - item.price.growth(jnp.log(y)), _LEAST_INTEREST)
    return jnp.maximum(late - interest, _LEAST_SHORTAGE * late), item.q * late + interest


def guess_policy(item: GeneralItem, y: Array) -> Curves:
    """Return the order quantity with backorders, about the lead time's demand."""
    owing, holding = carrying_rates(item, y)
    quantity = jnp.sqrt(2 * item.K * (1 / owing + 1 / holding)) + item.K / owing
    backlog = quantity * holding / (owing + holding)
    return Curves(
        item.L - backlog, item.L + jnp.minimum(jnp.log1p(quantity - backlog), item.capacity)
    )
