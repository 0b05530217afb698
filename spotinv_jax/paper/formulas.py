"""The paper's formulas at a given policy, in the user's units. Arguments broadcast."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spotinv_jax._core.domain import make_safe
from spotinv_jax._core.problem import pose
from spotinv_jax.model import Units
from spotinv_jax.models import paper_equations as equations
from spotinv_jax.models.paper import PAPER
from spotinv_jax.models.units import BasicTheta, natural_params, natural_units
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import as_float64, in_float64


class _View(NamedTuple):
    """An item in natural units, and the way to and from the user's."""

    theta: BasicTheta
    units: Units
    masked: Callable[[Array], Array]

    def levels(self, **levels: Numeric) -> list[Array]:
        return [as_float64(name, x) / self.units.quantity for name, x in levels.items()]

    def price(self, name: str, y: Numeric) -> Array:
        return as_float64(name, y) / self.units.price

    def money(self, amount: Array) -> Array:
        return self.masked(amount * self.units.money)


def _view(params: Params) -> _View:
    params = pose(params, "paper").checked().params
    params, valid = make_safe(params, PAPER.constraints)
    return _View(
        natural_params(params), natural_units(params), lambda x: jnp.where(valid, x, jnp.nan)
    )


@in_float64
def printed_residuals(params: Params, s: Numeric, S: Numeric) -> tuple[Numeric, Numeric]:
    """Return the left sides of (5.5) and (5.6). The second is the gap.

    Parameters
    ----------
    params
        A basic item.
    s, S
        The reorder point and the order-up-to level.

    Returns
    -------
    tuple

    Raises
    ------
    ValueError
        If a single concrete item is outside the `paper` model's domain.
    """
    view = _view(params)
    levels = view.levels(s=s, S=S)
    pasting, gap = (
        view.masked(equation(view.theta, *levels) * view.units.price)
        for equation in (equations.pasting, equations.gap)
    )
    return pasting, gap


@in_float64
def observed_residuals(
    params: Params, s: Numeric, S: Numeric, y_s: Numeric
) -> tuple[Numeric, Numeric]:
    """Return the left sides of (4.43) and (4.44), at the reorder-time price `y_s`.

    Parameters
    ----------
    params
        A basic item.
    s, S
        The reorder point and the order-up-to level.
    y_s
        The price at the time of ordering.

    Returns
    -------
    tuple

    Raises
    ------
    ValueError
        If a single concrete item is outside the `paper` model's domain.
    """
    view = _view(params)
    (s, S), y_s = view.levels(s=s, S=S), view.price("y_s", y_s)
    pasting = equations.observed_pasting(view.theta, s, S, y_s)
    return view.money(pasting), -view.money(equations.observed_gap(view.theta, s, S, y_s))


@in_float64
def remark_2_reorder_point(params: Params, S: Numeric, y_s: Numeric) -> Numeric:
    """Return s from (4.55), which solves (4.43) when μ = α. It does not read ``mu``.

    Parameters
    ----------
    params
        A basic item.
    S
        The order-up-to level.
    y_s
        The price at the time of ordering.

    Returns
    -------
    float or array

    Raises
    ------
    ValueError
        If a single concrete item is outside the `paper` model's domain.
    """
    view = _view(params)
    (S,), y_s = view.levels(S=S), view.price("y_s", y_s)
    # At μ = α, (4.43) is linear in s with slope 1 - y_s.
    theta = view.theta._replace(mu=jnp.ones(()))
    at_zero = equations.observed_pasting(theta, jnp.zeros(()), S, y_s)
    return view.masked(at_zero / (y_s - 1) * view.units.quantity)


@in_float64
def cost(params: Params, s: Numeric, S: Numeric, x: Numeric, y_x: Numeric | None = None) -> Numeric:
    """Return the cost (4.25) at stock `x` and price `y_x`.

    Without `y_x`, the expected price (5.1) is used, which gives (5.2).

    Parameters
    ----------
    params
        A basic item.
    s, S
        The reorder point and the order-up-to level.
    x, y_x
        The stock, and the price when it is there.

    Returns
    -------
    float or array

    Raises
    ------
    ValueError
        If a single concrete item is outside the `paper` model's domain.
    """
    view = _view(params)
    s, S, x = view.levels(s=s, S=S, x=x)
    y_x = equations.expected_price(view.theta, x) if y_x is None else view.price("y_x", y_x)
    return view.money(equations.cost(view.theta, s, S, x, y_x))


@in_float64
def constant_price_cost(params: Params, x: Numeric) -> Numeric:
    """Return the cost (4.28) at stock `x`.

    Proposition 1 says that `cost` is at least this, wherever the price is at least
    1 - μ/α times its expected value.

    Parameters
    ----------
    params
        A basic item.
    x
        The stock.

    Returns
    -------
    float or array

    Raises
    ------
    ValueError
        If a single concrete item is outside the `paper` model's domain.
    """
    view = _view(params)
    return view.money(equations.constant_price_cost(view.theta, *view.levels(x=x)))


@in_float64
def fixed_policy_derivatives(
    params: Params, s: Numeric, S: Numeric, x: Numeric
) -> dict[str, Numeric]:
    """Return (5.3) and (5.4), the derivatives of (5.2) in ``"y_bar"`` and ``"mu"``.

    Proposition 2 says that both are positive. They hold s and S fixed. The paper's policy
    does not minimise (5.2), so they differ from the total derivatives of `solve`.

    Parameters
    ----------
    params
        A basic item.
    s, S
        The reorder point and the order-up-to level.
    x
        The stock.

    Returns
    -------
    dict

    Raises
    ------
    ValueError
        If a single concrete item is outside the `paper` model's domain.
    """
    view = _view(params)
    theta, (s, S, x) = view.theta, view.levels(s=s, S=S, x=x)
    to_order = theta.stock - s
    order = (S - s) * jnp.exp(theta.mu * to_order - (x - s))
    by_price = jnp.exp(theta.stock - x) + theta.mu * order
    by_drift = theta.y * order * (1 + theta.mu * to_order)
    return {
        "y_bar": view.money(by_price) / view.units.price,
        "mu": view.money(by_drift) / as_float64("alpha", params.alpha),
    }
