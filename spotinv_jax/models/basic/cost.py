"""The expected cost, from a finished march.

Cost has two parts. The cost of demand if orders were free is large and is known in
closed form. Only the rest, the cost of ordering in batches, comes from the grid.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax._numerics.special import exp_excess, split_at_zero
from spotinv_jax.models.basic.area import Cubic, at_levels
from spotinv_jax.models.basic.grid import Grid
from spotinv_jax.models.basic.guess import Scales
from spotinv_jax.models.basic.march import GAMMA, implicit_matrices
from spotinv_jax.models.basic.option import demand_cost, unit_cost
from spotinv_jax.models.basic.stages import STAGE_LEAD, solve_stages

_NORMAL_POINTS, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_NORMAL_WEIGHTS /= _NORMAL_WEIGHTS.sum()
# Added to the time until stock runs out, so that its square root has a slope at 0.
_TIME_FLOOR = 1e-10


def free_order_cost(scales: Scales, stock: Array) -> Array:
    """Return the cost at `stock` if K were 0: use up the stock, then buy as needed."""
    theta = scales.theta
    on_hand, backlog = split_at_zero(stock)
    time = on_hand + _TIME_FLOOR
    rise = (theta.mu - theta.variance / 2) * time + jnp.sqrt(theta.variance * time) * _NORMAL_POINTS
    later = demand_cost(scales.reach, scales.depth - rise) @ _NORMAL_WEIGHTS
    owed = -backlog * unit_cost(scales.reach, scales.depth)
    return theta.q * exp_excess(-on_hand) + jnp.exp(-on_hand) * later + owed


def _area_from(backlog: Array, levels: Array, h: Array) -> Array:
    """Return ∫h from `backlog` up to the last of `levels`, at every node."""
    value, area = at_levels(levels, h, levels.size)
    x = jnp.where(backlog > levels[0], backlog, levels[0])
    k = jnp.clip(jnp.sum(levels <= x) - 1, 0, levels.size - 2)
    length = levels[k + 1] - levels[k]
    cubic = Cubic.through(length, (value[k], value[k + 1]), (area[k], area[k + 1]))
    return area[-1] - cubic((x - levels[k]) / length)


def batching_cost(grid: Grid, levels: Array, h: Array, stock: Array) -> Array:
    """Return what the fixed cost adds to `free_order_cost`, at every node.

    At zero stock it is -(-A)⁻¹h. Below zero its slope is h. Above zero no order is
    placed, so it is its own discounted expectation at the time stock runs out.
    """
    on_hand, backlog = split_at_zero(stock)
    steps = grid.stock_levels.size
    levels, h = levels[:-steps], h[: -2 * steps]
    one = jnp.ones((1, 1))
    when_empty = solve_stages(implicit_matrices(grid.up, grid.down, one, 0.0), ((-one, h[-1:]),))

    steps = grid.backlog_fractions.size
    matrix = implicit_matrices(grid.up, grid.down, one * GAMMA * on_hand / steps, 0.0)
    # Marching from zero, the start enters the first two stages as a force.
    from_start = np.pad([1, -STAGE_LEAD[1]], (0, 2 * steps - 2))[:, None]
    expected = solve_stages(matrix, ((from_start, when_empty),))[-1]

    return jnp.exp(-on_hand) * expected - _area_from(backlog, levels, h)
