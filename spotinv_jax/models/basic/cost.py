"""The expected cost, from a finished march.

Cost has two parts. The cost of demand if orders were free is large and is known in
closed form. Only the rest, the cost of ordering in batches, comes from the grid.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Scalar

from spotinv_jax._numerics.special import exp_excess, split_at_zero
from spotinv_jax.models.basic.area import AreaCubic
from spotinv_jax.models.basic.closed_forms import Scales, demand_cost, unit_cost
from spotinv_jax.models.basic.grid import BasicGrid
from spotinv_jax.models.basic.march import GAMMA, implicit_matrices, solve_stages

# Gauss-Hermite quadrature, for a mean over the log price at the time that stock runs out.
_NORMAL_POINTS, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_NORMAL_WEIGHTS /= _NORMAL_WEIGHTS.sum()
# Added to the time until stock runs out, so that its square root has a slope at 0.
_TIME_FLOOR = 1e-10


def free_order_cost(scales: Scales, stock: Scalar) -> Scalar:
    """Return the cost at `stock` if K were 0: use up the stock, then buy as needed."""
    theta = scales.theta
    on_hand, backlog = split_at_zero(stock)
    time = on_hand + _TIME_FLOOR
    rise = (theta.mu - theta.variance / 2) * time + jnp.sqrt(theta.variance * time) * _NORMAL_POINTS
    later = demand_cost(scales.reach, scales.depth - rise) @ _NORMAL_WEIGHTS
    owed = -backlog * unit_cost(scales.reach, scales.depth)
    return theta.q * exp_excess(-on_hand) + jnp.exp(-on_hand) * later + owed


def around_backlog(
    grid: BasicGrid,
    levels: Float[Array, " level"],
    value: Float[Array, "level node"],
    area: Float[Array, "level node"],
    stock: Scalar,
) -> Float[Array, "3 3 node"]:
    """Return x, h and ∫h at three levels: both ends of the backlog's step, and then 0."""
    zero = levels.size - 1 - grid.stock_levels.size
    k = jnp.clip(jnp.sum(levels <= stock) - 1, 0, zero - 1)
    rows = jnp.stack([k, k + 1, zero])
    return jnp.stack(jnp.broadcast_arrays(levels[rows, None], value[rows], area[rows]))


def batching_cost(
    grids: tuple[BasicGrid, ...], known: Float[Array, "3 3 node"], stock: Scalar
) -> Float[Array, " node"]:
    """Return what the fixed cost adds to `free_order_cost`, at the nodes of all `grids` in turn.

    At zero stock it is -(-A)⁻¹h. Below zero its slope is h. Above zero no order is
    placed, so it is its own discounted expectation at the time stock runs out.
    `known` is from `around_backlog`.
    """
    x, h, area = known
    on_hand, backlog = split_at_zero(stock)
    cubic = AreaCubic.through(x[1] - x[0], h, area)
    owed = area[2] - cubic(jnp.where(backlog >= x[0], backlog - x[0], 0.0) / cubic.length)

    # One march does both: its first step solves for zero stock, and the others pass the time.
    # A coarser grid has fewer of those, and stands still in the rest.
    steps = np.concatenate([np.full(x.up.size, x.backlog_fractions.size) for x in grids])
    stage = np.arange(2 + 2 * steps.max())[:, None]
    share = GAMMA * ((stage >= 2) & (stage < 2 + 2 * steps)) / steps
    up, down = (
        jnp.concatenate(each) for each in zip(*((x.up, x.down) for x in grids), strict=True)
    )
    matrices = implicit_matrices(up, down, (stage == 1) + share * on_hand, 0.0)
    expected = solve_stages(matrices, ((-1.0 * (stage == 1), h[2:]),))[-1]
    return jnp.exp(-on_hand) * expected - owed
