"""The coefficients of the march on one grid."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax._numerics.tridiagonal import Tridiagonal, solve_tridiagonal
from spotinv_jax.models.general.levels import Layout, positions
from spotinv_jax.models.general.march import Chain, Level, March, follow, run_march
from spotinv_jax.models.units import GeneralTheta
from spotinv_jax.processes.price import Price

# The step into the lowest level, which stands for all the levels below it.
_ENDLESS = 1e9
# The diffusion is the greater of two needs. A norm of this order takes that maximum smoothly.
_NORM = 8


class Grid(NamedTuple):
    """One grid's equations, with Γ left out of the source. `growth` is A applied to y."""

    x: Array
    y: Array
    growth: Array
    chain: Chain
    levels: Level

    @property
    def today(self) -> int:
        """The node at today's price."""
        return self.y.size // 2

    def at(self, rate: Array) -> Level:
        """Return the levels with the rate of cost Γ = y + `rate`."""
        return self.levels._replace(source=self.levels.source - rate)

    def present_value(self, rate: Array) -> Array:
        """Return (-A)⁻¹ of `rate`: its expected discounted sum, from each node."""
        down, up, *_ = self.chain
        return solve_tridiagonal(Tridiagonal(-down, 1 + down + up, -up), rate)


def running_cost(theta: GeneralTheta, x: Array, time: Array) -> Array:
    """Return the expected holding and shortage cost, `time` after the stock was x."""
    return theta.q * (x - time) + (1 + theta.q) * theta.demand.shortfall(x, time)


def movement_rates(price: Price, offsets: Array) -> tuple[Array, Array]:
    """Return the rates down and up that make A exact on 1, ln y and y.

    Where drift outweighs diffusion, diffusion is added to keep both positive. At either
    end, the price only drifts back in.
    """
    growth = price.growth(jnp.log(price.y) + offsets)
    steps = jnp.diff(offsets)
    log_fall, log_rise, mu = steps[:-1], steps[1:], growth[1:-1]
    fall, rise = -jnp.expm1(-log_fall), jnp.expm1(log_rise)
    keeps_rates_positive = mu * jnp.where(mu > 0, 1 - log_rise / rise, 1 - log_fall / fall)
    diffusion = ((price.variance / 2 + 1e-12) ** _NORM + keeps_rates_positive**_NORM) ** (1 / _NORM)
    scale = 1 / (rise * log_fall - fall * log_rise)
    down = scale * (diffusion * rise - mu * (rise - log_rise))
    up = scale * (diffusion * fall + mu * (log_fall - fall))
    back_up = jnp.maximum(growth[:1], 0) / jnp.expm1(steps[:1])
    back_down = jnp.minimum(growth[-1:], 0) / jnp.expm1(-steps[-1:])
    zero = jnp.zeros(1)
    return jnp.concatenate([zero, down, back_down]), jnp.concatenate([back_up, up, zero])


def bdf2(x: Array, first_step: float) -> tuple[Array, Array]:
    """Return each level's lead and step. The second level takes an Euler step."""
    steps = jnp.diff(x)
    ratio = jnp.pad(steps[1:] / steps[:-1], (1, 0))
    lead, step = ratio**2 / (1 + 2 * ratio), steps * (1 + ratio) / (1 + 2 * ratio)
    return jnp.pad(lead, (1, 0)), jnp.pad(step, (1, 0), constant_values=first_step)


def source(theta: GeneralTheta, x: Array, growth: Array) -> Array:
    """Return ψ + Γ - y, by [level, node]."""
    return (jnp.exp(-theta.L) * running_cost(theta, x, theta.L))[:, None] - x[:, None] * growth


def on_levels(theta: GeneralTheta, offsets: Array, x: Array, first_step: float) -> Grid:
    """Return the equations on the levels `x`, with no order placed on any."""
    y = theta.price.y * jnp.exp(offsets)
    chain = Chain(*movement_rates(theta.price, offsets), theta.demand.lump, theta.K)
    growth = chain.moved(y) - (1 + chain.down + chain.up) * y
    never = np.zeros(x.size, bool)
    levels = Level(*bdf2(x, first_step), source(theta, x, growth), never, ~never)
    return Grid(x, y, growth, chain, levels)


def _one_unit(theta: GeneralTheta, grid: Grid, may_order: Array) -> Level:
    """Return the problem of when to buy one unit that is owed, if orders are free."""
    source, no = jnp.exp(-theta.L) + grid.growth, np.zeros(1, bool)
    return Level(np.zeros(1), np.full(1, _ENDLESS), source[None], may_order[None], no)


def build_grid(theta: GeneralTheta, layout: Layout, option: March | None) -> tuple[Grid, March]:
    """Return the equations of the best policy, and the `option` to wait, solved if not given.

    The option's w is what waiting saves on one unit that is owed, as a negative number.
    """
    x = positions(theta, layout)
    grid, index = on_levels(theta, layout.offsets, x, _ENDLESS), np.arange(x.size)
    unit = _one_unit(theta, grid, layout.may_order)
    option = run_march(grid.chain, unit) if option is None else follow(grid.chain, unit, option)
    # Far down, each unit more of backlog changes w by just that. The endless step makes the
    # lowest w equal its v, so that level is solved a lump lower.
    far_down = option.w + theta.demand.lump * unit.source
    levels = grid.levels._replace(
        source=grid.levels.source + (index == 0)[:, None] * far_down,
        may_order=(index < x.size - 1)[:, None] & layout.may_order,
        holds_S=index >= layout.below.size,
    )
    return grid._replace(levels=levels), option
