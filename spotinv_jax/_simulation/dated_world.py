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
from spotinv_jax.models.dated.excess import theta_of
from spotinv_jax.models.dated.following import order_between_levels, take_between_levels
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


class Bought(NamedTuple):
    """What is taken on any contract, and what is ordered on the spot market."""

    take: Float[Numeric, "*date path"]
    order: Float[Numeric, "*date path"]


class Payments(NamedTuple):
    """What the parts charge on each path. `stock` is None unless the user gives its cost."""

    goods: Float[Numeric, "date+1 path"]
    ordering: Float[Numeric, "date+1 path"]
    stock: Float[Numeric, "date path"] | None
    salvage: Float[Numeric, " path"]


def _theta(vector: Vector, engine: Engine) -> DatedTheta:
    return with_finite_store(theta_of(vector, engine))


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
    vector: Vector, engine: Engine, price: Array, bought: Bought, left: Array, last: Array
) -> Payments:
    theta = _theta(vector, engine)
    p, parts, cost = theta.params, theta.parts, theta.order_cost
    take, order = bought
    goods = jnp.where(order > 0, for_the_goods(cost, order, price), 0.0)
    return Payments(
        goods.at[:-1].add(theta.take_cost(take[:-1])) if theta.has_contract else goods,
        jnp.where(order > 0, cost(order, price) - goods, 0.0),
        over_arrays(parts.stock_cost, p)(left[1:], price[:-1]) if parts.stock_cost else None,
        theta.salvage(last, price[-1]),
    )


@compiled(static_argnums=(1,))
def _policy(vector: Vector, engine: Engine, lattice: Lattice) -> tuple:
    theta = _theta(vector, engine)
    tables = tabulate(theta, lattice)
    _, policy = induct(theta, tables, Tolls.none(theta, lattice))
    takes = policy.take and (lattice.step * policy.take.size, theta.take_limits())
    jumps = lattice.step * tables.stages.limits.sizes[0, 2:]
    jumps = theta.jumps(jnp.zeros(())) if theta.is_plain else jumps  # a user's have no rounding
    return lattice.step * policy.size, takes, tables.chain, tables.full, jumps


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
        has_contract = params.contract_price is not None
        _, usual = sizes(
            calendar.steps, DEFAULT_RESOLUTION, not params.sigma, calendar.parts, has_contract
        )
        found = _in_numpy(_distributions(*self._problem, nodes if min(nodes, usual) > 1 else usual))
        chain, self.mean_price, self._demand, self.mean_demand = found
        by_date = np.broadcast_to(chain.moves, (calendar.steps, *chain.moves.shape[-2:]))
        self.chain = chain._replace(moves=by_date)

    def draw_states(
        self, random: np.random.Generator, paths: int
    ) -> Int[np.ndarray, "date+1 path"]:
        """Return the state of the price's chain on each date."""
        states = [np.full(paths, self.chain.today)]
        for moves in self.chain.moves:
            states.append(_draw(moves.cumsum(axis=1)[states[-1]], random.random(paths)))
        return np.array(states)

    def draw_lead_times(
        self, random: np.random.Generator, paths: int
    ) -> Float[np.ndarray, "*path"]:
        """Return each path's lead time.

        Orders must not overtake one another, so lead times have to drift slowly. Here they stay as
        they are along a path. The means that follow do not depend on how they drift.
        """
        mean, deviation = self.params.lead_time, self.params.lead_time_sd
        if not deviation:
            return np.full(1, mean)
        return random.gamma((mean / deviation) ** 2, deviation**2 / mean, paths)

    def draw_demand(
        self, random: np.random.Generator, date: int, start: ByPath, look: ByPath, end: ByPath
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
        self, price: np.ndarray, bought: Bought, left: np.ndarray, last: ByPath
    ) -> Payments:
        """Return what is paid for what is `bought`, the stock `left`, and the `last` stock."""
        return _in_numpy(_payments(*self._problem, price, bought, left, last))


class Buyer:
    """Orders as the plan does at the nearest point of its lattice, within the terms."""

    def __init__(self, plan: Plan) -> None:
        problem, lattice = pose(plan.params, plan.calendar), _in_numpy(plan.lattice)
        lattice = lattice._replace(lot=lattice.lot.astype(int), straight=lattice.straight > 0)
        found = _in_numpy(_policy(problem.vectors(), problem.engine, lattice))
        self._sizes, self._takes, self._chain, self._full, self._jumps = found
        self._levels, self._terms, self._plan = lattice.levels, Terms.of(problem.params), plan

    def buy(
        self, date: int, state: Int[np.ndarray, " path"], price: ByPath, stock: ByPath
    ) -> Bought:
        """Return the take and the order on each path."""
        node = self._node(date, state, price)
        if (
            date == 0
            and (stock == self._plan.params.stock).all()
            and (node == self._chain.today).all()
        ):
            today = self._plan.take_now, self._plan.order_now
            return Bought(*(np.full_like(stock, size) for size in today))
        levels, room, take = self._levels[date], self._full[date] - stock, np.zeros_like(stock)
        if self._takes:
            takes, limits = self._takes
            take = take_between_levels(levels, takes[date], node, stock, limits, room)
        limits = self._terms, room - take, self._jumps
        return Bought(
            take, order_between_levels(levels, self._sizes[date], node, stock + take, *limits)
        )

    def _node(
        self, date: int, state: Int[np.ndarray, " path"], price: ByPath
    ) -> Int[np.ndarray, " path"]:
        """Return the plan's state with the nearest price, and then the nearest number."""
        states, first, back = np.unique(state, return_index=True, return_inverse=True)
        gap = np.abs(self._chain.prices[date] - price[first, None])
        nearest = gap <= gap.min(axis=1, keepdims=True)
        apart = np.abs(np.arange(gap.shape[1]) - states[:, None])
        return np.where(nearest, apart, np.inf).argmin(axis=1)[back]
