"""A solution seen along one axis: cost against stock, and the policy against price."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Scalar

from spotinv_jax._core.blocks import over_vectors, rows_per_block
from spotinv_jax._core.compiling import compiled
from spotinv_jax._core.display import Displayed, Section
from spotinv_jax._core.domain import make_safe
from spotinv_jax._core.problem import DEFAULT_RESOLUTION, Problem, pose, priced
from spotinv_jax._core.programs import search_alone, values_from
from spotinv_jax._core.rows import finish_row, search_row
from spotinv_jax.fields import OUTPUTS
from spotinv_jax.model import Engine, Model
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import as_float64, float64_params, in_float64, is_traced
from spotinv_jax.solution import Status, status_names
from spotinv_jax.solver import solve

_CEILINGS_PER_BLOCK = 1024
# A curve with more points than this repays compiling a program that takes them all at once.
_MANY_POINTS = 1024


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class PolicyCurve(Displayed):
    """The policy, its cost and its `Status` at each of several prices."""

    prices: Numeric
    s: Numeric
    S: Numeric
    cost: Numeric
    status: Numeric

    def replace(self, **changes: Numeric) -> "PolicyCurve":
        """Return a copy with the given fields changed."""
        return dataclasses.replace(self, **changes)

    def _sections(self) -> list[Section]:
        return [
            Section.of_columns(
                "Policy by price", vars(self) | {"status": status_names(self.status)}
            )
        ]


@in_float64
def policy_curve(
    params: Params,
    prices: Numeric,
    model: str | Model = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> PolicyCurve:
    """Solve with each of `prices` as today's price.

    From the price ceiling up, s and S are NaN and the status is `NO_ORDER`. This is one policy,
    so a service level implies one shortage cost for all the prices: that of the item as given.

    Parameters
    ----------
    params, model, resolution
        As in `solve`.
    prices
        The prices, of any shape.

    Returns
    -------
    PolicyCurve

    Raises
    ------
    ValueError
        If a single concrete item is invalid.
    """
    prices = as_float64("prices", prices)
    pose(params, model).checked()
    params = priced(params, model, resolution)
    solution = solve(params.replace(y_bar=prices), model, resolution=resolution)
    return PolicyCurve(jnp.asarray(prices), solution.s, solution.S, solution.cost, solution.status)


@in_float64
def cost_curve(
    params: Params,
    stocks: Numeric,
    model: str | Model = "optimal",
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> Numeric:
    """Return the expected cost u(x, ȳ) from each stock level x in `stocks`.

    The policy is solved once. In the ``"paper"`` model, ``params.stock`` keeps its part
    as S̄, so this is the paper's (5.2). If `params` holds arrays, their axes come first.

    Parameters
    ----------
    params, model, resolution
        As in `solve`.
    stocks
        The stock levels, of any shape.

    Returns
    -------
    array
        The cost from each.

    Raises
    ------
    ValueError
        If a single concrete item is invalid.
    """
    params = priced(params, model, resolution)
    problem = pose(params, model, resolution).checked()
    stocks = as_float64("stocks", stocks)
    engine = problem.engine
    traced = problem.traced or is_traced(stocks)
    # Where the policy does not depend on the stock, derivatives are those of `solve`.
    if not engine.any_stock or (engine.minimises_cost and traced):
        rows = jax.tree.map(
            lambda x: x.reshape(x.shape + (1,) * stocks.ndim), float64_params(params)
        )
        return solve(rows.replace(stock=stocks), model, resolution=resolution).cost
    if engine.minimises_cost and 0 < math.prod(problem.shape) * stocks.size <= _MANY_POINTS:
        return _point_by_point(problem, stocks)
    return _all_points(problem.vectors(), stocks, engine, problem.resolution)


def _point_by_point(
    problem: Problem, stocks: Float[np.ndarray, "*stock"]
) -> Float[Array, "*row_and_stock"]:
    """Value each item's policy at each stock, with the programs that `solve` has compiled."""
    vectors = problem.vectors()
    (column,) = problem.columns(["stock"])
    costs = np.full(problem.shape + stocks.shape, np.nan)
    for row in np.ndindex(problem.shape):
        search = search_alone(vectors[row], problem.engine, problem.resolution)
        for place in filter(lambda place: np.isfinite(stocks[place]), np.ndindex(stocks.shape)):
            moved = vectors[row].copy()
            moved[column] = stocks[place]
            costs[row + place] = values_from(moved, search, problem.engine)[OUTPUTS.index("cost")]
    return jnp.asarray(costs)


@compiled(static_argnums=(2, 3))
def _all_points(
    vectors: Float[Array, "*row entry"],
    stocks: Float[Array, "*stock"],
    engine: Engine,
    resolution: int,
) -> Float[Array, "*row_and_stock"]:
    finite = jnp.isfinite(stocks)

    def curve(vector: Float[Array, " entry"]) -> Float[Array, "*stock"]:
        search = search_row(vector, engine, resolution)
        cost_at = jnp.vectorize(lambda x: finish_row(vector, search, engine, x)[0].cost)
        return jnp.where(finite, cost_at(jnp.where(finite, stocks, 0.0)), jnp.nan)

    return over_vectors(curve, vectors, engine.rows_per_block(resolution, derivatives=0))


@in_float64
def price_ceiling(params: Params, model: str | Model = "optimal") -> Numeric:
    """Return the price y* at or above which the model never orders.

    In ``"optimal"`` it is the exercise price of a perpetual put with strike p/α, discounted
    over any lead time. It is p/α in ``"sulem"``, and infinite in ``"paper"``, which has none.

    Parameters
    ----------
    params, model
        As in `solve`. A `Calendar` has no ceiling.

    Returns
    -------
    float or array

    Raises
    ------
    ValueError
        If a single concrete item is invalid, or the model is a `custom_model`.

    Examples
    --------
    >>> from spotinv_jax import PAPER_EXAMPLE, price_ceiling
    >>> print(f"{price_ceiling(PAPER_EXAMPLE):.4f}")
    6.9643
    """
    return ceiling_of(pose(params, model).priced().checked(), "price_ceiling")


@in_float64
def ceiling_of(problem: Problem, caller: str) -> Numeric:
    """Return the price ceiling, or raise `ValueError` if `caller` cannot serve the model."""
    if problem.engine.ceiling is None:
        raise ValueError(
            f"{caller} cannot serve the {problem.model.name!r} model, since it rests on the "
            "built-in price and demand. Use solve, or policy_curve for the policy at other prices."
        )
    return _price_ceiling(problem.vectors(), problem.engine)


@compiled(static_argnums=(1,))
def _price_ceiling(vectors: Float[Array, "*row entry"], engine: Engine) -> Float[Array, "*row"]:
    def ceiling(vector: Float[Array, " entry"]) -> Scalar:
        params, valid = make_safe(engine.unpack(vector), engine.constraints)
        assert engine.ceiling is not None
        price = engine.ceiling(engine.prepare(params, vector[len(engine.fields) :]))
        return jnp.where(valid, price * engine.units(params).price, np.nan)

    return over_vectors(ceiling, vectors, rows_per_block(_CEILINGS_PER_BLOCK))


@in_float64
def whole_curve(params: Params, resolution: int) -> PolicyCurve:
    """Return one item's best policy at all prices, from a single solve.

    It is read from the general engine's own nodes, so it is less accurate than
    `policy_curve` away from today's price. It has no costs.
    """
    problem = pose(params.filled(), "optimal", resolution).checked()
    search = search_alone(problem.vectors(), problem.engine, problem.resolution)
    (both, _), verdict, *_ = jax.tree.map(np.asarray, search)
    offsets = both.layout.offsets
    unit = problem.engine.units(problem.params).quantity
    on_fine_grid = [level[-offsets.size :] for level in both.curves]
    orders = on_fine_grid[0] > -np.inf
    s, S = (np.where(orders, level * unit, np.nan) for level in on_fine_grid)
    status = np.where(orders, Status.OK, Status.NO_ORDER)
    status = np.where(verdict == Status.NOT_CONVERGED, verdict, status)
    return PolicyCurve(problem.params.y_bar * np.exp(offsets), s, S, s * np.nan, status)
