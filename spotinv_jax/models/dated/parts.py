"""The six parts of a plan's problem. Each is a plain function of one item."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Scalar

from spotinv_jax.models.dated.supply import trucks
from spotinv_jax.params import Numeric, Params

Part = Callable[..., Any]


def order_cost(quantity: Scalar, price: Scalar, params: Params) -> Scalar:
    """An order costs K, the price for each unit, and the freight of each truck."""
    cost = params.fixed_cost + price * quantity
    if params.truck_size is None:
        return cost
    return cost + params.truck_cost * trucks(quantity, params.truck_size)


def carry_over(stock: Scalar, params: Params) -> Scalar:
    """Stock keeps, and demand that is not met waits."""
    return stock


def salvage(stock: Scalar, price: Scalar, params: Params) -> Scalar:
    """At the horizon, stock is worth that day's price."""
    return price * stock


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Parts:
    """The functions that define the problem: see `custom_plan`.

    Three of the built-in parts depend on the calendar or the lattice too, so None stands for them.
    They are `prices.lognormal`, `demand.Lumps`, and the holding and shortage cost φ of `Shelf`.
    """

    order_cost: Part = order_cost
    stock_cost: Part | None = None
    demand: Part | None = None
    prices: Part | None = None
    carry_over: Part = carry_over
    salvage: Part = salvage
    jumps: Part | None = None

    @property
    def own(self) -> list[str]:
        """The names of those that are not built in."""
        return [name for name, part in vars(self).items() if part is not getattr(Parts, name)]


BUILT_IN = Parts()


def over_arrays(part: Part, params: Params) -> Callable[..., Float[Array, "*state"]]:
    """Return a part for one item, as a function of its other arguments that broadcasts them."""
    return jnp.vectorize(lambda *scalars: jnp.asarray(part(*scalars, params), float))


def for_the_goods(
    cost: Callable[..., Float[Array, "*state"]],
    quantity: Float[Numeric, "*#state"],
    price: Float[Numeric, "*#state"],
) -> Float[Array, "*state"]:
    """Return the part of an order's `cost` that is in proportion to the price.

    That is the price times the cost's slope in the price. The rest is the cost of ordering.
    """
    return jax.jvp(lambda price: cost(quantity, price), (price,), (price,))[1]
