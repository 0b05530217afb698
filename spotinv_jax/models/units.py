"""Natural units, in which α = g = p = 1.

Time is measured in 1/α, quantity in g/α, and price in P = p/α, the cost of never
serving a unit. The engines without dates work in these units, and call an item in them θ.
So their formulas are short, their tolerances mean the same for every item, and the scaling
identities hold exactly.
"""

from typing import NamedTuple

from jaxtyping import Scalar

from spotinv_jax.model import Units
from spotinv_jax.params import Params
from spotinv_jax.processes import Demand, Price


class BasicTheta(NamedTuple):
    """`Params` in natural units, under the paper's symbols."""

    mu: Scalar
    variance: Scalar
    y: Scalar
    q: Scalar
    K: Scalar
    stock: Scalar


class GeneralTheta(NamedTuple):
    """`Params` with all its fields, in natural units. L is the lead time."""

    price: Price
    demand: Demand
    q: Scalar
    K: Scalar
    stock: Scalar
    L: Scalar
    capacity: Scalar


def natural_units(params: Params) -> Units:
    """Return the units g/α and p/α. That of money is the cost of never ordering."""
    return Units(params.demand_rate / params.alpha, params.shortage_cost / params.alpha)


def natural_params(params: Params) -> BasicTheta:
    """Express `params` in natural units."""
    units = natural_units(params)
    return BasicTheta(
        mu=params.mu / params.alpha,
        variance=params.sigma**2 / params.alpha,
        y=params.y_bar / units.price,
        q=params.holding_cost / params.shortage_cost,
        K=params.fixed_cost / units.money,
        stock=params.stock / units.quantity,
    )


def natural_general_params(params: Params) -> GeneralTheta:
    """Express `params` in natural units, with its optional fields."""
    units = natural_units(params)
    theta = natural_params(params)
    params = params.filled()
    price = Price.of(params)
    demand = Demand.of(params)
    return GeneralTheta(
        price=Price(
            theta.y, theta.mu, theta.variance, price.kappa / params.alpha, price.y_hat / units.price
        ),
        demand=Demand(1.0, demand.lump / units.quantity),
        q=theta.q,
        K=theta.K,
        stock=theta.stock,
        L=params.lead_time * params.alpha,
        capacity=params.capacity / units.quantity,
    )
