"""What a plan's year looks like, what its curve and terms are worth, and which futures fix it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sensitivity.decisions.rows import solved
from sensitivity.market.futures import Futures
from spotinv_jax import Calendar, Params, Plan
from spotinv_jax.extend import Numeric, PlanPaths, follow_plan, pose
from spotinv_jax.fields import FIELDS, TERMS

_PATHS = 2000
_RANGE = 5, 50, 95
_COSTLY = *TERMS, "lead_time_sd", "shelf_life"


class Figure(NamedTuple):
    """An amount, and its standard or numerical error."""

    value: float
    error: float


def by_contract(
    stock: float, maturities: np.ndarray, used_by: Callable[[Numeric], Numeric]
) -> np.ndarray:
    """Share `stock` among contracts: each unit to the one nearest to when it will be used.

    ``used_by(time)`` is the demand expected until then. A backlog goes to the first contract.
    """
    bounds = np.minimum(used_by((maturities[1:] + maturities[:-1]) / 2), stock)
    return np.diff([0, *bounds, stock])


def without_curve(params: Params, calendar: Calendar) -> Calendar:
    """Return the calendar with a flat curve at today's price."""
    times = calendar.forward[0] if calendar.forward else np.ones(1)
    return calendar.replace(forward=(times, np.full(len(times), params.y_bar)))


def plan_of(params: Params, calendar: Calendar, resolution: int) -> Plan:
    """Return a plan from the program of `gradients`, which a report has compiled already."""
    return Plan.of(params, calendar, solved(pose(params, calendar, resolution)))


def dates_in_year(plan: Plan, year: float) -> int:
    """Return how many of the plan's dates are in its first `year`."""
    return int(np.clip(round(year / plan.calendar.period), 1, plan.calendar.steps))


def a_year_of(plan: Plan, year: float) -> float:
    """Return the share of a cost to the horizon that falls on each `year`, spread evenly."""
    return year * plan.params.alpha / -np.expm1(-plan.params.alpha * plan.calendar.horizon)


def followed(policy: Plan, world: Plan) -> PlanPaths:
    """Follow a `policy` in the `world` of a plan. Every policy meets the same prices and demand."""
    return follow_plan(policy, world.params, world.calendar, _PATHS, np.random.default_rng(0))


def spend_and_use(paths: PlanPaths, dates: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each path's spend on so many dates, and that less the rise in the stock's worth."""
    spend = np.sum(paths.spend[:dates], axis=0)
    return spend, spend + paths.price[0] * paths.stock[0] - paths.price[dates] * paths.stock[dates]


def futures_gains(plan: Plan, paths: PlanPaths, held: Numeric, date: int) -> np.ndarray:
    """Return each path's gain on futures `held` until they expire, or until `date` if sooner."""
    assert plan.calendar.forward
    maturities, prices = plan.calendar.forward
    deliveries = np.round(maturities / plan.calendar.period).astype(int)
    return (held * prices) @ [paths.revision(min(due, date), due) - 1 for due in deliveries]


@dataclasses.dataclass(frozen=True)
class Outlook:
    """The coming year under a plan. Sums a year are spread evenly over its horizon.

    Attributes
    ----------
    dates
        How many of the plan's dates are in the year.
    ranges
        The 5%, 50% and 95% points of the year's ``"spend"``, and of its ``"use"``: the spend less
        the rise in the stock's worth. With a curve, of ``"hedged_spend"`` and ``"hedged_use"`` too.
    terms
        What each of the supplier's terms costs a year, and a lead time that varies or a shelf life.
    flat_order, saving
        Today's order if the curve were flat, and what following the curve saves a year against a
        buyer who always takes it for flat.
    lock_in
        The futures to buy, or to sell if negative, against the difference between those orders.
    overflow
        With a store, the share of deliveries that do not fit, since demand was less than expected.
    """

    dates: int
    ranges: dict[str, list[float]]
    terms: dict[str, Figure]
    flat_order: float | None = None
    saving: Figure | None = None
    lock_in: np.ndarray | None = None
    overflow: float | None = None


def outlook(
    plan: Plan, deltas: Numeric, year: float, resolution: int, futures: Futures | None = None
) -> Outlook:
    """Follow the plan of one item on simulated paths, and solve it without each of its terms.

    The hedge is the `deltas`, as far as the `futures` allow.
    """
    params, calendar = plan.params, plan.calendar
    dates, a_year = dates_in_year(plan, year), a_year_of(plan, year)

    def term(name: str) -> Figure:
        free = plan_of(params.replace(**{name: FIELDS[name].neutral}), calendar, resolution)
        return Figure(
            a_year * (plan.cost - free.cost),
            a_year * np.hypot(plan.error["cost"], free.error["cost"]),
        )

    def ranges(**totals: np.ndarray) -> dict[str, list[float]]:
        return {name: np.percentile(total, _RANGE).tolist() for name, total in totals.items()}

    paths = followed(plan, plan)
    spend, use = spend_and_use(paths, dates)
    terms = {name: term(name) for name in _COSTLY if getattr(params, name)}
    deliveries = np.sum(paths.take + paths.order > 0) + _PATHS * len(
        (calendar.open_orders or [[]])[0]
    )
    overflow = None if params.capacity is None else paths.overflows.sum() / max(deliveries, 1)
    found = Outlook(dates, ranges(spend=spend, use=use), terms, overflow=overflow)
    if not calendar.forward:
        return found

    needed = np.append(0, calendar.forward[0][:-1]) < year
    held = futures.position(needed * np.asarray(deltas)) if futures else needed * np.asarray(deltas)
    gains = futures_gains(plan, paths, held, dates)
    # Who ignores the curve expects each day's price to stay, so for them it does not revert.
    unmoved = params.replace(reversion_rate=None, long_run_price=None)
    flat = plan_of(unmoved, without_curve(params, calendar), resolution)
    hedged = found.ranges | ranges(hedged_spend=spend - gains, hedged_use=use - gains)
    if np.isnan(flat.cost):
        return dataclasses.replace(found, ranges=hedged)
    saved = a_year * (followed(flat, plan).steady_cost - paths.steady_cost)
    ours, theirs = (
        by_contract(
            params.stock + x.take_now + x.order_now,
            calendar.forward[0],
            lambda t: params.demand_rate * calendar.elapsed(t),
        )
        for x in (plan, flat)
    )
    saving = Figure(saved.mean(), saved.std(ddof=1) / np.sqrt(_PATHS))
    return Outlook(dates, hedged, terms, float(flat.order_now), saving, theirs - ours, overflow)
