"""Following a policy through given prices and demand, and keeping its books.

Stock is valued at each day's price, and pays interest on that value. So the cost of any
stretch is the cash paid, plus interest, less the rise in the stock's value. Discounted,
that is the cost that the solver minimises.
"""

from typing import NamedTuple

import numpy as np

from spotinv_jax import Params
from spotinv_jax.extend import Demand, Terms, highest_level
from spotinv_jax.fields import TERMS


class Timeline(NamedTuple):
    """Equal steps, each with the latest price known at its start, and its demand.

    `price` has one more entry, for the end.
    """

    step: float
    price: np.ndarray
    demand: np.ndarray


def known_at(dates: np.ndarray, prices: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the latest price at each of the `times`. Before any, the first stands in."""
    return prices[np.maximum(np.searchsorted(dates, times, "right") - 1, 0)]


def draw_demand(params: Params, lengths: np.ndarray, seed: int) -> np.ndarray:
    """Return the demand in steps that last so long at the item's own rate."""
    rate, lump = Demand.of(params)
    if not params.demand_sd or rate * lengths.max() / lump > 1e12:
        return rate * lengths
    counts, sizes = np.random.default_rng(seed).spawn(2)
    return sizes.gamma(counts.poisson(rate * lengths / lump), lump)


def place_orders(params: Params, s: np.ndarray, S: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """Return what is ordered at the start of each step, within any terms. A NaN s waits."""
    stock, orders, given = params.stock, [], params.given()
    terms = Terms.of(
        params.replace(**{n: np.float64(given.get(n, x.neutral)) for n, x in TERMS.items()})
    )
    has_terms, full = bool(TERMS.keys() & given.keys()), highest_level(params)
    for low, high, used in zip(s.tolist(), S.tolist(), demand.tolist(), strict=True):
        order = max(high - stock, 0.0) if stock <= low else 0.0
        orders.append(float(terms.nearest(order, full - stock)) if order and has_terms else order)
        stock += orders[-1] - used
    return np.array(orders)


def keep_books(params: Params, timeline: Timeline, orders: np.ndarray) -> dict[str, np.ndarray]:
    """Return each step's costs by kind, and the demand that it met from the shelf."""
    step, price, demand = timeline
    ordered, used = np.cumsum(orders), np.cumsum(demand)
    closing = params.stock + ordered - used
    opening = closing - orders + demand
    delay = min(round((params.lead_time or 0.0) / step), orders.size)
    shelf = params.stock + np.pad(ordered, (delay, 0))[: orders.size] - used + demand
    average = shelf - demand / 2
    return {
        "purchase": price[:-1] * orders,
        "ordering": params.fixed_cost * (orders > 0),
        "holding": params.holding_cost * np.maximum(average, 0) * step,
        "shortage": params.shortage_cost * np.maximum(-average, 0) * step,
        "interest": params.alpha * price[:-1] * (closing + demand / 2) * step,
        "stock_value": price[:-1] * opening - price[1:] * closing,
        "met": np.clip(shelf, 0, demand),
    }
