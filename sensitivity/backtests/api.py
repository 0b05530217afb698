"""Replaying a price history, with a fresh fit to earlier prices for each period."""

import dataclasses
import datetime
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sensitivity._common.constants import REVERSION, YEAR
from sensitivity._common.items import one_item
from sensitivity._common.progress import with_progress
from sensitivity.backtests import replay
from sensitivity.backtests.actual import Actual
from sensitivity.backtests.on_curves import on_curves
from sensitivity.backtests.result import Backtest
from sensitivity.backtests.trial import FITTED, NEEDS_CURVES, Trial, as_at_the_start, first_day
from sensitivity.cases.case import Case
from sensitivity.cases.market import up_to
from sensitivity.decisions.fixed_policies import Levels, textbook_rule
from sensitivity.decisions.rows import priced_item
from sensitivity.files.curves.reading import Curves
from sensitivity.files.prices import PriceHistory
from sensitivity.files.usage.reading import Usage
from sensitivity.fits.prices import checked_history, estimate, parse_date
from spotinv_jax import Params, Status
from spotinv_jax.extend import DEFAULT_RESOLUTION, Numeric, check_fits_store, whole_curve
from spotinv_jax.fields import SUPPLY, TERMS, field_names

_STEPS_PER_CYCLE = 25
_MAX_STEPS = 2_000_000
_SECOND = np.timedelta64(1, "s")
_DAY = np.timedelta64(1, "D")


def backtest(
    params: Params | Case,
    history: PriceHistory | None = None,
    *,
    reverting: bool | None = None,
    keep: str | Iterable[str] = (),
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    refit: float = 1.0,
    window: float | None = None,
    month_ends: bool = False,
    current_rule: Levels | None = None,
    seed: int = 0,
    resolution: int | None = None,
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
        One item. Its price is replaced by each day's. Or a case from `load`, which brings what
        `load` was given: the history, the curves, the purchases, the usage and the calendar's
        terms. The fields of the price that it states are kept.
    history
        The spot prices, from `read_prices`.
    reverting
        Whether to fit a reverting price. By default, if the item has one.
    keep
        Fields of the price process to take from `params`, and not to fit.
    start, end
        The first day and the last. By default it starts after five years or a third of the
        history, or with `curves` as soon as there are both.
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
    case = params if isinstance(params, Case) else None
    if case:
        market = case.origin.market
        history = history or market.history
        curves = curves or market.curves
        purchases = case.purchases if purchases is None else purchases
        usage = usage or case.usage
        reverting = reverting or market.inputs.reverting or None
        month_ends = month_ends or market.inputs.month_ends
        resolution = resolution or case.origin.resolution
        current_rule = case.rule(current_rule)
        premium = case.fields.get("premium", 0.0)
        history = history and PriceHistory(history.dates, history.prices + premium)
        curves = curves and Curves(curves.quotes.assign(price=curves.quotes["price"] + premium))
    if history is None:
        raise ValueError("A back-test needs a history. Give one, or load the case with prices.")
    trial = Trial(
        history=history if end is None else up_to(history, parse_date("--end", end)),
        curves=curves,
        actual=Actual.of(purchases, usage),
        start=start,
        delay=delay,
        current_rule=current_rule,
        seed=seed,
        resolution=resolution or DEFAULT_RESOLUTION,
        progress=progress,
        reverting=reverting,
        keep=keep,
        refit=refit,
        window=window,
        month_ends=month_ends,
        review_period=review_period,
        futures_cost=futures_cost,
        season=season,
        breaks=breaks,
        open_orders=open_orders,
    )
    if purchases is not None:
        trial = trial.over_the_purchases()
    level = params.fields.get("service_level") if isinstance(params, Case) else params.service_level
    if isinstance(params, Case):
        params, trial = as_at_the_start(params, trial)
    if current_rule is not None:
        check_fits_store(params, current_rule[1])
    if purchases is not None and params.contract_price is not None:
        raise ValueError("A log of purchases does not say what was on the contract. Leave one out.")
    result = _on_fits(params, trial) if curves is None else on_curves(params, trial, curves)
    return dataclasses.replace(
        result,
        notes=(*trial.notes, *result.notes),
        service_level=level,
    )


def _on_fits(params: Params, trial: Trial) -> Backtest:
    has_terms = (TERMS | SUPPLY).keys() & params.given().keys()
    if has_terms or trial.season is not None or trial.breaks or trial.open_orders:
        raise ValueError(NEEDS_CURVES)
    params, _ = one_item(params, "optimal", trial.resolution, "backtest")
    params = priced_item(params, "optimal", trial.resolution)
    dates, prices = checked_history(trial.history)
    reverting = params.reversion_rate is not None if trial.reverting is None else trial.reverting
    kept = field_names(trial.keep)
    for name, years in (("refit", trial.refit), ("window", trial.window)):
        if years is not None and not 0 < years < math.inf:
            raise ValueError(f"{name} is {years}, but must be a number of years above 0.")
    times, timeline = _timeline(params, dates, prices, first_day(dates, trial.start), trial.seed)
    edges = np.append(times, times[-1] + round(timeline.step * (YEAR / _SECOND)) * _SECOND)
    notes: list[str] = []
    mean = np.full(times.size, params.demand_rate * timeline.step)
    timeline = timeline._replace(demand=trial.actual.demand(edges, timeline.demand, mean, notes))
    price = replay.known_at(dates, prices, times - trial.delay * _DAY)  # what the decisions see
    period = np.floor((times - times[0]) / YEAR / trial.refit)
    formula = np.array(np.broadcast_arrays(*textbook_rule(params.replace(y_bar=price))))

    def plan(number: float) -> tuple[np.ndarray, dict]:
        """Return the levels for each step of a period, and a record of its fit."""
        steps = np.flatnonzero(period == number)
        today = times[steps[0]]
        known = (dates <= today - trial.delay * _DAY) & (
            (today - dates) / YEAR <= (trial.window or math.inf)
        )
        record: dict = {"date": today, "problem": ""}
        try:
            fitted = estimate(
                PriceHistory(dates[known], prices[known]),
                reverting=reverting,
                month_ends=trial.month_ends,
            )
            process = (
                dict.fromkeys(REVERSION) | fitted.fields() | {n: getattr(params, n) for n in kept}
            )
            item = params.replace(**process | {"y_bar": price[steps[0]]})
            record |= {name: getattr(item, name) for name in FITTED}
            return _levels(item, price[steps], trial.resolution), record
        except ValueError as error:
            return formula[:, steps], record | {"problem": str(error)}

    plans = list(with_progress(plan, np.unique(period).tolist(), "fits", trial.progress))
    levels = {"optimal": np.hstack([each for each, _ in plans]), "eoq": formula}
    if trial.current_rule is not None:
        levels["current"] = np.outer(trial.current_rule, np.ones(price.size))
    orders = {
        name: replay.place_orders(params, s, S, timeline.demand) for name, (s, S) in levels.items()
    }
    fits = pd.DataFrame([record for _, record in plans], columns=["date", *FITTED, "problem"])
    orders |= trial.actual.orders(edges, timeline.price, timeline.demand, notes)
    result = Backtest.of(params, times, timeline, orders, fits.astype(dict.fromkeys(FITTED, float)))
    return dataclasses.replace(result, notes=tuple(notes))


def _timeline(
    params: Params, dates: np.ndarray, prices: np.ndarray, first: np.datetime64, seed: int
) -> tuple[np.ndarray, replay.Timeline]:
    """Cut the test into days, or finer if orders or prices come more often."""
    known = dates <= first
    last = dates[-1].astype("datetime64[s]")
    s, S = textbook_rule(params.replace(y_bar=prices[known][-1], capacity=None))
    gap = np.median(np.diff(dates[known].astype("datetime64[s]")) / _DAY)
    days = min((S - s) / params.demand_rate * (YEAR / _DAY) / _STEPS_PER_CYCLE, gap, 1.0)
    step = max(_DAY / _SECOND // math.ceil(1 / days), (last - first) / _SECOND // _MAX_STEPS, 1)
    times = np.arange(first, last + _SECOND, int(step) * _SECOND)
    price = replay.known_at(dates, prices, times)
    years = float(int(step) * _SECOND / YEAR)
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
