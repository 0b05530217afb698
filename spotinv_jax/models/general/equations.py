"""The coefficients of the march on one grid, or on a pair."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Scalar

from spotinv_jax._core.kernels import computed_once
from spotinv_jax._numerics.pointwise import pointwise
from spotinv_jax._numerics.tridiagonal import Tridiagonal, previous, solve_tridiagonal
from spotinv_jax.models.general.columns import Columns, side_by_side
from spotinv_jax.models.general.levels import Layout, positions
from spotinv_jax.models.general.march import Chain, GeneralMarch, Level
from spotinv_jax.models.units import GeneralTheta
from spotinv_jax.processes.demand import Demand
from spotinv_jax.processes.price import Price

# The step into the lowest level, which stands for all the levels below it.
_ENDLESS = 1e9
# The diffusion is the greater of two needs. A norm of this order takes that maximum smoothly.
_NORM = 8


class PriceNodes(NamedTuple):
    """How the price moves, on one grid or on a pair. `growth` is A applied to y.

    Attributes
    ----------
    may_order
        Which nodes have an obstacle: all up to the first that is past the ceiling. No order pays
        further up. There the cells are so wide that the obstacle's rounded corner would invent a
        saving, if the price outgrows the discount rate.
    """

    columns: Columns
    chain: Chain
    growth: Float[Array, " node"]
    may_order: Bool[Array, " node"]


class GeneralGrid(NamedTuple):
    """The equations on one grid or on a pair, with Γ left out of the source."""

    columns: Columns
    chain: Chain
    growth: Float[Array, " node"]
    x: Float[Array, "level grid"]
    levels: Level

    def row_of(self, level: int) -> Int[np.ndarray, " grid"]:
        """Return the row of a level, in each grid."""
        return self.columns.row_of(level, len(self.x))

    def at(self, rate: Float[Array, " node"]) -> Level:
        """Return the levels with the rate of cost Γ = y + `rate`."""
        return self.levels._replace(source=self.levels.source - rate)

    def present_value(self, rate: Float[Array, " node"]) -> Float[Array, " node"]:
        """Return (-A)⁻¹ of `rate`: its expected discounted sum, from each node."""
        down, up, *_ = self.chain
        return solve_tridiagonal(Tridiagonal(-down, 1 + down + up, -up), rate)


@pointwise
def _shortfall(
    lump: Float[Array, "*#point"], x: Float[Array, "*#point"], time: Float[Array, "*#point"]
) -> Float[Array, "*#point"]:
    return Demand(1.0, lump).shortfall(x, time)


def running_cost(
    theta: GeneralTheta, x: Float[Array, "*#point"], time: Float[Array, "*#point"]
) -> Float[Array, "*#point"]:
    """Return the expected holding and shortage cost, `time` after the stock was x."""
    return theta.q * (x - time) + (1 + theta.q) * _shortfall(theta.demand.lump, x, time)


def movement_rates(
    price: Price, offsets: Float[Array, " node"]
) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """Return the rates down and up that make A exact on 1, ln y and y.

    This is the Markov chain approximation of Kushner and Dupuis (2001). Where drift outweighs
    diffusion, diffusion is added to keep both rates positive. At either end of a grid, where the
    `offsets` stop rising, the price only drifts back in.
    """
    mu = price.growth(jnp.log(price.y) + offsets)
    steps = jnp.diff(offsets, prepend=np.inf, append=-np.inf)
    has_cheaper, has_dearer = steps[:-1] > 0, steps[1:] > 0
    log_fall, log_rise = jnp.where(has_cheaper, steps[:-1], 1), jnp.where(has_dearer, steps[1:], 1)
    fall, rise = -jnp.expm1(-log_fall), jnp.expm1(log_rise)
    keeps_rates_positive = mu * jnp.where(mu > 0, 1 - log_rise / rise, 1 - log_fall / fall)
    diffusion = ((price.variance / 2 + 1e-12) ** _NORM + keeps_rates_positive**_NORM) ** (1 / _NORM)
    scale = 1 / (rise * log_fall - fall * log_rise)
    down = scale * (diffusion * rise - mu * (rise - log_rise))
    up = scale * (diffusion * fall + mu * (log_fall - fall))
    down = jnp.where(has_dearer, down, jnp.minimum(mu, 0) * (-1 / fall))
    up = jnp.where(has_cheaper, up, jnp.maximum(mu, 0) * (1 / rise))
    return computed_once((jnp.where(has_cheaper, down, 0.0), jnp.where(has_dearer, up, 0.0)))


def bdf2(
    x: Float[Array, "level grid"], first_step: float
) -> tuple[Float[Array, "level grid"], Float[Array, "level grid"]]:
    """Return each row's lead and step. The second level takes an Euler step."""
    steps = jnp.diff(x, axis=0, prepend=x[:1])
    last = previous(steps)
    ratio = steps * jnp.where(last > 0, 1 / jnp.where(last > 0, last, 1.0), 0.0)
    scale = 1 / (1 + 2 * ratio)
    step = jnp.where(steps > 0, steps * (1 + ratio) * scale, first_step)
    return computed_once((ratio**2 * scale, step))


def free_levels(
    theta: GeneralTheta,
    columns: Columns,
    x: Float[Array, " level"],
    cost: Float[Array, " level"],
    growth: Float[Array, " node"],
    first_step: float,
) -> Level:
    """Return the levels `x` with no order placed on any. `cost` is their `running_cost` at L."""
    x, cost = columns.take_levels(x), columns.take_levels(jnp.exp(-theta.L) * cost)
    lead, step, x, cost = map(columns.spread, (*bdf2(x, first_step), *computed_once((x, cost))))
    never = np.zeros((len(x), 1), bool)
    return Level(lead, step, cost - x * growth, never, ~never)


def on_prices(
    theta: GeneralTheta, offsets: Float[Array, " fine"], ceiling: Scalar | float
) -> PriceNodes:
    """Return the pair of grids whose fine one has nodes at these log `offsets` from today's."""
    columns, offsets = Columns(offsets.size, paired=True), side_by_side(offsets[::2], offsets)
    y, cheaper = theta.price.y * jnp.exp(offsets), jnp.append(np.inf, offsets[:-1])
    chain = Chain(*movement_rates(theta.price, offsets), theta.demand.lump, theta.K)
    growth = computed_once(chain.moved(y) - (1 + chain.down + chain.up) * y)
    return PriceNodes(columns, chain, growth, (cheaper < ceiling) | (cheaper > offsets))


def on_levels(
    theta: GeneralTheta, prices: PriceNodes, x: Float[Array, " level"], first_step: float
) -> GeneralGrid:
    """Return the equations on the levels `x`, with no order placed on any."""
    (columns, chain, growth, _), x = prices, computed_once(x)
    levels = free_levels(theta, columns, x, running_cost(theta, x, theta.L), growth, first_step)
    return GeneralGrid(columns, chain, growth, columns.take_levels(x), levels)


def one_unit(theta: GeneralTheta, prices: PriceNodes) -> Level:
    """Return the problem of when to buy one unit that is owed, if orders are free.

    Its solution is the *option* to wait, whose w is what waiting saves, as a negative number.
    """
    source, zero = jnp.exp(-theta.L) + prices.growth, np.zeros((1, 1))
    return Level(zero, zero + _ENDLESS, source[None], prices.may_order[None], zero > 0)


def build_grid(
    theta: GeneralTheta, prices: PriceNodes, layout: Layout, option: GeneralMarch
) -> GeneralGrid:
    """Return the equations of the best policy, given the `option` that solves `one_unit`."""
    grid = on_levels(theta, prices, positions(theta, layout), _ENDLESS)
    row, spread = np.arange(len(grid.x))[:, None], grid.columns.spread
    # Far down, each unit more of backlog changes w by just that. The endless step makes the
    # lowest w equal its v, so that level is solved a lump lower.
    far_down = computed_once(option.w + theta.demand.lump * one_unit(theta, prices).source)
    levels = grid.levels._replace(
        source=grid.levels.source + (row <= spread(grid.row_of(0))) * far_down,
        may_order=(row < row[-1]) & prices.may_order,
        holds_S=row >= spread(grid.row_of(layout.below.size)),
    )
    return grid._replace(levels=levels)
