"""The paper's formulas at a given policy, in the user's units. Arguments broadcast."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax import newton
from spotinv_jax._core.blocks import over_rows, rows_per_block
from spotinv_jax._core.compiling import compiled
from spotinv_jax._core.domain import Constraint, make_safe
from spotinv_jax._core.problem import pose
from spotinv_jax._core.rows import finish_row, search_row
from spotinv_jax.model import Evaluation, Search, Units, Values
from spotinv_jax.models import paper as equations
from spotinv_jax.models.paper import PAPER, TOLERANCE
from spotinv_jax.models.units import BasicTheta, natural_params, natural_units
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import as_float64, in_float64, is_traced
from spotinv_jax.solution import Solution, Status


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
    params = pose(params, "paper").priced().checked().params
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
    s, S = view.levels(s=s, S=S)
    y_s = view.price("y_s", y_s)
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
    (S,) = view.levels(S=S)
    y_s = view.price("y_s", y_s)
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
    theta = view.theta
    s, S, x = view.levels(s=s, S=S, x=x)
    to_order = theta.stock - s
    order = (S - s) * jnp.exp(theta.mu * to_order - (x - s))
    by_price = jnp.exp(theta.stock - x) + theta.mu * order
    by_drift = theta.y * order * (1 + theta.mu * to_order)
    return {
        "y_bar": view.money(by_price) / view.units.price,
        "mu": view.money(by_drift) / as_float64("alpha", params.alpha),
    }


# Theorem 1: the paper's policy once the price at the reorder time has been seen.


@in_float64
def solve_at_observed_price(params: Params, y_s: Numeric) -> Solution:
    """Solve Theorem 1, equations (4.43) and (4.44), at the reorder-time price `y_s`.

    The system usually has two roots or none. This returns the one with the smaller S,
    as Lemma 4 asks, or the status `NO_SOLUTION`. The cost is (4.25) at S̄ and ȳ.
    With μ = α, this is the system of Remark 2.

    Parameters
    ----------
    params
        A basic item.
    y_s
        The price at the time of ordering.

    Returns
    -------
    Solution

    Raises
    ------
    ValueError
        If a single concrete item or price is invalid.
    """
    params = pose(params, "paper").priced().checked().params
    y_s = as_float64("y_s", y_s)
    if not is_traced(y_s) and y_s.ndim == 0 and not 0 < y_s < np.inf:
        raise ValueError(f"y_s is {y_s}, but must be finite and greater than 0.")
    return _solve(params, y_s)


def _scale(theta: BasicTheta, y_s: Array) -> Array:
    """Return the size of s that (4.43) gives to first order."""
    return theta.stock + (jnp.abs(y_s - theta.y) + theta.K) / jnp.maximum(1 - y_s, 0.01)


def _theorem_1(x: Array, problem: tuple[BasicTheta, Array, Array]) -> tuple[Array, None]:
    theta, y_s, scale = problem
    s, S = x * scale
    pasting = equations.observed_pasting(theta, s, S, y_s)
    return jnp.stack([pasting / scale, equations.observed_gap(theta, s, S, y_s) / scale**2]), None


def _solve_row(params: Params, y_s: Array) -> Solution:
    valid = (y_s > 0) & (y_s < np.inf) & (params.y_bar > 0) & (params.y_bar < np.inf)
    rise = jnp.where(valid, y_s, 1.0) / jnp.where(valid, params.y_bar, 1.0)

    def problem(theta: BasicTheta, rise: Array) -> tuple[BasicTheta, Array, Array]:
        return theta, rise * theta.y, lax.stop_gradient(_scale(theta, rise * theta.y))

    def search(theta: BasicTheta, resolution: int) -> Search:
        # (4.43) all but fixes s, and (4.44) is then convex in S. So Newton's method,
        # started from S = 0, climbs to the smaller root, where the gap is falling.
        args = _, y_s, scale = problem(theta, lax.stop_gradient(rise))
        s = (y_s - theta.y - theta.K - (theta.y + theta.q) * theta.stock) / (1 - y_s)
        start = jnp.stack([jnp.minimum(s / scale, 0.0), 0.0])
        root = newton.find_root(newton.by_autodiff(_theorem_1, args), start, TOLERANCE)
        is_smaller = root.inverse_jacobian[1, 1] < 0
        found = root.converged & is_smaller & (root.x[0] < 0) & (root.x[1] > 0)
        return Search(root, jnp.where(found, Status.OK, Status.NO_SOLUTION), root.steps)

    def evaluate(theta: BasicTheta, root: newton.Root, stock: Array) -> Evaluation:
        args = problem(theta, jnp.where(root.converged, rise, lax.stop_gradient(rise)))
        x, residuals, _ = newton.implicit(_theorem_1, root, args)
        s, S = x * args[-1]
        return Evaluation.exact(
            Values(s, S, equations.cost(theta, s, S, stock, theta.y)), residuals
        )

    constraints = (
        *PAPER.constraints,
        Constraint("y_bar", lambda _: valid, "paired with a valid y_s"),
    )
    engine = dataclasses.replace(PAPER, constraints=constraints, search=search, evaluate=evaluate)
    vector = jnp.stack(jax.tree.leaves(params))
    return finish_row(vector, search_row(vector, engine, 0), engine)[0]


@compiled(static_argnums=())
def _solve(params: Params, y_s: Array) -> Solution:
    return over_rows(lambda row: _solve_row(*row), (params, y_s), rows_per_block(PAPER.block))
