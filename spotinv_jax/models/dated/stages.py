"""The tables that the induction reads on each date. They are worked out for all dates at once."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Scalar

from spotinv_jax.models.dated.demand import Listed, Lumps, period_demand
from spotinv_jax.models.dated.hermite import Sloped, frozen
from spotinv_jax.models.dated.lattice import Lattice, demand_spectra, moving
from spotinv_jax.models.dated.orders import Limits
from spotinv_jax.models.dated.prices import PriceChain, price_chain
from spotinv_jax.models.dated.shelf import Shelf, demand_asked, shelf
from spotinv_jax.models.dated.theta import DatedTheta, Terms

NUDGE = 1e-6
"""A contract's least and largest take are raised by one and two of these, in steps.

One of them is free. The two limits then differ from each other and from nothing. Otherwise a fixed
volume, or an option, could not tell which limit holds the take, and so which gets the gradient.
"""


class Stage(NamedTuple):
    """One date's prices, φ, spectrum of demand and limits, and the next date's lowest level.

    With a contract, it has `take_limits`, and its own `moves` of the price.
    """

    prices: Float[Array, "*date node"]
    phi: Sloped
    demand: Complex[Array, "*date frequency"]
    limits: Limits
    next_lowest: Float[Array, "*date"]
    take_limits: Limits | None
    moves: Float[Array, "*date node node"] | None


class Tables(NamedTuple):
    """The problem on one lattice.

    `full` is the position of a full store, and `committed` the cost of the first lead time.
    """

    stages: Stage
    chain: PriceChain
    lattice: Lattice
    full: Float[Array, " date"]
    demand: Lumps | Listed
    shelf: Shelf
    committed: Scalar


def tabulate(theta: DatedTheta, lattice: Lattice) -> Tables:
    """Put the problem on a lattice."""
    chain = price_chain(theta, lattice.nodes, lattice.side)
    demand = period_demand(theta)
    full = theta.full()
    lattice = moving(theta, demand, lattice)
    levels = lattice.levels
    on_shelf, committed = shelf(theta, demand, levels[:-1])
    phi = Sloped(on_shelf.cost, frozen(on_shelf.slope * lattice.step))
    if theta.parts.stock_cost:
        phi = phi.mapped(jnp.zeros_like)
    top = (full - levels[:-1, 0]) / lattice.step
    stages = Stage(
        prices=chain.prices[:-1],
        phi=phi.plus(_penalty(theta, demand, on_shelf, lattice)),
        demand=demand_spectra(demand, lattice),
        limits=_limits(theta, lattice, top, demand.variance),
        next_lowest=levels[1:, 0],
        take_limits=_take_limits(theta, lattice, top) if theta.has_contract else None,
        moves=chain.dated_moves,
    )
    return Tables(stages, chain, lattice, full, demand, on_shelf, committed)


def _penalty(
    theta: DatedTheta, demand: Lumps | Listed, on_shelf: Shelf, lattice: Lattice
) -> Sloped:
    """Return each date's part of `DatedTheta.penalty`, which undoes that date's discount."""
    asked = demand_asked(theta, demand).sum()
    per_unit = theta.penalty / jnp.where(asked > 0, asked, 1.0)
    per_unit *= jnp.exp(theta.params.alpha * theta.times[:-1, None])
    return Sloped(per_unit * on_shelf.unmet, frozen(per_unit * on_shelf.unmet_slope * lattice.step))


def _limits(
    theta: DatedTheta,
    lattice: Lattice,
    full: Float[Array, " date"],
    variance: Float[Array, " date"],
) -> Limits:
    """Return each date's limits, in steps."""
    step = lattice.step
    terms = Terms.of(theta.params)
    top = lattice.levels.shape[1] - 1
    spread = jnp.sqrt(jnp.append(0.0, jnp.cumsum(frozen(variance))[:-1]))
    blur = jnp.where(lattice.straight, 0.0, jnp.minimum(spread / frozen(step), 1))
    # A level on the store's limit stands for stocks on both sides of it, so half of them fit.
    # Lots that are finer than a step leave half a lot of the store empty, on average.
    unused = jnp.where(np.arange(full.size) > 0, terms.lot / step / 2, 0.0)
    full -= jnp.where(lattice.lot > 0, blur / 2, unused)
    sizes = jnp.hstack([terms.least, terms.most, theta.jumps(top * step)]) / step
    by_date = (
        terms.lot / step,
        lattice.lot,
        jnp.where(full < top, full, top),
        blur,
        lattice.straight,
    )
    return Limits(jnp.broadcast_to(sizes, (full.size, sizes.size)), *jnp.broadcast_arrays(*by_date))


def _take_limits(theta: DatedTheta, lattice: Lattice, full: Float[Array, " date"]) -> Limits:
    """A take has no terms. Its cost has a corner at the least that is paid for."""
    least, most = theta.take_limits() / lattice.step + NUDGE * np.array([1, 2])
    top = lattice.levels.shape[1] - 1
    by_date = 0.0, 0, jnp.where(full < top, full, top), 0.0, lattice.straight
    sizes = jnp.broadcast_to(jnp.stack([0.0, most, least]), (full.size, 3))
    return Limits(sizes, *jnp.broadcast_arrays(*by_date))
