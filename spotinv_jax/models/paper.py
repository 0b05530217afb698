"""The `paper` model.

The printed system (5.5)-(5.6) has no root at the paper's own example. The published
policy is the minimum of the gap, so that is what this model solves for.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Scalar

from spotinv_jax import newton
from spotinv_jax._core.compiling import Effort
from spotinv_jax._core.domain import COMMON_CONSTRAINTS, DRIFT_AT_MOST_DISCOUNT, Constraint
from spotinv_jax._numerics.special import exp_excess, split_at_zero
from spotinv_jax.fields import BASIC_FIELDS
from spotinv_jax.model import Engine, Evaluation, Search, Values
from spotinv_jax.models.units import BasicTheta, natural_params, natural_units
from spotinv_jax.solution import Status

# The paper's closed forms in natural units, with their large terms cancelled.
#
# Numbers refer to Sato and Sawaki (2010). Since g = 1 here, the paper's times are differences of
# stock: τ_x = x - s, τ_S = S - s = Q, and τ_S̄ = S̄ - s = T.


def expected_price(theta: BasicTheta, x: Scalar) -> Scalar:
    """Equation (5.1): the expected price once stock has fallen from S̄ to x."""
    return theta.y * jnp.exp(theta.mu * (theta.stock - x))


def constant_price_cost(theta: BasicTheta, x: Scalar) -> Scalar:
    """Equation (4.28), which is also the first term of (4.25) plus (4.26)."""
    _, backlog = split_at_zero(x)
    run_down = theta.stock - x
    return (
        theta.y * jnp.exp(run_down)
        + theta.q * (x + jnp.expm1(run_down))
        - (1 + theta.q) * exp_excess(-backlog)
    )


def cost(theta: BasicTheta, s: Scalar, S: Scalar, x: Scalar, y_x: Scalar) -> Scalar:
    """Equation (4.25): the cost at stock x and price y_x. With (5.1) it is (5.2)."""
    spread = y_x - (1 - theta.mu) * expected_price(theta, x)
    return constant_price_cost(theta, x) + spread * jnp.exp((theta.mu - 1) * (x - s)) * (S - s)


def _drift_term(theta: BasicTheta, s: Scalar, S: Scalar) -> Scalar:
    """The product inside the braces of both (5.5) and (5.6)."""
    Q = S - s
    T = theta.stock - s
    return jnp.expm1(theta.mu * Q) * (jnp.exp(theta.mu * T - Q) + 1)


def pasting(theta: BasicTheta, s: Scalar, S: Scalar) -> Scalar:
    """The left side of (5.5)."""
    mu, _, y, q, K, stock = theta
    Q = S - s
    T = stock - s
    level = s + q * S + K - y * jnp.expm1(mu * T) + (y + q) * jnp.expm1(stock - S)
    return level + y * Q * (1 + _drift_term(theta, s, S) + mu * jnp.exp(mu * T - Q))


def gap(theta: BasicTheta, s: Scalar, S: Scalar) -> Scalar:
    """The left side of (5.6): how far value matching (4.8) is from holding."""
    Q = S - s
    T = theta.stock - s
    drift = _drift_term(theta, s, S) + theta.mu * jnp.exp(theta.mu * T) * jnp.expm1(-Q)
    return constant_price_gap(theta, s, S) + theta.y * Q * drift


def constant_price_gap(theta: BasicTheta, s: Scalar, S: Scalar) -> Scalar:
    """The part of `gap` that remains when μ = 0."""
    Q = S - s
    T = theta.stock - s
    holding = exp_excess(-Q) + jnp.expm1(-Q) * jnp.expm1(T)
    return theta.K + (1 + theta.q) * exp_excess(-s) + (theta.y + theta.q) * holding


def observed_pasting(theta: BasicTheta, s: Scalar, S: Scalar, y_s: Scalar) -> Scalar:
    """The left side of (4.43), at an observed reorder-time price y_s."""
    mu, _, y, q, K, stock = theta
    Q = S - s
    T = stock - s
    level = s + q * S + K + (y - y_s) + (y + q) * jnp.expm1(stock - S)
    return level + Q * (y_s * jnp.exp((mu - 1) * Q) + (1 - mu) * (y_s - y * jnp.exp(mu * T - Q)))


def observed_gap(theta: BasicTheta, s: Scalar, S: Scalar, y_s: Scalar) -> Scalar:
    """The left side of (4.44), with its sign turned to match `gap`."""
    mu, _, y, _, _, stock = theta
    Q = S - s
    T = stock - s
    purchase = (y_s - y) + y_s * jnp.expm1((mu - 1) * Q)
    purchase -= (1 - mu) * y * jnp.exp(mu * T) * jnp.expm1(-Q)
    return constant_price_gap(theta, s, S) + Q * purchase


# The `paper` model: the policy at which the printed gap (5.6) is smallest.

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
    slope = jax.grad(gap, argnums=(1, 2))(theta, x[0] * scale, x[1] * scale)
    return jnp.stack(slope) / ((theta.y + theta.q) * scale), None


def _first_guess(theta: BasicTheta) -> tuple[Scalar, Scalar]:
    """Return the share of an order that fills the backlog, and the order's size Q.

    They minimise the gap's Taylor series. The cubic term matters when the price is
    falling: the quadratic part may then have no minimum, though the gap has one.
    """
    mu, _, y, q, _, stock = lax.stop_gradient(theta)
    share = (y + q) / (1 + q)
    drift = mu * y / (y + q)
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
    return order + cost(theta, s, S, level, expected_price(theta, level))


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
