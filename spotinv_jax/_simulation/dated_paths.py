"""Paths under a plan: real lumps, a real pipeline, and the exact price.

Only the choice of order comes from the engine. The rest is worked out here, in NumPy.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from spotinv_jax._core.compiling import compiled
from spotinv_jax._core.problem import pose
from spotinv_jax.model import Engine
from spotinv_jax.models.dated.backward_induction import Tolls, induct
from spotinv_jax.models.dated.calendar import Calendar
from spotinv_jax.models.dated.lattice import Lattice
from spotinv_jax.models.dated.search import with_finite_store
from spotinv_jax.params import Numeric, Params
from spotinv_jax.planning import Plan
from spotinv_jax.precision import in_float64
from spotinv_jax.processes.price import Price

# With more lumps than this in a stretch of time, its demand is as good as steady.
_MOST_LUMPS = 1e15
_SLACK = 1e-9


class PlanPaths(NamedTuple):
    """Simulated paths, each on a last axis.

    Attributes
    ----------
    price, stock, order
        By date, the horizon included: the price, the position before any order, and the order.
    shock, variance
        By date: ln(price / forward price) less its mean, and the variance of that.
    costs
        Discounted, by part. Purchases are less the worth of the stock left at the horizon.
    luck
        The part of the purchases that is only the luck of prices and demand. Its mean is zero.
    asked, unmet
        The demand from the first delivery on, and the part of it that had to wait.
    """

    price: np.ndarray
    stock: np.ndarray
    order: np.ndarray
    shock: np.ndarray
    variance: np.ndarray
    costs: dict[str, np.ndarray]
    luck: np.ndarray
    asked: np.ndarray
    unmet: np.ndarray

    @property
    def steady_cost(self) -> np.ndarray:
        """Each path's cost without its `luck`: the same mean, and far less spread."""
        return sum(self.costs.values(), -self.luck)


def _draw_demand(random: np.random.Generator, mean: Numeric, lump: float) -> np.ndarray:
    """Return sums of a Poisson count of exponential lumps."""
    if np.max(mean) >= _MOST_LUMPS * lump:
        return np.asarray(mean)
    return random.gamma(random.poisson(np.maximum(mean, 0) / lump), lump)


@compiled(static_argnums=(2,))
def _policy(vector: Array, lattice: Lattice, engine: Engine) -> Array:
    theta = with_finite_store(engine.prepare(engine.unpack(vector), vector[len(engine.fields) :]))
    return induct(theta, lattice, Tolls.none(lattice)).policy


_log_expected = compiled()(Price.log_expected)


class _World:
    """The means of price and demand, and the variance of the log price, at any time."""

    def __init__(self, params: Params, calendar: Calendar) -> None:
        self.params, self.calendar = pose(params, calendar).params, calendar
        self.times = self.calendar.period * np.arange(self.calendar.steps + 1)
        if self.calendar.forward:
            maturities, prices = self.calendar.forward
            logarithm = np.interp(self.times, [0, *maturities], np.log([params.y_bar, *prices]))
        else:
            logarithm = _log_expected(Price.of(self.params), self.times)
        self.forward = np.exp(logarithm)
        rate = 2 * self.params.reversion_rate
        self.variance = params.sigma**2 * (
            -np.expm1(-rate * self.times) / rate if rate else self.times
        )

    def used_by(self, time: Numeric) -> np.ndarray:
        """Return the mean demand from today to `time`."""
        return self.params.demand_rate * self.calendar.elapsed(time)


class _Buyer:
    """Orders as the plan does at the nearest point of its lattice, within the terms."""

    def __init__(self, plan: Plan) -> None:
        problem, self.world = pose(plan.params, plan.calendar), _World(plan.params, plan.calendar)
        lattice = jax.tree.map(np.asarray, plan.lattice)
        self.lattice = lattice._replace(lot=lattice.lot.astype(int))
        self.ends = np.asarray(_policy(problem.vectors(), self.lattice, problem.engine))
        self.first = float(plan.order_now)

    def order(self, date: int, price: np.ndarray, stock: np.ndarray) -> np.ndarray:
        world, (levels, step, _, nodes) = self.world, self.lattice
        p, x, time = world.params, levels[date], world.times[date]
        if date == 0 and (stock == p.stock).all() and np.allclose(price, p.y_bar):
            return np.full_like(stock, self.first)
        shock = np.log(price / world.forward[date]) + world.variance[date] / 2
        node = np.searchsorted(np.sqrt(world.variance[1]) * (nodes[1:] + nodes[:-1]) / 2, shock)
        level = np.clip(np.round((stock - x[0]) / step), 0, x.size - 1).astype(int)
        end = self.ends[date, node, level]
        room = p.capacity + world.used_by(time + p.lead_time) - world.used_by(time) - stock
        wanted, least, most = x[0] + step * end - stock, p.min_order, np.minimum(p.max_order, room)
        if lot := p.pack_size:
            wanted, least = (
                lot * np.round(wanted / lot),
                lot * max(np.ceil(least / lot - _SLACK), 1),
            )
            most = lot * np.floor(most / lot + _SLACK)
        return np.where((end > level) & (least <= most), np.clip(wanted, least, most), 0.0)


@in_float64
def follow_plan(
    plan: Plan, params: Params, calendar: Calendar, paths: int, random: np.random.Generator
) -> PlanPaths:
    """Follow `plan` where price and demand are those of `params` and `calendar`.

    Between two events (an order or a delivery), the shelf is looked at once, at a random time.
    That gives the costs of holding and shortage without bias, however many lumps there are.
    """
    world, buyer = _World(params, calendar), _Buyer(plan)
    p, times, steps = world.params, world.times, plan.calendar.steps
    lump, discount = p.demand_sd**2 / (2 * p.demand_rate), np.exp(-p.alpha * times)

    shock, decay = np.zeros((steps + 1, paths)), np.exp(-p.reversion_rate * times[1])
    for date in range(steps):
        shock[date + 1] = decay * shock[date] + np.sqrt(world.variance[1]) * random.normal(
            size=paths
        )
    price = world.forward[:, None] * np.exp(shock - world.variance[:, None] / 2)

    order, stock, consumed = np.zeros((3, steps + 1, paths))
    used, delivered, held, owed, asked, unmet = np.zeros((6, paths))
    events = sorted(
        (time + arrives * p.lead_time, arrives, date)
        for date, time in enumerate(times)
        for arrives in (0, 1)
    )
    for (start, arrives, date), (end, *_) in zip(events, [*events[1:], events[-1]], strict=True):
        if arrives:
            delivered = delivered + order[date]
        else:
            consumed[date], stock[date] = used, p.stock + order[:date].sum(axis=0) - used
            order[date] = buyer.order(date, price[date], stock[date]) if date < steps else 0.0
        look, before = random.uniform(start, end, paths), p.stock + delivered - used
        early = _draw_demand(random, world.used_by(look) - world.used_by(start), lump)
        both = early + _draw_demand(random, world.used_by(end) - world.used_by(look), lump)
        area = (end - start) * np.exp(-p.alpha * look) * (before - early)
        used, held, owed = used + both, held + np.maximum(area, 0), owed + np.maximum(-area, 0)
        if start >= p.lead_time:
            asked, unmet = asked + both, unmet + both - np.clip(before, 0, both)

    costs = {
        "ordering": p.fixed_cost * discount @ (order > 0),
        "holding": p.holding_cost * held,
        "shortage": p.shortage_cost * owed,
        "purchase": discount @ (price * order) - discount[-1] * price[-1] * stock[-1],
    }
    expected = world.forward[1:, None] * np.exp(
        decay * shock[:-1] - decay**2 * world.variance[:-1, None] / 2
    )
    surprises = (
        price[1:] * np.diff(consumed, axis=0)
        - (world.forward[1:] * np.diff(world.used_by(times)))[:, None]
    )
    luck = discount[1:] @ (surprises - (price[1:] - expected) * (stock + order)[:-1])
    return PlanPaths(price, stock, order, shock, world.variance, costs, luck, asked, unmet)
