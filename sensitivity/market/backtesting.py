"""Replaying a price history, with a fresh fit to earlier prices for each period."""

import dataclasses
import datetime
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sensitivity._common.constants import REVERSION, YEAR
from sensitivity._common.items import one_item
from sensitivity._common.progress import progress_bar
from sensitivity.decisions.fixed_policies import Levels, textbook_rule
from sensitivity.estimation.prices import checked_history, estimate, parse_date
from sensitivity.files.curves.reading import Curves
from sensitivity.files.prices import PriceHistory
from sensitivity.files.usage.reading import Usage
from sensitivity.market import replay
from sensitivity.market.actual import Actual
from sensitivity.market.on_curves import backtest_on_curves
from sensitivity.market.outcome import Backtest
from sensitivity.sweeps.chunks import in_order, worker_count
from spotinv_jax import Params, Status
from spotinv_jax.extend import DEFAULT_RESOLUTION, Numeric, check_fits_store, whole_curve
from spotinv_jax.fields import SUPPLY, TERMS, field_names

FITTED = ("mu", "sigma", *REVERSION)
NEEDS_CURVES = (
    "An item with a review period, a season or terms of supply is planned on dates, and its "
    "back-test needs the curves of each day (--curves)."
)
_WARM_UP_YEARS = 5.0
_STEPS_PER_CYCLE = 25
_LONGEST_DELAY = 366
_MAX_STEPS = 2_000_000
_SECOND, _DAY = np.timedelta64(1, "s"), np.timedelta64(1, "D")


def first_day(dates: np.ndarray, start: str | datetime.date | None) -> np.datetime64:
    """Return the first day: `start`, or after five years or a third of the history."""
    seconds = dates.astype("datetime64[s]")
    warm_up = min(_WARM_UP_YEARS * YEAR, (seconds[-1] - seconds[0]) / 3)
    wanted = seconds[0] + warm_up if start is None else parse_date("start", start)
    if not seconds[0] < wanted < seconds[-1] or np.searchsorted(seconds, wanted) > seconds.size - 2:
        raise ValueError(
            f"The test must start after the first price, and before the last two: between "
            f"{dates[0]} and {dates[-2:][0]}."
        )
    return seconds[np.searchsorted(seconds, wanted)]


def backtest(
    params: Params,
    history: PriceHistory,
    *,
    reverting: bool | None = None,
    keep: str | Iterable[str] = (),
    start: str | datetime.date | None = None,
    refit: float = 1.0,
    window: float | None = None,
    month_ends: bool = False,
    current_rule: Levels | None = None,
    seed: int = 0,
    resolution: int = DEFAULT_RESOLUTION,
    progress: bool = True,
    curves: Curves | None = None,
    review_period: float = 1 / 52,
    futures_cost: float = 0.0002,
    season: Sequence[float] | None = None,
    delay: int = 0,
    breaks: tuple[Numeric, Numeric] | None = None,
    open_orders: tuple[Numeric, Numeric] | None = None,
    purchases: Any = None,
    usage: Usage | None = None,
) -> Backtest:
    """Replay a history, and compare the best policy with the order-quantity formula.

    The price process is fitted to earlier prices only, and the policy then follows its curve
    until the next fit. All policies meet the same demand. The item's rates must be per year.

    With `curves`, nothing is fitted. On each review date a plan is solved on that day's price and
    curve, with the item's own volatility and reversion rate, and its first order is placed. The
    same plan on a flat curve is compared too, and so is each policy with its stock hedged.

    Parameters
    ----------
    params
        One item. Its price is replaced by each day's.
    history
        The spot prices, from `read_prices`.
    reverting
        Whether to fit a reverting price. By default, if the item has one.
    keep
        Fields of the price process to take from `params`, and not to fit.
    start
        The first day. By default, after five years or a third of the history, or with `curves`
        as soon as there are both.
    refit, window
        The years between fits, and the years of prices that each uses (by default, all).
    month_ends
        Whether each fit uses only the last price of each month.
    current_rule
        A fixed (s, S) to compare too, under the name ``"current"``.
    seed
        The seed of the demand.
    resolution, progress
        As in `batch`.
    curves
        A forward curve for each day, from `read_curves`.
    review_period, futures_cost, season
        With `curves`: the years between orders; the cost of trading futures, as a share of their
        price; and twelve factors of the demand, from January on.
    delay
        Decide on prices that are at least this many days old, and trade at the day's own.
    breaks, open_orders
        With `curves`: as for a `Calendar`. The times are in years from the first day.
    purchases
        What was really bought, to compare under the name ``"actual"``: a table with a ``date`` and
        a ``quantity``. The test then spans the log, and the item's stock is that at its start.
    usage
        What was really used, from `read_usage`, in place of a demand that is drawn.

    Returns
    -------
    Backtest

    Raises
    ------
    ValueError
        If the item or an option is invalid, or `start` leaves nothing to test.
    """
    if not isinstance(delay, numbers.Integral) or not 0 <= delay <= _LONGEST_DELAY:
        raise ValueError(f"delay is {delay!r}, but must be whole days, from 0 to {_LONGEST_DELAY}.")
    if current_rule is not None:
        if not -math.inf < current_rule[0] < current_rule[1] < math.inf:
            raise ValueError(f"current_rule is {current_rule}, but must be (s, S) with s below S.")
        check_fits_store(params, current_rule[1])
    actual = Actual.of(purchases, usage)
    if purchases is not None:
        if params.contract_price is not None:
            raise ValueError(
                "A log of purchases does not say what was on the contract. Leave one out."
            )
        history, start = actual.span(history, start, usable_days(history, curves))
    if curves is not None:
        if reverting or window or month_ends:
            raise ValueError(
                "With curves nothing is fitted, so reverting, window and month_ends do not apply."
            )
        return backtest_on_curves(
            params,
            history,
            curves,
            futures_cost=futures_cost,
            current_rule=current_rule,
            seed=seed,
            resolution=resolution,
            progress=progress,
            review_period=review_period,
            season=season,
            start=start,
            delay=delay,
            breaks=breaks,
            open_orders=open_orders,
            actual=actual,
        )
    if (
        season is not None
        or breaks
        or open_orders
        or (TERMS | SUPPLY).keys() & params.given().keys()
    ):
        raise ValueError(NEEDS_CURVES)
    params, _ = one_item(params, "optimal", resolution, "backtest")
    dates, prices = checked_history(history)
    reverting = params.reversion_rate is not None if reverting is None else reverting
    kept = field_names(keep)
    for name, years in (("refit", refit), ("window", window)):
        if years is not None and not 0 < years < math.inf:
            raise ValueError(f"{name} is {years}, but must be a number of years above 0.")
    times, timeline = _timeline(params, dates, prices, first_day(dates, start), seed)
    edges, notes = (
        np.append(
            times, times[-1] + np.round(timeline.step * (YEAR / _SECOND)).astype(int) * _SECOND
        ),
        list[str](),
    )
    mean = np.full(times.size, params.demand_rate * timeline.step)
    timeline = timeline._replace(demand=actual.demand(edges, timeline.demand, mean, notes))
    price = replay.known_at(dates, prices, times - delay * _DAY)  # what the decisions see
    period = np.floor((times - times[0]) / YEAR / refit)
    formula = np.array(np.broadcast_arrays(*textbook_rule(params.replace(y_bar=price))))

    def plan(number: int) -> tuple[np.ndarray, dict]:
        """Return the levels for each step of a period, and a record of its fit."""
        steps = np.flatnonzero(period == np.unique(period)[number])
        today = times[steps[0]]
        known = (dates <= today - delay * _DAY) & ((today - dates) / YEAR <= (window or math.inf))
        record: dict = {"date": today, "problem": ""}
        try:
            fitted = estimate(
                PriceHistory(dates[known], prices[known]),
                reverting=reverting,
                month_ends=month_ends,
            )
            process = (
                dict.fromkeys(REVERSION) | fitted.fields() | {n: getattr(params, n) for n in kept}
            )
            item = params.replace(**process | {"y_bar": price[steps[0]]})
            record |= {name: getattr(item, name) for name in FITTED}
            return _levels(item, price[steps], resolution), record
        except ValueError as error:
            return formula[:, steps], record | {"problem": str(error)}

    count, plans = np.unique(period).size, []
    with progress_bar(count, "fits", progress) as bar:
        for each in in_order(plan, range(count), worker_count()):
            plans.append(each)
            bar.update()
    levels = {"optimal": np.hstack([each for each, _ in plans]), "eoq": formula}
    if current_rule is not None:
        levels["current"] = np.outer(current_rule, np.ones(price.size))
    orders = {
        name: replay.place_orders(params, s, S, timeline.demand) for name, (s, S) in levels.items()
    }
    fits = pd.DataFrame([record for _, record in plans], columns=["date", *FITTED, "problem"])
    orders |= actual.orders(edges, timeline.price, timeline.demand, notes)
    result = Backtest.of(params, times, timeline, orders, fits.astype(dict.fromkeys(FITTED, float)))
    return dataclasses.replace(result, notes=tuple(notes))


def usable_days(history: PriceHistory, curves: Curves | None) -> np.ndarray:
    """Return the days on which a test could start."""
    days = np.asarray(history.dates, "datetime64[D]")
    return days if curves is None else np.intersect1d(days, curves.dates)


def _timeline(
    params: Params, dates: np.ndarray, prices: np.ndarray, first: np.datetime64, seed: int
) -> tuple[np.ndarray, replay.Timeline]:
    """Cut the test into days, or finer if orders or prices come more often."""
    known, last = dates <= first, dates[-1].astype("datetime64[s]")
    s, S = textbook_rule(params.replace(y_bar=prices[known][-1], capacity=None))
    gap = np.median(np.diff(dates[known].astype("datetime64[s]")) / _DAY)
    days = min((S - s) / params.demand_rate * (YEAR / _DAY) / _STEPS_PER_CYCLE, gap, 1.0)
    step = max(_DAY / _SECOND // math.ceil(1 / days), (last - first) / _SECOND // _MAX_STEPS, 1)
    times = np.arange(first, last + _SECOND, int(step) * _SECOND)
    price, years = replay.known_at(dates, prices, times), float(int(step) * _SECOND / YEAR)
    demand = replay.draw_demand(params, np.full(times.size - 1, years), seed)
    return times[:-1], replay.Timeline(years, price, demand)


def _levels(item: Params, prices: np.ndarray, resolution: int) -> np.ndarray:
    """Return s and S at `prices`, with NaN above the ceiling."""
    curve = whole_curve(item, resolution)
    if np.any(np.asarray(curve.status) == Status.NOT_CONVERGED):
        raise ValueError(Status.NOT_CONVERGED.message)
    return np.array(
        [np.interp(np.log(prices), np.log(curve.prices), x) for x in (curve.s, curve.S)]
    )
