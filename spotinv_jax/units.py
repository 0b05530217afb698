"""Natural units, in which α = g = p = 1.

Time is measured in 1/α, quantity in g/α, and price in P = p/α, the cost of never
serving a unit. The models work in these units, so their formulas are short, their
tolerances mean the same for every item, and the scaling identities hold exactly.
"""

from typing import NamedTuple

from jax import Array

from spotinv_jax.params import Params
from spotinv_jax.processes.demand import Demand
from spotinv_jax.processes.price import Price


class Units(NamedTuple):
    """The size of each natural unit, in the user's units."""

    quantity: Array
    price: Array

    @property
    def money(self) -> Array:
        """The cost of never ordering, from zero stock."""
        return self.quantity * self.price


class Item(NamedTuple):
    """`Params` in natural units, under the paper's symbols."""

    mu: Array
    variance: Array
    y: Array
    q: Array
    K: Array
    stock: Array


class GeneralItem(NamedTuple):
    """`Params` with all its fields, in natural units. L is the lead time."""

    price: Price
    demand: Demand
    q: Array
    K: Array
    stock: Array
    L: Array
    capacity: Array


def natural_units(params: Params) -> Units:
    """Return the units g/α and p/α."""
    return Units(params.demand_rate / params.alpha, params.shortage_cost / params.alpha)


def natural_item(params: Params) -> Item:
    """Express `params` in natural units."""
    units = natural_units(params)
    return Item(
        mu=params.mu / params.alpha,
        variance=params.sigma**2 / params.alpha,
        y=params.y_bar / units.price,
        q=params.holding_cost / params.shortage_cost,
        K=params.fixed_cost / units.money,
        stock=params.stock / units.quantity,
    )


def natural_general_item(params: Params) -> GeneralItem:
    """Express `params` in natural units, with its optional fields."""
    params, units, item = params.filled(), natural_units(params), natural_item(params)
    price, demand = Price.of(params), Demand.of(params)
    return GeneralItem(
        price=Price(
            item.y, item.mu, item.variance, price.kappa / params.alpha, price.y_hat / units.price
        ),
        demand=Demand(1.0, demand.lump / units.quantity),
        q=item.q,
        K=item.K,
        stock=item.stock,
        L=params.lead_time * params.alpha,
        capacity=params.capacity / units.quantity,
    )
