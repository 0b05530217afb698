"""Paths under a plan: real lumps, a real pipeline, and the problem's own parts.

The choice of order and the price's chain come from the engine. The rest is worked out here.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spotinv_jax._simulation.dated_world import Bought, Buyer, World
from spotinv_jax.models.dated.calendar import Calendar
from spotinv_jax.models.dated.prices import PriceChain
from spotinv_jax.models.dated.supply import ROUNDING
from spotinv_jax.params import Numeric, Params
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
    price, stock, take, order, spend
        By date: the price, the position at its start, the take on any contract, the spot order,
        and what their goods cost.
    costs
        Discounted, by part. Purchases are less the worth of the stock left at the horizon.
    luck
        The part of the costs that is only the luck of prices and demand. Its mean is zero.
    asked, unmet
        The demand from the first delivery on, and the part of it that had to wait.
    overflows
        How many deliveries did not fit the store.
    """

    chain: PriceChain
    state: Int[np.ndarray, "date+1 path"]
    price: ByDate
    stock: ByDate
    take: ByDate
    order: ByDate
    spend: ByDate
    costs: dict[str, ByPath]
    luck: ByPath
    asked: ByPath
    unmet: ByPath
    overflows: ByPath

    @property
    def steady_cost(self) -> ByPath:
        """Each path's cost without its `luck`: the same mean, and far less spread."""
        return sum(self.costs.values(), -self.luck)

    def revision(self, date: int, delivery: int) -> ByPath:
        """Return the price that is expected on `date` for a later date, over today's forecast.

        Beyond the horizon, the states keep their last prices relative to one another.
        """
        prices, moves, today = self.chain
        # Only a contract's moves differ by date. Those are not continued past the horizon.
        delivery = delivery if (moves == moves[0]).all() else min(delivery, len(moves))
        expected = [prices[min(delivery, len(moves))]]
        for before in reversed(range(delivery)):
            expected.insert(0, moves[min(before, len(moves) - 1)] @ expected[0])
        return np.asarray(expected[date][self.state[date]] / expected[0][today])


class _Stretches(NamedTuple):
    """What happens on each path from each event to the next.

    With a fixed lead time, the first three have one path, which serves for all.

    The events are the dates, the deliveries of their orders, and those of the open orders, numbered
    in that order. `event` has their numbers in the order of time. The shelf is looked at once in
    each stretch, at the time `look`, by when demand has taken `early` of its `whole`.
    """

    event: Int[np.ndarray, "event path"]
    start: Float[np.ndarray, "event path"]
    length: Float[np.ndarray, "event path"]
    look: Float[np.ndarray, "event path"]
    early: Float[np.ndarray, "event path"]
    whole: Float[np.ndarray, "event path"]


def _draw_stretches(
    world: World, lead: Float[np.ndarray, "*path"], random: np.random.Generator, paths: int
) -> _Stretches:
    dates, arrivals = np.broadcast_arrays(world.times[:, None], world.times[:, None] + lead)
    due = np.clip((world.calendar.open_orders or [np.zeros(0)])[0][:, None], 0, arrivals[-1])
    times = np.vstack([dates, arrivals, due])
    event = np.argsort(times, axis=0, kind="stable")
    start = np.take_along_axis(times, event, axis=0)
    end = np.vstack([start[1:], start[-1:]])
    look, early, whole = np.zeros((3, len(event), paths))
    for i in np.flatnonzero((end > start).any(axis=1)):
        look[i] = random.uniform(start[i], end[i], paths)
        date = event[i, 0] % len(dates)
        early[i], whole[i] = world.draw_demand(random, date, start[i], look[i], end[i])
    return _Stretches(event, start, end - start, look, early, whole)


def _on_the_shelf(
    world: World,
    lead: Float[np.ndarray, "*path"],
    stretches: _Stretches,
    added: ByDate,
    bought: ByDate,
) -> tuple[dict[str, ByPath], ByPath, ByPath, ByPath]:
    """Return the costs of holding and shortage, and the last three of `PlanPaths`.

    `added` is what is carried over to each date, less what was left.
    """
    p, (event, start, length, look, early, whole) = world.params, stretches
    due = (world.calendar.open_orders or [np.zeros(0)] * 2)[1]
    by_event = np.vstack([added, bought, np.outer(due, np.ones(bought.shape[1]))])
    arrives = np.take_along_axis(by_event, event, axis=0)
    on_shelf = p.stock - due.sum() + np.cumsum(arrives - whole, axis=0) + whole

    discount = np.exp(-p.alpha * look)
    area, unmet = length * discount * (on_shelf - early), whole - np.clip(on_shelf, 0, whole)
    shortage = p.shortage_cost * np.maximum(-area, 0) + (p.stockout_cost or 0.0) * discount * unmet
    costs = {"holding": p.holding_cost * np.maximum(area, 0).sum(0), "shortage": shortage.sum(0)}
    too_much = (event >= len(added)) & (arrives > 0) & (on_shelf > p.capacity * (1 + ROUNDING))
    counts = start >= lead
    return costs, (counts * whole).sum(0), (counts * unmet).sum(0), too_much.sum(0)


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
    lead = world.draw_lead_times(random, paths)
    stretches = _draw_stretches(world, lead, random, paths)
    by_then = np.cumsum(stretches.whole, axis=0) - stretches.whole
    consumed = np.take_along_axis(by_then, np.argsort(stretches.event, axis=0)[: steps + 1], axis=0)

    take, order, stock, left = np.zeros((4, steps + 1, paths))
    stock[0] = left[0] = p.stock
    for date, used in enumerate(np.diff(consumed, axis=0)):
        take[date], order[date] = buyer.buy(date, state[date], price[date], stock[date])
        left[date + 1] = stock[date] + take[date] + order[date] - used
        stock[date + 1] = world.carried_over(left[date + 1])

    of_stock, *service = _on_the_shelf(world, lead, stretches, stock - left, take + order)
    discount = np.exp(-p.alpha * times)
    paid = world.payments(price, Bought(take, order), left, stock[-1])
    purchase = discount @ paid.goods - discount[-1] * paid.salvage
    costs = {"ordering": discount @ paid.ordering, **of_stock, "purchase": purchase}
    if paid.stock is not None:
        costs["holding"] = discount[:-1] @ np.where(left[1:] < 0, 0, paid.stock)
        costs["shortage"] = discount[:-1] @ np.where(left[1:] < 0, paid.stock, 0)

    expected = np.einsum("tij,tj->ti", world.chain.moves, world.chain.prices[1:])
    expected = np.take_along_axis(expected, state[:-1], axis=1)
    surprises = (
        price[1:] * np.diff(consumed, axis=0) - (world.mean_price[1:] * world.mean_demand)[:, None]
    )
    luck = discount[1:] @ (surprises - (price[1:] - expected) * (stock + take + order)[:-1])
    if p.contract_price is not None:
        # What is taken on the contract escapes the price's luck, so that gets a weight of its own.
        moves = np.cumsum(price[1:] - expected, axis=0)
        luck = _explained(sum(costs.values()), luck, discount[1:-1] @ moves[:-1])
    elif calendar.parts.own:
        # Other costs need not move one for one with the price.
        luck = _explained(sum(costs.values()), luck)
    return PlanPaths(
        world.chain, state, price, stock, take, order, paid.goods, costs, luck, *service
    )


def _explained(cost: Float[Numeric, " path"], *controls: ByPath) -> ByPath:
    """Return the part of `cost` that a regression on `controls`, whose means are zero, explains."""
    table = np.column_stack(controls)
    table = table[:, table.std(axis=0) > ROUNDING * np.abs(cost).max()]
    return table @ np.linalg.lstsq(table - table.mean(axis=0), cost - cost.mean(), rcond=None)[0]
