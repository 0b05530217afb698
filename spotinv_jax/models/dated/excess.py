"""The compiled programs that value orders under a calendar."""

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Scalar

from spotinv_jax._core.compiling import compiled
from spotinv_jax._core.problem import Problem
from spotinv_jax.model import Engine
from spotinv_jax.models.dated.lattice import Lattice
from spotinv_jax.models.dated.theta import DatedTheta
from spotinv_jax.models.dated.valuing import Orders, allowed, order_totals, spanning
from spotinv_jax.params import Numeric
from spotinv_jax.precision import in_float64

Vector = Float[Numeric, " entry"]

# Orders are valued this many at a time, so that any count of them shares one program.
_AT_ONCE = 512
# One lattice serves orders whose ends differ by up to this factor, from its lowest level.
_BAND = 3.0


def theta_of(vector: Vector, engine: Engine) -> DatedTheta:
    """Return the problem that a vector holds."""
    return engine.prepare(engine.unpack(vector), vector[len(engine.fields) :])


@compiled(static_argnums=(1, 2, 3))
def totals_between(
    vector: Vector,
    engine: Engine,
    levels: int,
    nodes: int,
    span: tuple[Scalar, Scalar],
    orders: Orders,
) -> tuple[Float[Array, "*order"], Float[Array, "*order"], Bool[Array, "*order"]]:
    """Return `order_totals` on a lattice with that `span`, and which of the orders are allowed."""
    theta = theta_of(vector, engine)
    lattice = spanning(theta, *span, levels, nodes)
    return *order_totals(theta, lattice, orders), allowed(theta, orders)


@in_float64
def excess_of(
    problem: Problem, lattice: Lattice, best: float, quantities: Float[np.ndarray, " order"]
) -> tuple[Float[np.ndarray, " order"], Float[np.ndarray, " order"]]:
    """Return what each order costs above the `best`, which was found on that `lattice`.

    Return too the take on any contract that goes with each.
    """
    p, levels = problem.params, np.asarray(lattice.levels)
    found, takes = np.full(quantities.size, np.inf), np.zeros(quantities.size)
    low, width = levels.min(), np.ptp(levels)
    sizes = 2 * levels.shape[1], lattice.nodes.size
    usable = (quantities >= 0) & (quantities <= p.max_order * 2) & (quantities < np.inf)
    # A far larger order needs a wider lattice, which would be too coarse for the others.
    reach = np.maximum((p.stock + np.where(usable, quantities, 0) - low) / width, 1)
    bands = np.floor(np.log(reach) / np.log(_BAND))
    for band in np.unique(bands[usable]):
        chosen = np.flatnonzero(usable & (bands == band))
        span = low, low + width * 1.05 * reach[chosen].max()
        for part in np.array_split(chosen, -(-chosen.size // (_AT_ONCE - 1))):
            padded = np.pad(quantities[part], (0, _AT_ONCE - part.size), constant_values=best)
            orders = Orders(p.stock, p.y_bar, padded)
            valued = totals_between(problem.vectors(), problem.engine, *sizes, span, orders)
            totals, taken, fits = map(np.asarray, valued)
            found[part] = np.where(fits, np.maximum(totals - totals[-1], 0), np.inf)[: part.size]
            takes[part] = taken[: part.size]
    return np.where(np.isnan(quantities), np.nan, found), takes
