"""Following a policy through given prices and demand, and keeping its books.

Stock is valued at each day's price, and pays interest on that value. So the cost of any
stretch is the cash paid, plus interest, less the rise in the stock's value. Discounted,
that is the cost that the solver minimises.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from spotinv_jax import Params
from spotinv_jax.extend import Breaks, Demand, Terms, highest_level, trucks
from spotinv_jax.fields import TERMS

_WAVES = 64
_SLOW = 10.0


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


class Arrangements(NamedTuple):
    """What the books need to know of the supply, besides the item.

    `reviews` are the steps on which a contract may be drawn on, and `lead` is the lead time of an
    order placed in each step, if that varies.
    """

    breaks: tuple[np.ndarray, np.ndarray] | None = None
    open_orders: tuple[np.ndarray, np.ndarray] | None = None
    reviews: np.ndarray | None = None
    period: float = 0.0
    lead: np.ndarray | None = None


PLAIN = Arrangements()


def draw_lead_times(params: Params, step: float, count: int, seed: int) -> np.ndarray | None:
    """Return lead times with the item's gamma law, which drift too slowly for orders to cross.

    They follow a normal process with a smooth path, which moves by about one deviation in the time
    of `_SLOW` deviations.
    """
    if not params.lead_time_sd:
        return None
    mean = params.lead_time
    deviation = params.lead_time_sd
    random = np.random.default_rng(seed).spawn(3)[2]
    speeds = random.normal(size=_WAVES)
    phases = random.uniform(0, 2 * np.pi, _WAVES)
    angles = np.outer(step * np.arange(count) / (_SLOW * deviation), speeds) + phases
    normal = np.cos(angles).sum(axis=1) * np.sqrt(2 / _WAVES)
    return special.gammaincinv((mean / deviation) ** 2, special.ndtr(normal)) * deviation**2 / mean


def follow_rule(
    params: Params, s: np.ndarray, S: np.ndarray, timeline: Timeline, delivery: Arrangements
) -> tuple[np.ndarray, np.ndarray]:
    """Return what a rule takes on the contract in each step, and what it orders.

    It takes what is paid for anyway. If the contract is the cheaper, it takes up to S.
    """
    limits = delivery.period * np.array([params.contract_min or 0.0, params.contract_max or 0.0])
    takes, orders = np.zeros((2, timeline.demand.size))
    assert delivery.reviews is not None
    stock = params.stock
    full = _highest(params)
    for first, end in itertools.pairwise(np.unique([0, *delivery.reviews, takes.size])):
        if params.contract_price is not None and first in delivery.reviews:
            wanted = S[first] - stock if params.contract_price < timeline.price[first] else 0.0
            takes[first] = max(min(np.clip(wanted, *limits), full - stock), 0.0)
        steps = slice(first, end)
        stock = stock + takes[first]
        used = timeline.demand[steps]
        orders[steps] = place_orders(params.replace(stock=stock), s[steps], S[steps], used)
        stock += orders[steps].sum() - used.sum()
    return takes, orders


def _highest(params: Params) -> float:
    keeps = params.demand_rate * ((params.lead_time or 0.0) + (params.shelf_life or np.inf))
    return min(highest_level(params), keeps)


def place_orders(params: Params, s: np.ndarray, S: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """Return what is ordered at the start of each step, within any terms. A NaN s waits."""
    stock = params.stock
    orders = []
    given = params.given()
    terms = Terms.of(
        params.replace(**{n: np.float64(given.get(n, x.neutral)) for n, x in TERMS.items()})
    )
    has_terms = bool(TERMS.keys() & given.keys())
    full = _highest(params)
    S = S if params.shelf_life is None else np.minimum(S, full)
    for low, high, used in zip(s.tolist(), S.tolist(), demand.tolist(), strict=True):
        order = max(high - stock, 0.0) if stock <= low else 0.0
        orders.append(float(terms.nearest(order, full - stock)) if order and has_terms else order)
        stock += orders[-1] - used
    return np.array(orders)


def _arrived(params: Params, step: float, bought: np.ndarray, delivery: Arrangements) -> np.ndarray:
    """Return how much of what is bought has come by each step, less what open orders still owe."""
    steps = np.arange(bought.size)
    lead = params.lead_time or 0.0 if delivery.lead is None else delivery.lead
    arrival = np.maximum.accumulate(steps + np.round(lead / step).astype(int))
    come = np.cumsum(np.bincount(np.minimum(arrival, steps.size), bought, steps.size + 1))[:-1]
    due, quantities = delivery.open_orders or np.zeros((2, 0))
    return come - (np.round(due / step) > steps[:, None]) @ quantities


def keep_books(
    params: Params,
    timeline: Timeline,
    orders: np.ndarray,
    takes: np.ndarray | None = None,
    delivery: Arrangements = PLAIN,
) -> dict[str, np.ndarray]:
    """Return each step's costs by kind, and the demand that it met from the shelf."""
    step, price, demand = timeline
    bought = orders if takes is None else orders + takes
    used = np.cumsum(demand)
    closing = params.stock + np.cumsum(bought) - used
    opening = closing - bought + demand
    shelf = params.stock + _arrived(params, step, bought, delivery) - used + demand
    average = shelf - demand / 2
    met = np.clip(shelf, 0, demand)

    discount = Breaks(*delivery.breaks).discount(orders) if delivery.breaks else 0.0
    purchase = price[:-1] * orders * (1 - discount)
    ordering = params.fixed_cost * (orders > 0)
    if params.truck_size is not None:
        ordering = ordering + params.truck_cost * trucks(orders, params.truck_size)
    if takes is not None and params.contract_price is not None:
        owed = np.maximum(takes[delivery.reviews], (params.contract_min or 0.0) * delivery.period)
        purchase[delivery.reviews] += params.contract_price * owed
    waiting = params.shortage_cost * np.maximum(-average, 0) * step
    return {
        "purchase": purchase,
        "ordering": ordering,
        "holding": params.holding_cost * np.maximum(average, 0) * step,
        "shortage": waiting + (params.stockout_cost or 0.0) * (demand - met),
        "interest": params.alpha * price[:-1] * (closing + demand / 2) * step,
        "stock_value": price[:-1] * opening - price[1:] * closing,
        "met": met,
    }
