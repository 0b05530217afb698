"""The `paper` model: the policy at which the printed gap (5.6) is smallest.

The printed system (5.5)-(5.6) has no root at the paper's own example. The published
policy is the minimum of the gap, so that is what this model solves for.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Scalar

import spotinv_jax.models.paper_equations as equations
from spotinv_jax import newton
from spotinv_jax._core.compiling import Effort
from spotinv_jax._core.domain import COMMON_CONSTRAINTS, DRIFT_AT_MOST_DISCOUNT, Constraint
from spotinv_jax.fields import BASIC_FIELDS
from spotinv_jax.model import Engine, Evaluation, Search, Values
from spotinv_jax.models.units import BasicTheta, natural_params, natural_units
from spotinv_jax.solution import Status

TOLERANCE = 1e-10
# Newton's method must start past the gap's inflection. For a falling price the series
# stops short of it, so the first guess is lengthened by up to this factor.
_LENGTHENING = 15

_POSITIVE_STOCK = Constraint(
    "stock",
    lambda p: p.stock > 0,
    "greater than 0 in the 'paper' model, which reads it as the previous order-up-to "
    "level. Give a stock, or use the 'optimal' model",
)


def _gap_slope(
    x: Float[Array, "2"], problem: tuple[BasicTheta, Scalar]
) -> tuple[Float[Array, "2"], None]:
    """The gap's gradient in x = (s, S) / scale, made to be of order 1."""
    theta, scale = problem
    slope = jax.grad(equations.gap, argnums=(1, 2))(theta, x[0] * scale, x[1] * scale)
    return jnp.stack(slope) / ((theta.y + theta.q) * scale), None


def _first_guess(theta: BasicTheta) -> tuple[Scalar, Scalar]:
    """Return the share of an order that fills the backlog, and the order's size Q.

    They minimise the gap's Taylor series. The cubic term matters when the price is
    falling: the quadratic part may then have no minimum, though the gap has one.
    """
    mu, _, y, q, _, stock = lax.stop_gradient(theta)
    share, drift = (y + q) / (1 + q), mu * y / (y + q)
    # Along s = -share × Q, the gap's slope is proportional to a Q² + b Q - S̄.
    a = jnp.maximum(3 * drift * (mu - 0.5) - (1 - share) * (0.5 - share), 0)
    b = 1 - share + 2 * drift
    quantity = 2 * stock / (b + jnp.sqrt(b**2 + 4 * a * stock))
    quantity *= 1 + _LENGTHENING * share * jnp.clip(-b * quantity, 0, 1)
    return share, jnp.where(quantity < jnp.inf, quantity, stock)


def _search(theta: BasicTheta, resolution: int) -> Search:
    share, scale = _first_guess(theta)
    linearise = newton.by_autodiff(_gap_slope, (theta, scale))
    root = newton.find_root(linearise, jnp.stack([-share, 1 - share]), TOLERANCE)
    (a, b), (c, d) = root.inverse_jacobian
    is_minimum = (a > 0) & (a * d > b * c)
    found = root.converged & is_minimum & (root.x[0] < 0) & (root.x[1] > 0)
    return Search(root, jnp.where(found, Status.OK, Status.NO_SOLUTION), root.steps)


def _cost(theta: BasicTheta, s: Scalar, S: Scalar, stock: Scalar) -> Scalar:
    """Equation (5.2) down to s, and an immediate order (4.5) below it."""
    level = jnp.where(stock >= s, stock, S)
    order = jnp.where(stock >= s, 0.0, theta.K + theta.y * (S - stock))
    return order + equations.cost(theta, s, S, level, equations.expected_price(theta, level))


def _evaluate(theta: BasicTheta, root: newton.Root, stock: Scalar) -> Evaluation:
    _, scale = _first_guess(theta)
    x, residuals, _ = newton.implicit(_gap_slope, root, (theta, scale))
    s, S = x * scale
    return Evaluation.exact(Values(s, S, _cost(theta, s, S, stock)), residuals)


PAPER = Engine(
    key="paper",
    fields=BASIC_FIELDS,
    constraints=(*COMMON_CONSTRAINTS, DRIFT_AT_MOST_DISCOUNT, _POSITIVE_STOCK),
    prepare=lambda params, _: natural_params(params),
    units=natural_units,
    search=_search,
    evaluate=_evaluate,
    ceiling=lambda theta: jnp.inf,
    ignores={
        "sigma": "it drops out at the paper's (4.24), which replaces E[u(S, Y)] by u(S, y)",
        "fixed_cost": "it shifts the gap (5.6) without moving its minimum, and is not in (5.2)",
    },
    minimises_cost=False,
    precision=1e-9,
    block=4040,
    effort_alone=Effort.LEAST,
    effort_in_blocks=Effort.FULL,  # loops this long repay the time that it takes to vectorise them
)
