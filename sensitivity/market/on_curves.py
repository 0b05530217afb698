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
from sensitivity.market.outcome import Backtest
from spotinv_jax import Calendar, Params

_RANKS = (
    "The curves name no contracts, only ranks or tenors. A hedge must follow one contract from "
    "week to week, so there is no hedged saving. Give each price its delivery date or its code."
)


def _positive(history: PriceHistory, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    dates, prices = np.asarray(history.dates, "datetime64"), np.asarray(history.prices, float)
    if dates.shape == prices.shape and (wrong := prices <= 0).any():
        notes.append(
            f"The model has no price of zero or less, so the one before stood in on "
            f"{counted(wrong.sum(), 'day')}: {examples(list(dates[wrong]))}."
        )
        dates, prices = dates[~wrong], prices[~wrong]
    return checked_history(PriceHistory(dates, prices))


def days_of(
    history: PriceHistory, curves: Curves, start: str | datetime.date | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return each day from `start` that both cover, the price known by then, and notes."""
    if not isinstance(curves, Curves):
        raise TypeError(f"Expected the Curves of read_curves, but got a {type(curves).__name__}.")
    dates, prices = _positive(history, notes := list[str]())
    dates, quoted = dates.astype("datetime64[D]"), curves.dates
    first, last = max(dates[0], quoted[0]), min(dates[-1], quoted[-1])
    wanted = first if start is None else parse_date("start", start).astype("datetime64[D]")
    if not first <= wanted < last:
        raise ValueError(
            f"The test must start on a day that has a price and a curve, and a later one too. The "
            f"prices run from {dates[0]} to {dates[-1]}, and the curves from {quoted[0]} to "
            f"{quoted[-1]}."
        )
    days = np.arange(wanted, last + np.timedelta64(1, "D"))
    return days, prices[np.searchsorted(dates, days, "right") - 1], notes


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
) -> Backtest:
    """Do the work of `backtest`, where it is given `curves`."""
    params, _ = one_item(params, Calendar(1, 1, ([1], [1])), resolution, "backtest")
    if not 0 <= futures_cost < 1:
        raise ValueError(f"futures_cost is {futures_cost}, but must be a share, such as 0.0002.")
    season = None if season is None else parse_season(" ".join(map(str, season)))
    days, price, notes = days_of(history, curves, start)
    factors = np.asarray(season or 12 * [1.0])[days[:-1].astype("datetime64[M]").astype(int) % 12]
    demand = replay.draw_demand(params, YEARS["day"] * factors, seed)

    reviews = curve_replay.review_days(demand.size, review_period)
    quotes = curve_replay.known_on(curves, days[reviews], price[reviews], notes)
    item = params.replace(y_bar=price[0])
    dated = curve_replay.calendars(item, days[reviews], review_period, season)
    if item.capacity is None:
        item = item.replace(
            capacity=max(
                item.demand_rate * dated[0].horizon / 2,
                (item.min_order or 0) + (item.pack_size or 0),
            )
        )
        notes.append(f"No capacity is given, so the plans hold at most {item.capacity:,.4g}.")
    between = np.add.reduceat(demand, reviews)
    planned = curve_replay.first_orders(
        item, dated, price[reviews], quotes, between, resolution, progress
    )
    if (failed := np.isnan([*planned.values()]).any(axis=0)).any():
        notes.append(
            f"On {counted(failed.sum(), 'review date')}, a plan could not be solved, and ordered "
            f"nothing: {examples(list(days[reviews][failed]))}."
        )

    orders = {
        name: np.bincount(reviews, np.nan_to_num(x), demand.size) for name, x in planned.items()
    }
    rules = {"eoq": textbook_rule(params.replace(y_bar=price[:-1]))}
    for name, (s, S) in (rules | ({"current": current_rule} if current_rule else {})).items():
        orders[name] = replay.place_orders(params, *np.broadcast_arrays(s, S, demand))
    hedges = None
    if curves.named:
        stocks = {
            n: (params.stock + np.cumsum(x - demand) + demand)[reviews] for n, x in orders.items()
        }
        ends = np.append(days[reviews], days[-1])
        hedges = curve_replay.hedge(
            params, curves, ends, dated, quotes, stocks, futures_cost, notes
        )
    else:
        notes.append(_RANKS)

    timeline = replay.Timeline(YEARS["day"], price, demand)
    fits = pd.DataFrame({"date": days[:0].astype("datetime64[s]"), "problem": ""})
    result = Backtest.of(params, days[:-1].astype("datetime64[s]"), timeline, orders, fits)
    return dataclasses.replace(result, hedges=hedges, notes=tuple(notes))
