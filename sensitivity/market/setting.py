"""Turning what a buyer gives (a review period, a season, a curve, a premium) into a `Calendar`."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sensitivity._common.figures import Labels, percent
from sensitivity.decisions.calendars import choose_calendar, default_period
from sensitivity.files.curves.reading import ForwardCurve
from sensitivity.files.supply.supply import NO_SUPPLY, Supply
from sensitivity.market.forward import unit_doubt
from sensitivity.market.quoted import Quoted, unexplained_gap
from sensitivity.market.supplied import forecast_on, open_orders_on
from spotinv_jax import Calendar, Params
from spotinv_jax.extend import pose
from spotinv_jax.fields import SUPPLY, TERMS

NEED_A_PLAN = ("review_period", *TERMS, *SUPPLY)
PLANS_ARE_OPTIMAL = (
    "An item with a review_period, a season, a forecast or terms of supply gets a plan, which only "
    "the 'optimal' model makes. Leave out --model, or those fields."
)


def needs_plan(
    given: Collection[str], season: Sequence[float] | None, supply: Supply = NO_SUPPLY
) -> bool:
    """Whether an item with these fields, this season and this supply is ordered on dates."""
    return bool(season or supply) or any(name in given for name in NEED_A_PLAN)


class Setting(NamedTuple):
    """The day of a decision, its curve, and whether today's price is a published one too."""

    day: np.datetime64 | None = None
    curve: ForwardCurve | None = None
    published_price: bool = False


class Dated(NamedTuple):
    """An item's calendar, its first day, a year in its unit of time, and its curve."""

    calendar: Calendar
    day: np.datetime64
    year: float
    quoted: Quoted | None
    premium: float
    chosen_period: bool
    notes: list[str]


def read_gap(
    setting: Setting, price: float, sigma: float, labels: Labels, movable: bool = True
) -> tuple[float, list[str]]:
    """Return the premium that a gap between `price` and the curve is taken for, and say so.

    `sigma` is yearly. Unless the curve is `movable`, the gap only gets a warning.
    """
    assert setting.curve
    if doubt := unit_doubt(setting.curve.maturities, setting.curve.prices, price):
        return 0.0, doubt * movable  # a fit says this itself
    if not (gap := unexplained_gap(setting.curve, price, sigma)):
        return 0.0, []
    fact = (
        f"Today's price is {labels.money(abs(gap), digits=3)} ({percent(abs(gap) / price, 2)}) "
        f"{'above' if gap > 0 else 'below'} the near end of the curve, which is more than usual."
    )
    move = f"a {'fall' if gap > 0 else 'rise'} that the market expects"
    if setting.published_price or not movable:
        return 0.0, [
            f"{fact} That is read as {move}. If it is freight or grade, state your price, and "
            f"--premium {gap:.4g}."
        ]
    return gap, [
        f"{fact} That is read as your own premium, for freight or grade, and added to the whole "
        f"curve. If it is {move}, give --premium 0."
    ]


def on_calendar(
    params: Params,
    given: Mapping[str, float],
    season: Sequence[float] | None,
    setting: Setting,
    labels: Labels,
    supply: Supply = NO_SUPPLY,
) -> Dated:
    """Choose an item's calendar. `given` may hold its review period and its premium."""
    pose(params, Calendar(1, 1, forward=setting.curve and ([1], [1]))).checked()
    year, notes = 1 / labels.years_or_one(), []
    day = np.datetime64(datetime.date.today()) if setting.day is None else setting.day
    if not labels.time_unit:
        notes.append("No time_unit is given, so the plan takes rates to be per year.")
    period = given["review_period"] if "review_period" in given else default_period(params, year)
    if not period > 0:
        raise ValueError(f"review_period is {period:g}, but must be greater than 0.")
    if period > year:
        raise ValueError(
            f"review_period is {period:g}, which is more than a year. Give its unit, as in "
            f'"{period:g} days".'
        )
    premium, quoted = given.get("premium", 0.0), None
    if setting.curve:
        if "premium" not in given:
            premium, said = read_gap(setting, params.y_bar, params.sigma * year**0.5, labels)
            notes += said
        quoted = Quoted.of(setting.curve, premium, year)
    forward = quoted.forward if quoted else None
    breaks = supply.discounts(params.y_bar, labels, notes)
    calendar = choose_calendar(
        params, period, day, year=year, season=season, forward=forward, breaks=breaks
    ).replace(open_orders=open_orders_on(day, supply, labels, notes))
    if supply.forecast is not None:
        if season:
            notes.append("The forecast is used in place of the season.")
        demand = forecast_on(day, supply.forecast, params.demand_rate, year, notes)
        calendar = calendar.replace(demand=demand, leftover=None if demand[1][-1] else 0.0)
    return Dated(calendar, day, year, quoted, premium, "review_period" not in given, notes)
