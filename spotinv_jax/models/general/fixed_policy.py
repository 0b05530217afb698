"""The cost of following one (s, S) at every price.

It is the same march, from s up to S, with no choice on the way. So the equations for Γ
are linear, and Newton's method needs one step.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Scalar

from spotinv_jax import newton
from spotinv_jax._numerics.linalg import invert
from spotinv_jax.models.general.ceiling import find_ceiling
from spotinv_jax.models.general.equations import GeneralGrid, on_levels, on_prices
from spotinv_jax.models.general.interpolation import at_stock, total_cost
from spotinv_jax.models.general.levels import anchor
from spotinv_jax.models.general.march import GeneralMarch, follow, run_march, source_jacobian
from spotinv_jax.models.general.nodes import cell_count, price_offsets
from spotinv_jax.models.units import GeneralTheta
from spotinv_jax.processes.price import Price

# A trapezoid rule in ln t, from moments to ages.
_LOG_STEP = 0.25
_TIMES = np.exp(np.arange(-28, 18, _LOG_STEP))
# Each side of the anchor keeps this share of the order, so that no step is empty.
_SLIVER = 1e-4


def cost_as_needed(price: Price) -> Scalar:
    """Return ∫ exp(-t) E[Y] dt: the cost of buying all demand as it arises."""
    return _LOG_STEP * jnp.exp(price.log_expected(_TIMES) - _TIMES) @ _TIMES


def _equations(
    rate: Float[Array, " node"], problem: tuple[GeneralGrid, GeneralMarch]
) -> tuple[Float[Array, " node"], tuple[Float[Array, "level grid"], Float[Array, " node"]]]:
    grid, march = problem
    w, v, _ = follow(grid.chain, grid.at(rate), march)
    return grid.chain.K + w[-1], (w[:, grid.columns.today], v[-1])


def _on_grids(
    theta: GeneralTheta, offsets: Float[Array, " fine"], s: Scalar, S: Scalar, steps: int
) -> Float[Array, " grid"]:
    """Return the cost on each grid, less the part of it that `cost_as_needed` gives exactly."""
    bend = jnp.clip(anchor(theta), s + _SLIVER * (S - s), S - _SLIVER * (S - s))
    t = np.linspace(0, 1, steps + 1)
    x = jnp.concatenate([s + (bend - s) * t[:-1], bend + (S - bend) * t])
    grid = on_levels(theta, on_prices(theta, offsets, np.inf), x, 0.0)

    frozen = lax.stop_gradient(grid)
    free = run_march(frozen.chain, frozen.levels)
    at_S = jnp.zeros_like(free.w).at[-1].set(1.0)
    inverse = -invert(source_jacobian(frozen.chain, frozen.levels, free, at_S))
    rate = -inverse @ (frozen.chain.K + free.w[-1])
    root = newton.Root(rate, inverse, jnp.int32(1), jnp.asarray(True))

    march = run_march(frozen.chain, frozen.at(rate))
    rate, _, (w, v_top) = newton.implicit(_equations, root, (grid, march))
    here, committed = at_stock(theta, grid, rate, w, v_top, theta.stock, steps)
    here = jnp.where(theta.stock > s, here, 0.0)
    return total_cost(theta, grid, rate, here, theta.stock) + committed


def policy_cost(theta: GeneralTheta, s: Scalar, S: Scalar, resolution: int) -> Scalar:
    """Extrapolate from the optimum's two grids of prices, so that a saving has no grid error."""
    frozen, cells = lax.stop_gradient(theta), cell_count(resolution)
    offsets = price_offsets(frozen, find_ceiling(frozen).x[0], cells, capped=False)
    coarse, fine = _on_grids(theta, offsets, s, S, 2 * resolution)
    finite = (theta.price.mu < 1) | (theta.price.kappa > 0)
    units = cost_as_needed(theta.price._replace(mu=jnp.where(finite, theta.price.mu, 0.0)))
    cost = units + fine + (fine - coarse) / 3
    return jnp.where(finite, cost, jnp.inf)
