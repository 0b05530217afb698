"""The back-test of a plan that follows each day's forward curve."""

import dataclasses
import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sensitivity._common.constants import YEARS
from sensitivity._common.formatting import counted, examples
from sensitivity._common.items import one_item
from sensitivity.decisions.fixed_policies import Levels, textbook_rule
from sensitivity.estimation.prices import checked_history, parse_date
from sensitivity.files.curves.reading import Curves
from sensitivity.files.items.seasons import parse_season
from sensitivity.files.prices import PriceHistory
from sensitivity.market import curve_replay, replay
from sensitivity.market.actual import Actual
from sensitivity.market.outcome import Backtest
from spotinv_jax import Calendar, Params
from spotinv_jax.extend import Numeric

_DAY = np.timedelta64(1, "D")
_RANKS = (
    "The curves name no contracts, only ranks or tenors. A hedge must follow one contract from "
    "week to week, so there is no hedged saving. Give each price its delivery date or its code."
)


def _positive(history: PriceHistory, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    dates, prices = np.asarray(history.dates, "datetime64"), np.asarray(history.prices, float)
    if dates.shape == prices.shape and (wrong := prices <= 0).any():
        notes.append(
            f"The model has no price of zero or less, so nothing was traded on "
            f"{counted(wrong.sum(), 'day')}: {examples(list(dates[wrong]))}."
        )
        dates, prices = dates[~wrong], prices[~wrong]
    return checked_history(PriceHistory(dates, prices))


def days_of(
    history: PriceHistory, curves: Curves, start: str | datetime.date | None
) -> tuple[np.ndarray, np.ndarray, PriceHistory, list[str]]:
    """Return each day of the test, the price known by then, the usable history, and notes.

    The test starts and ends on days that have both a price and a curve.
    """
    if not isinstance(curves, Curves):
        raise TypeError(f"Expected the Curves of read_curves, but got a {type(curves).__name__}.")
    dates, prices = _positive(history, notes := list[str]())
    dates, quoted = dates.astype("datetime64[D]"), curves.dates
    both = np.intersect1d(dates, quoted)
    first = max(dates[0], quoted[0])
    wanted = first if start is None else parse_date("start", start).astype("datetime64[D]")
    if wanted < first or (both := both[both >= wanted]).size < 2:
        raise ValueError(
            f"The test needs two days from its start on that have both a price and a curve. The "
            f"prices run from {dates[0]} to {dates[-1]}, and the curves from {quoted[0]} to "
            f"{quoted[-1]}."
        )
    days = np.arange(both[0], both[-1] + _DAY)
    return days, replay.known_at(dates, prices, days), PriceHistory(dates, prices), notes


def _days_seen(history: PriceHistory, curves: Curves, days: np.ndarray, delay: int) -> np.ndarray:
    """Return the day whose price and curve each decision sees.

    With a delay, that is the latest that is old enough and has both. If there is none, it is a day
    without a curve, so that the plan takes a flat one.
    """
    if not delay:
        return days
    both, latest = np.intersect1d(history.dates, curves.dates), days - delay * _DAY
    return np.where(latest < both[0], history.dates[0] - _DAY, replay.known_at(both, both, latest))


def backtest_on_curves(
    params: Params,
    history: PriceHistory,
    curves: Curves,
    *,
    review_period: float,
    futures_cost: float,
    season: Sequence[float] | None,
    start: str | datetime.date | None,
    current_rule: Levels | None,
    seed: int,
    resolution: int,
    progress: bool,
    delay: int,
    breaks: tuple[Numeric, Numeric] | None,
    open_orders: tuple[Numeric, Numeric] | None,
    actual: Actual,
) -> Backtest:
    """Do the work of `backtest`, where it is given `curves`."""
    checked = Calendar(1, 1, ([1], [1]), breaks=breaks, open_orders=open_orders)
    params, _ = one_item(params, checked, resolution, "backtest")
    if not 0 <= futures_cost < 1:
        raise ValueError(f"futures_cost is {futures_cost}, but must be a share, such as 0.0002.")
    season = None if season is None else parse_season(" ".join(map(str, season)))
    days, price, history, notes = days_of(history, curves, start)
    factors = np.asarray(season or 12 * [1.0])[days[:-1].astype("datetime64[M]").astype(int) % 12]
    drawn = replay.draw_demand(params, YEARS["day"] * factors, seed)
    demand = actual.demand(days, drawn, params.demand_rate * YEARS["day"] * factors, notes)

    review_period = curve_replay.possible_period(review_period, np.unique(history.dates), notes)
    priced, quoted = (np.isin(days[:-1], x) for x in (history.dates, curves.dates))
    reviews = curve_replay.review_days(priced, quoted, review_period, notes)
    seen = _days_seen(history, curves, days[reviews], delay)
    spot = replay.known_at(history.dates, history.prices, seen)
    quotes = curve_replay.quotes_on(curves, seen, days[reviews])
    notes += curve_replay.describe_gaps(curves, days[reviews], quotes, spot)
    item = params.replace(y_bar=price[0])
    lead = replay.draw_lead_times(params, YEARS["day"], demand.size, seed)
    delivery = replay.Arrangements(
        checked.breaks, checked.open_orders, reviews, review_period, lead
    )
    dated = curve_replay.calendars(item, days[reviews], review_period, season, delivery)
    if item.capacity is None:
        item = item.replace(
            capacity=max(
                item.demand_rate * dated[0].horizon / 2,
                (item.min_order or 0) + (item.pack_size or 0),
            )
        )
        notes.append(f"No capacity is given, so the plans hold at most {item.capacity:,.4g}.")
    between = np.add.reduceat(demand, reviews)
    taken, planned = curve_replay.first_orders(
        item, dated, spot, quotes, between, resolution, progress
    )
    if (failed := np.isnan([*planned.values()]).any(axis=0)).any():
        notes.append(
            f"On {counted(failed.sum(), 'review date')}, a plan could not be solved, and ordered "
            f"nothing: {examples(list(days[reviews][failed]))}."
        )

    takes, orders = (
        {name: np.bincount(reviews, np.nan_to_num(x), demand.size) for name, x in each.items()}
        for each in (taken, planned)
    )
    timeline = replay.Timeline(YEARS["day"], price, demand)
    delayed = replay.known_at(history.dates, history.prices, days[:-1] - delay * _DAY)
    rules = {"eoq": textbook_rule(params.replace(y_bar=delayed))}
    for name, (s, S) in (rules | ({"current": current_rule} if current_rule else {})).items():
        low, high, _ = np.broadcast_arrays(s, S, demand)
        takes[name], orders[name] = replay.follow_rule(params, low, high, timeline, delivery)
    for name, bought in actual.orders(days, price, demand, notes).items():
        takes[name], orders[name] = np.zeros_like(bought), bought
    hedges = None
    if curves.named:
        # Futures are traded only on a day that has its own quotes, and are held in between.
        trades = reviews[quoted[reviews]]
        stocks = {
            n: (params.stock + np.cumsum(x + takes[n] - demand) + demand)[trades]
            for n, x in orders.items()
        }
        calendars = [x for x, day in zip(dated, reviews, strict=True) if quoted[day]]
        own = curve_replay.quotes_on(curves, days[trades], days[trades])
        ends = np.append(days[trades], days[-1])
        hedges = curve_replay.hedge(
            params, curves, ends, calendars, own, stocks, futures_cost, notes
        )
    else:
        notes.append(_RANKS)

    if has_contract := params.contract_price is not None:
        notes.append(
            "The contract holds for the whole test, at its one price. Each rule takes its minimum, "
            "and more only while the spot price is higher."
        )
    fits = pd.DataFrame({"date": days[:0].astype("datetime64[s]"), "problem": ""})
    result = Backtest.of(
        params,
        days[:-1].astype("datetime64[s]"),
        timeline,
        orders,
        fits,
        takes if has_contract else None,
        delivery,
    )
    return dataclasses.replace(result, hedges=hedges, notes=tuple(notes))
