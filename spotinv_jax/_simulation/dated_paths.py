"""Paths under a plan: real lumps, a real pipeline, and the problem's own parts.

The choice of order and the price's chain come from the engine. The rest is worked out here.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spotinv_jax._simulation.dated_world import Buyer, World
from spotinv_jax.models.dated.calendar import Calendar
from spotinv_jax.models.dated.prices import PriceChain
from spotinv_jax.params import Params
from spotinv_jax.planning import Plan
from spotinv_jax.precision import in_float64

ByDate = Float[np.ndarray, "date+1 path"]
ByPath = Float[np.ndarray, " path"]


class PlanPaths(NamedTuple):
    """Simulated paths, each on a last axis.

    Attributes
    ----------
    chain, state
        The price's chain, and its state on each date, the horizon included.
    price, stock, order, spend
        By date: the price, the position before any order, the order, and what its goods cost.
    costs
        Discounted, by part. Purchases are less the worth of the stock left at the horizon.
    luck
        The part of the costs that is only the luck of prices and demand. Its mean is zero.
    asked, unmet
        The demand from the first delivery on, and the part of it that had to wait.
    """

    chain: PriceChain
    state: Int[np.ndarray, "date+1 path"]
    price: ByDate
    stock: ByDate
    order: ByDate
    spend: ByDate
    costs: dict[str, ByPath]
    luck: ByPath
    asked: ByPath
    unmet: ByPath

    @property
    def steady_cost(self) -> ByPath:
        """Each path's cost without its `luck`: the same mean, and far less spread."""
        return sum(self.costs.values(), -self.luck)

    def revision(self, date: int, delivery: int) -> ByPath:
        """Return the price that is expected on `date` for a later date, over today's forecast.

        Beyond the horizon, the states keep their last prices relative to one another.
        """
        prices, moves, today = self.chain
        last = prices[min(delivery, len(prices) - 1)]
        then, now = (np.linalg.matrix_power(moves, n) @ last for n in (delivery - date, delivery))
        return then[self.state[date]] / now[today]


@in_float64
def follow_plan(
    plan: Plan, params: Params, calendar: Calendar, paths: int, random: np.random.Generator
) -> PlanPaths:
    """Follow `plan` where price and demand are those of `params` and `calendar`.

    Between two events (an order or a delivery), the shelf is looked at once, at a random time.
    That gives the costs of holding and shortage without bias, however many lumps there are.
    """
    world, buyer = World(params, calendar, plan.lattice.nodes.size), Buyer(plan)
    p, times, steps = world.params, world.times, plan.calendar.steps
    state = world.draw_states(random, paths)
    price = np.take_along_axis(world.chain.prices, state, axis=1)

    order, stock, left, consumed = np.zeros((4, steps + 1, paths))
    used, held, owed, asked, unmet = np.zeros((5, paths))
    position, on_shelf = np.full((2, paths), p.stock)
    events = sorted(
        (time + arrives * p.lead_time, arrives, date)
        for date, time in enumerate(times)
        for arrives in (0, 1)
    )
    for (start, arrives, date), (end, *_) in zip(events, [*events[1:], events[-1]], strict=True):
        if arrives:
            on_shelf = on_shelf + order[date]
        else:
            consumed[date], left[date] = used, position
            stock[date] = world.carried_over(position) if date else position
            if date < steps:
                order[date] = buyer.order(date, state[date], price[date], stock[date])
            position, on_shelf = stock[date] + order[date], on_shelf + (stock[date] - left[date])
        if end == start:
            continue
        look = random.uniform(start, end, paths)
        early, both = world.draw_demand(random, date, start, look, end)
        area = (end - start) * np.exp(-p.alpha * look) * (on_shelf - early)
        held, owed = held + np.maximum(area, 0), owed + np.maximum(-area, 0)
        if start >= p.lead_time:
            asked, unmet = asked + both, unmet + both - np.clip(on_shelf, 0, both)
        used, position, on_shelf = used + both, position - both, on_shelf - both

    discount, paid = np.exp(-p.alpha * times), world.payments(price, order, left, stock[-1])
    costs = {
        "ordering": discount @ paid.ordering,
        "holding": p.holding_cost * held,
        "shortage": p.shortage_cost * owed,
        "purchase": discount @ paid.goods - discount[-1] * paid.salvage,
    }
    if paid.stock is not None:
        costs["holding"] = discount[:-1] @ np.where(left[1:] < 0, 0, paid.stock)
        costs["shortage"] = discount[:-1] @ np.where(left[1:] < 0, paid.stock, 0)

    expected = np.take_along_axis(world.chain.prices[1:] @ world.chain.moves.T, state[:-1], axis=1)
    surprises = (
        price[1:] * np.diff(consumed, axis=0) - (world.mean_price[1:] * world.mean_demand)[:, None]
    )
    luck = discount[1:] @ (surprises - (price[1:] - expected) * (stock + order)[:-1])
    if calendar.parts.own and luck.std() > 0:
        # Other costs need not move one for one with the price, so the weight is a regression's.
        luck *= np.cov(sum(costs.values()), luck)[0, 1] / luck.var(ddof=1)
    return PlanPaths(world.chain, state, price, stock, order, paid.goods, costs, luck, asked, unmet)
