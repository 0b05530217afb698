"""What a plan's year looks like, what its curve and terms are worth, and which futures fix it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sensitivity._common.progress import in_order
from sensitivity.decisions.futures import Futures
from sensitivity.decisions.rows import solved
from spotinv_jax import Calendar, Params, Plan
from spotinv_jax.extend import Numeric, PlanPaths, first_root, follow_plan, pose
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
    params = plan.params
    calendar = plan.calendar
    dates = dates_in_year(plan, year)
    a_year = a_year_of(plan, year)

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


# What a contract is worth against buying spot, and how much of the demand to put on it.

_SHARES = np.linspace(0, 1, 5)
# The price that breaks even is sought between these multiples of the contract's own.
_LOWEST = 0.1
_HIGHEST = 10.0
_TOLERANCE = 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class ContractOutlook:
    """A contract beside buying spot alone.

    Attributes
    ----------
    worth
        What it saves a year in all costs. A loss is negative.
    break_even
        The price at which that is zero. It is NaN for an option, which never loses.
    shares
        A row for each ``share`` of the demand as a fixed ``volume`` at the contract's price: the
        ``mean`` and the ``high`` (95%) point of the year's spend, net of what it adds to the
        stock; and its ``worth`` a year.
    """

    worth: Figure
    break_even: float
    shares: pd.DataFrame

    def as_json(self) -> dict[str, Any]:
        """Return it as data."""
        shares = self.shares.to_dict("records")
        return {"worth": self.worth._asdict(), "break_even": self.break_even, "shares": shares}


def contract_outlook(plan: Plan, year: float, resolution: int) -> ContractOutlook | None:
    """Solve and simulate the plan with other contracts. All meet the same prices and demand."""
    params = plan.params
    calendar = plan.calendar
    if params.contract_price is None:
        return None
    dates = dates_in_year(plan, year)
    a_year = a_year_of(plan, year)
    volumes = _SHARES * plan.demand[:dates].mean() / calendar.period

    def fixed(i: int) -> Plan:
        item = params.replace(contract_min=volumes[i], contract_max=volumes[i])
        return plan_of(item, calendar, resolution)

    plans = list(in_order(fixed, range(len(volumes))))
    rows = []
    spot = plans[0]
    if math.isnan(spot.cost):
        return None
    for share, volume, each in zip(_SHARES, volumes, plans, strict=True):
        if not math.isnan(each.cost):
            spend, use = spend_and_use(followed(each, each), dates)
            use += each.spend[:dates].sum() - spend.mean()  # which takes out most of the luck
            rows.append(
                (
                    share,
                    volume,
                    use.mean(),
                    np.percentile(use, 95),
                    a_year * (spot.cost - each.cost),
                )
            )
    error = a_year * np.hypot(plan.error["cost"], spot.error["cost"])
    return ContractOutlook(
        Figure(a_year * (spot.cost - plan.cost), error),
        _break_even(plan, spot.cost, resolution) if params.contract_min else math.nan,
        pd.DataFrame(rows, columns=["share", "volume", "mean", "high", "worth"]),
    )


def _break_even(plan: Plan, spot_cost: float, resolution: int) -> float:
    """Use Newton's method. The cost is concave in the price, and linear for a fixed volume."""
    own = plan.params.contract_price
    committed = own * plan.params.contract_min * plan.calendar.horizon

    def loss(multiple: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        item = plan.params.replace(contract_price=own * float(multiple[0]))
        problem = pose(item, plan.calendar, resolution)
        found = solved(problem)
        slope = own * found.jacobian[-1, problem.columns(["contract_price"])]
        return np.atleast_1d(found.value[-1] - spot_cost) / committed, slope / committed

    ends = np.full(1, _LOWEST), np.full((1, 1), _HIGHEST)
    return own * float(first_root(loss, *ends, np.ones(1), True, _TOLERANCE)[0])
