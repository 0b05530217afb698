"""Choosing the calendar for an item: its period, its horizon, and its seasons from today on."""

import math
from collections.abc import Sequence

import numpy as np

from sensitivity._common.constants import YEAR, YEARS
from spotinv_jax import Calendar, Params
from spotinv_jax.extend import Numeric

# A period is chosen for an order that lasts at least this long, in years. The last serves all.
_PERIODS = ((0.5, YEARS["month"]), (YEARS["week"] / 2, YEARS["week"]), (0.0, YEARS["day"]))
# The horizon covers this many order cycles, after this many times what may be bought ahead.
_CYCLES, _AHEAD = 3.0, 1.5
_MOST_DOUBLINGS = 3
_LEAST_STEPS = 12


def order_cycle(params: Params, breaks: tuple[Numeric, Numeric] | None = None) -> float:
    """Return about how long an order lasts: the economic quantity, within the terms and store."""
    p = params.filled()
    carrying = p.holding_cost + p.alpha * p.y_bar
    economic, with_freight = (
        math.sqrt(2 * (p.fixed_cost + freight) * p.demand_rate / carrying)
        for freight in (0.0, p.truck_cost or 0.0)
    )
    economic = max(economic, min(with_freight, p.truck_size or 0.0))
    for size, discount in zip(*breaks or (), strict=True):
        if discount * p.y_bar * p.demand_rate > carrying * size / 2:
            economic = max(economic, size)
    keeps = (p.shelf_life or math.inf) * p.demand_rate
    most = min(economic, p.capacity, p.max_order or math.inf, keeps)
    return max(most, p.min_order or 0.0, p.pack_size or 0.0) / p.demand_rate


def default_period(params: Params, year: float) -> float:
    """Return a week, or a month for orders that last long, or a day for those that do not."""
    return year * next(period for least, period in _PERIODS if order_cycle(params) >= least * year)


def seasons_from(
    day: np.datetime64, season: Sequence[float], span: float, year: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(starts, factors)`` for twelve monthly factors from January on, from `day`."""
    months = day.astype("datetime64[M]") + np.arange(math.ceil(12 * span / year) + 2)
    starts = (months.astype("datetime64[h]") - day.astype("datetime64[h]")) / YEAR * year
    return starts, np.asarray(season, float)[months.astype(int) % 12]


def _buying_ahead(params: Params, calendar: Calendar, times: np.ndarray) -> tuple[float, float]:
    """Return how long ahead it may pay to buy today, and the last time to which any hoard pays."""
    p = params.filled()
    if calendar.forward:
        expected = calendar.quoted(p.y_bar, times)
    else:
        gap = math.log(p.long_run_price / p.y_bar) if p.reversion_rate else 0.0
        pulled = -np.expm1(-p.reversion_rate * times)
        drift = pulled / p.reversion_rate if p.reversion_rate else times
        expected = p.y_bar * np.exp(np.minimum(p.mu * drift + gap * pulled, 50))
    # The price net of storage and interest.
    net = (expected + p.holding_cost / p.alpha) * np.exp(-p.alpha * times)
    ahead, last = (
        times[net > cheapest].max(initial=0) for cheapest in (net[0], np.minimum.accumulate(net))
    )
    return min(ahead, p.capacity / p.demand_rate), last if params.capacity is None else 0.0


def choose_calendar(
    params: Params,
    period: float,
    day: np.datetime64,
    *,
    year: float = 1.0,
    season: Sequence[float] | None = None,
    forward: tuple[Numeric, Numeric] | None = None,
    breaks: tuple[Numeric, Numeric] | None = None,
) -> Calendar:
    """Return a calendar of a `year`, doubled until its end should not bear on today."""
    steps = max(round(year / period), _LEAST_STEPS)
    longest = steps * period * 2**_MOST_DOUBLINGS
    calendar = Calendar(period, steps, forward, breaks=breaks)
    ahead, hoarding = _buying_ahead(params, calendar, np.linspace(0, longest, 1000))
    needed = _AHEAD * ahead + _CYCLES * order_cycle(params, breaks) + (params.lead_time or 0.0)
    needed = max(needed, hoarding) if hoarding < longest else needed  # then no horizon would do
    while steps * period < min(needed, longest):
        steps *= 2
    span = steps * period + (params.lead_time or 0.0)
    demand = seasons_from(day, season, span, year) if season else None
    return calendar.replace(steps=steps, demand=demand)
