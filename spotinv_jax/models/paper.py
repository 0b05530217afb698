"""The `paper` model: the policy at which the printed gap (5.6) is smallest.

The printed system (5.5)-(5.6) has no root at the paper's own example. The published
policy is the minimum of the gap, so that is what this model solves for.
"""

import jax
import jax.numpy as jnp
from jax import Array

import spotinv_jax.models.paper_equations as equations
from spotinv_jax import newton
from spotinv_jax.domain import COMMON_RULES, DRIFT_AT_MOST_DISCOUNT, Rule
from spotinv_jax.model import Model, Reading, Search, Values
from spotinv_jax.solution import Status
from spotinv_jax.units import Item

TOLERANCE = 1e-10
# A start for (s, S), in units of S̄, where the gap's quadratic part has no minimum.
_FALLBACK_START = (-0.3, 0.4)

_POSITIVE_STOCK = Rule(
    "stock",
    lambda p: p.stock > 0,
    "greater than 0 in the 'paper' model, which reads it as the previous order-up-to "
    "level. Give a stock, or use the 'optimal' model",
)


def _gap_slope(x: Array, item: Item) -> tuple[Array, None]:
    """The gap's gradient in x = (s, S) / S̄, scaled to be of order 1."""
    slope = jax.grad(equations.gap, argnums=(1, 2))(item, x[0] * item.stock, x[1] * item.stock)
    return jnp.stack(slope) / ((item.y + item.q) * item.stock), None


def _first_guess(item: Item) -> Array:
    """The minimum of the gap's quadratic part, which is exact as α → 0."""
    backlog_share = (item.y + item.q) / (1 + item.q)
    curvature = 1 - backlog_share + 2 * item.mu * item.y / (item.y + item.q)
    minimum = jnp.stack([-backlog_share, 1 - backlog_share]) / curvature
    return jnp.where(curvature > 0, minimum, jnp.array(_FALLBACK_START))


def _search(item: Item, resolution: int) -> Search:
    root = newton.find_root(newton.by_autodiff(_gap_slope, item), _first_guess(item), TOLERANCE)
    (a, b), (c, d) = root.inverse_jacobian
    is_minimum = (a > 0) & (a * d > b * c)
    found = root.converged & is_minimum & (root.x[0] < 0) & (root.x[1] > 0)
    return Search((root,), jnp.where(found, Status.OK, Status.NO_SOLUTION))


def _cost(item: Item, s: Array, S: Array, stock: Array) -> Array:
    """Equation (5.2) down to s, and an immediate order (4.5) below it."""
    level = jnp.where(stock >= s, stock, S)
    order = jnp.where(stock >= s, 0.0, item.K + item.y * (S - stock))
    return order + equations.cost(item, s, S, level, equations.expected_price(item, level))


def _read(item: Item, roots: tuple[newton.Root, ...], stock: Array) -> Reading:
    x, residuals, _ = newton.implicit(_gap_slope, roots[0], item)
    s, S = x * item.stock
    return Reading.exact(Values(s, S, _cost(item, s, S, stock)), residuals)


PAPER = Model(
    name="paper",
    summary=(
        "the policy that brings the printed (5.6) closest to zero. Volatility drops out of "
        "the paper's derivation, and this policy does not minimise cost."
    ),
    rules=(*COMMON_RULES, DRIFT_AT_MOST_DISCOUNT, _POSITIVE_STOCK),
    search=_search,
    read=_read,
    ceiling=None,
    ignores={
        "sigma": "it drops out at the paper's (4.24), which replaces E[u(S, Y)] by u(S, y)",
        "fixed_cost": "it shifts the gap (5.6) without moving its minimum, and is not in (5.2)",
    },
    minimises_cost=False,
    precision=1e-9,
    block=2048,
)
