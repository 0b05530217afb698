"""The two sides of a plan's simulation: the world that draws and charges, and the buyer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from spotinv_jax._core.compiling import compiled
from spotinv_jax._core.problem import DEFAULT_RESOLUTION, pose
from spotinv_jax.model import Engine
from spotinv_jax.models.dated.backward_induction import Tolls, induct
from spotinv_jax.models.dated.calendar import Calendar
from spotinv_jax.models.dated.demand import Listed, period_demand
from spotinv_jax.models.dated.following import order_between_levels
from spotinv_jax.models.dated.lattice import Lattice, price_nodes, sizes
from spotinv_jax.models.dated.parts import for_the_goods, over_arrays
from spotinv_jax.models.dated.prices import price_chain
from spotinv_jax.models.dated.stages import tabulate
from spotinv_jax.models.dated.store import with_finite_store
from spotinv_jax.models.dated.theta import DatedTheta, Terms
from spotinv_jax.params import Numeric, Params
from spotinv_jax.planning import Plan

Vector = Float[Array, " entry"]
ByPath = Float[np.ndarray, " path"]

# With more lumps than this in a stretch of time, its demand is as good as steady.
_MOST_LUMPS = 1e15


class Payments(NamedTuple):
    """What the parts charge on each path. `stock` is None unless the user gives its cost."""

    goods: Float[Numeric, "date+1 path"]
    ordering: Float[Numeric, "date+1 path"]
    stock: Float[Numeric, "date path"] | None
    salvage: Float[Numeric, " path"]


def _theta(vector: Vector, engine: Engine) -> DatedTheta:
    return with_finite_store(engine.prepare(engine.unpack(vector), vector[len(engine.fields) :]))


@compiled(static_argnums=(1, 2))
def _distributions(vector: Vector, engine: Engine, nodes: int) -> tuple:
    theta = _theta(vector, engine)
    chain, demand = price_chain(theta, price_nodes(theta, nodes)), period_demand(theta)
    return chain, chain.mean(), demand, demand.mean


@compiled(static_argnums=(1,))
def _carried_over(vector: Vector, engine: Engine, stock: Float[Array, " path"]) -> Array:
    theta = _theta(vector, engine)
    return over_arrays(theta.parts.carry_over, theta.params)(stock)


@compiled(static_argnums=(1,))
def _payments(
    vector: Vector, engine: Engine, price: Array, order: Array, left: Array, last: Array
) -> Payments:
    theta = _theta(vector, engine)
    p, parts, cost = theta.params, theta.parts, theta.order_cost
    goods = jnp.where(order > 0, for_the_goods(cost, order, price), 0.0)
    return Payments(
        goods,
        jnp.where(order > 0, cost(order, price) - goods, 0.0),
        over_arrays(parts.stock_cost, p)(left[1:], price[:-1]) if parts.stock_cost else None,
        over_arrays(parts.salvage, p)(last, price[-1]),
    )


@compiled(static_argnums=(1,))
def _policy(vector: Vector, engine: Engine, lattice: Lattice) -> tuple:
    theta = _theta(vector, engine)
    tables = tabulate(theta, lattice)
    _, policy = induct(theta, tables, Tolls.none(theta, lattice))
    return lattice.step * policy.size, tables.chain, tables.full, theta.jumps()


def _in_numpy(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _draw(
    cumulative: Float[np.ndarray, "*#path outcome"], uniform: ByPath
) -> Int[np.ndarray, " path"]:
    return np.sum(cumulative[..., :-1] <= uniform[:, None], axis=-1)


class World:
    """The prices, the demand and the costs of an item on a calendar."""

    def __init__(self, params: Params, calendar: Calendar, nodes: int) -> None:
        problem, self.calendar = pose(params, calendar), calendar
        self.params, self._problem = problem.params, (problem.vectors(), problem.engine)
        self.times = calendar.period * np.arange(calendar.steps + 1)
        _, usual = sizes(calendar.steps, DEFAULT_RESOLUTION, not params.sigma, calendar.parts)
        found = _in_numpy(_distributions(*self._problem, nodes if min(nodes, usual) > 1 else usual))
        self.chain, self.mean_price, self._demand, self.mean_demand = found

    def draw_states(
        self, random: np.random.Generator, paths: int
    ) -> Int[np.ndarray, "date+1 path"]:
        """Return the state of the price's chain on each date."""
        states, cumulative = [np.full(paths, self.chain.today)], self.chain.moves.cumsum(axis=1)
        for _ in range(self.calendar.steps):
            states.append(_draw(cumulative[states[-1]], random.random(paths)))
        return np.array(states)

    def draw_demand(
        self, random: np.random.Generator, date: int, start: float, look: ByPath, end: float
    ) -> tuple[ByPath, ByPath]:
        """Return the demand from `start` to `look`, and that from `start` to `end`."""
        if isinstance(self._demand, Listed):  # there is no lead time, so the stretch is a period
            sizes, chances = (np.asarray(by_date[date]) for by_date in self._demand)
            whole = sizes[_draw(chances.cumsum(), random.random(look.size))]
            return whole * (look - start) / (end - start), whole
        lump, by = self._demand.lump, np.broadcast_arrays(start, look, end)
        means = np.maximum(self.params.demand_rate * np.diff(self.calendar.elapsed(by), axis=0), 0)
        steady = means.max() >= _MOST_LUMPS * lump
        early, late = means if steady else random.gamma(random.poisson(means / lump), lump)
        return early, early + late

    def carried_over(self, stock: ByPath) -> ByPath:
        """Return the stock that starts the next period."""
        if "carry_over" not in self.calendar.parts.own:
            return stock
        return np.asarray(_carried_over(*self._problem, stock))

    def payments(
        self, price: np.ndarray, order: np.ndarray, left: np.ndarray, last: ByPath
    ) -> Payments:
        """Return what is paid for each `order`, the stock `left`, and the `last` stock."""
        return _in_numpy(_payments(*self._problem, price, order, left, last))


class Buyer:
    """Orders as the plan does at the nearest point of its lattice, within the terms."""

    def __init__(self, plan: Plan) -> None:
        problem, lattice = pose(plan.params, plan.calendar), _in_numpy(plan.lattice)
        lattice = lattice._replace(lot=lattice.lot.astype(int), straight=lattice.straight > 0)
        found = _in_numpy(_policy(problem.vectors(), problem.engine, lattice))
        self._sizes, self._chain, self._full, self._jumps = found
        self._levels, self._terms, self._plan = lattice.levels, Terms.of(problem.params), plan

    def order(
        self, date: int, state: Int[np.ndarray, " path"], price: ByPath, stock: ByPath
    ) -> ByPath:
        """Return the order on each path."""
        node = self._node(date, state, price)
        if (
            date == 0
            and (stock == self._plan.params.stock).all()
            and (node == self._chain.today).all()
        ):
            return np.full_like(stock, self._plan.order_now)
        table, room = (self._levels[date], self._sizes[date]), self._full[date] - stock
        return order_between_levels(*table, node, stock, self._terms, room, self._jumps)

    def _node(
        self, date: int, state: Int[np.ndarray, " path"], price: ByPath
    ) -> Int[np.ndarray, " path"]:
        """Return the plan's state with the nearest price, and then the nearest number."""
        states, first, back = np.unique(state, return_index=True, return_inverse=True)
        gap = np.abs(self._chain.prices[date] - price[first, None])
        nearest = gap <= gap.min(axis=1, keepdims=True)
        apart = np.abs(np.arange(gap.shape[1]) - states[:, None])
        return np.where(nearest, apart, np.inf).argmin(axis=1)[back]
