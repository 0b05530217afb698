"""The paper's closed forms in natural units, with their large terms cancelled.

Numbers refer to Sato and Sawaki (2010). Since g = 1 here, the paper's times are
differences of stock: τ_x = x - s, τ_S = S - s = Q, and τ_S̄ = S̄ - s = T.
"""

import jax.numpy as jnp
from jaxtyping import Scalar

from spotinv_jax._numerics.special import exp_excess, split_at_zero
from spotinv_jax.models.units import BasicTheta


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
    Q, T = S - s, theta.stock - s
    return jnp.expm1(theta.mu * Q) * (jnp.exp(theta.mu * T - Q) + 1)


def pasting(theta: BasicTheta, s: Scalar, S: Scalar) -> Scalar:
    """The left side of (5.5)."""
    mu, _, y, q, K, stock = theta
    Q, T = S - s, stock - s
    level = s + q * S + K - y * jnp.expm1(mu * T) + (y + q) * jnp.expm1(stock - S)
    return level + y * Q * (1 + _drift_term(theta, s, S) + mu * jnp.exp(mu * T - Q))


def gap(theta: BasicTheta, s: Scalar, S: Scalar) -> Scalar:
    """The left side of (5.6): how far value matching (4.8) is from holding."""
    Q, T = S - s, theta.stock - s
    drift = _drift_term(theta, s, S) + theta.mu * jnp.exp(theta.mu * T) * jnp.expm1(-Q)
    return constant_price_gap(theta, s, S) + theta.y * Q * drift


def constant_price_gap(theta: BasicTheta, s: Scalar, S: Scalar) -> Scalar:
    """The part of `gap` that remains when μ = 0."""
    Q, T = S - s, theta.stock - s
    holding = exp_excess(-Q) + jnp.expm1(-Q) * jnp.expm1(T)
    return theta.K + (1 + theta.q) * exp_excess(-s) + (theta.y + theta.q) * holding


def observed_pasting(theta: BasicTheta, s: Scalar, S: Scalar, y_s: Scalar) -> Scalar:
    """The left side of (4.43), at an observed reorder-time price y_s."""
    mu, _, y, q, K, stock = theta
    Q, T = S - s, stock - s
    level = s + q * S + K + (y - y_s) + (y + q) * jnp.expm1(stock - S)
    return level + Q * (y_s * jnp.exp((mu - 1) * Q) + (1 - mu) * (y_s - y * jnp.exp(mu * T - Q)))


def observed_gap(theta: BasicTheta, s: Scalar, S: Scalar, y_s: Scalar) -> Scalar:
    """The left side of (4.44), with its sign turned to match `gap`."""
    mu, _, y, _, _, stock = theta
    Q, T = S - s, stock - s
    purchase = (y_s - y) + y_s * jnp.expm1((mu - 1) * Q)
    purchase -= (1 - mu) * y * jnp.exp(mu * T) * jnp.expm1(-Q)
    return constant_price_gap(theta, s, S) + Q * purchase
