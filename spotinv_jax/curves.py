"""A solution seen along one axis: cost against stock, and the policy against price."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax.compiling import compiled, over_rows
from spotinv_jax.domain import make_safe
from spotinv_jax.model import Model
from spotinv_jax.models import DEFAULT_RESOLUTION, check_resolution, checked_engine
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import as_float64, float64_params, in_float64, is_traced
from spotinv_jax.rows import solve_row
from spotinv_jax.solution import Status
from spotinv_jax.solver import solve
from spotinv_jax.units import natural_units

_CEILINGS_PER_BLOCK = 1024


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PolicyCurve:
    """The policy, its cost and its `Status` at each of several prices."""

    prices: Numeric
    s: Numeric
    S: Numeric
    cost: Numeric
    status: Numeric

    def replace(self, **changes: Numeric) -> "PolicyCurve":
        """Return a copy with the given fields changed."""
        return dataclasses.replace(self, **changes)


@in_float64
def policy_curve(
    params: Params, prices: Numeric, model: str = "optimal", *, resolution: int = DEFAULT_RESOLUTION
) -> PolicyCurve:
    """Solve with each of `prices` as today's price.

    From the price ceiling up, s and S are NaN and the status is `NO_ORDER`.
    """
    (params, _), prices = checked_engine(params, model), as_float64("prices", prices)
    solution = solve(params.replace(y_bar=prices), model, resolution=resolution)
    return PolicyCurve(jnp.asarray(prices), solution.s, solution.S, solution.cost, solution.status)


@in_float64
def cost_curve(
    params: Params, stocks: Numeric, model: str = "optimal", *, resolution: int = DEFAULT_RESOLUTION
) -> Numeric:
    """Return the expected cost u(x, ȳ) from each stock level x in `stocks`.

    The policy is solved once. In the ``"paper"`` model, ``params.stock`` keeps its part
    as S̄, so this is the paper's (5.2). If `params` holds arrays, their axes come first.
    """
    params, chosen = checked_engine(params, model)
    stocks = as_float64("stocks", stocks)
    # Where the policy does not depend on the stock, derivatives are those of `solve`.
    if chosen.minimises_cost and is_traced((params, stocks)):
        rows = jax.tree.map(lambda x: x.reshape(x.shape + (1,) * stocks.ndim), params)
        return solve(rows.replace(stock=stocks), model, resolution=resolution).cost
    return _cost_curve(params, stocks, chosen, check_resolution(resolution))


@compiled(static_argnums=(2, 3))
def _cost_curve(params: Params, stocks: Array, model: Model, resolution: int) -> Array:
    finite = jnp.isfinite(stocks)

    def curve(row: Params) -> Array:
        cost_at = jnp.vectorize(lambda x: solve_row(row, model, resolution, x)[0].cost)
        return jnp.where(finite, cost_at(jnp.where(finite, stocks, 0.0)), jnp.nan)

    return over_rows(curve, params, model.block)


@in_float64
def price_ceiling(params: Params, model: str = "optimal") -> Numeric:
    """Return the price y* at or above which the model never orders.

    In ``"optimal"`` it is the exercise price of a perpetual put with strike p/α, discounted
    over any lead time. It is p/α in ``"sulem"``, and infinite in ``"paper"``, which has none.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE, price_ceiling
    >>> print(f"{price_ceiling(PAPER_EXAMPLE):.4f}")
    6.9643
    """
    params, chosen = checked_engine(params, model)
    return _price_ceiling(params, chosen)


@compiled(static_argnums=(1,))
def _price_ceiling(params: Params, model: Model) -> Array:
    def ceiling(row: Params) -> Array:
        row, valid = make_safe(row, model.rules)
        price = np.inf if model.ceiling is None else model.ceiling(model.natural(row))
        return jnp.where(valid, price * natural_units(row).price, np.nan)

    return over_rows(ceiling, params, _CEILINGS_PER_BLOCK)


@in_float64
def whole_curve(params: Params, resolution: int) -> PolicyCurve:
    """Return one item's best policy at all prices, from a single solve.

    It is read from the general engine's own nodes, so it is less accurate than
    `policy_curve` away from today's price. It has no costs.
    """
    params, engine = checked_engine(float64_params(params).filled(), "optimal")
    return _whole_curve(params, engine, check_resolution(resolution))


@compiled(static_argnums=(1, 2))
def _whole_curve(params: Params, model: Model, resolution: int) -> PolicyCurve:
    (_, fine, _), status = model.search(model.natural(params), resolution)
    orders, quantity = fine.curves.s > -np.inf, natural_units(params).quantity
    s, S = (jnp.where(orders, level * quantity, np.nan) for level in fine.curves)
    solved = jnp.where(orders, Status.OK, Status.NO_ORDER)
    status = jnp.where(status == Status.NOT_CONVERGED, status, solved)
    return PolicyCurve(params.y_bar * jnp.exp(fine.layout.offsets), s, S, s * np.nan, status)
