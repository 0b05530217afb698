"""Random items for the benchmarks, over the ranges that docs/accuracy.md states."""

from functools import partial

import numpy as np

from spotinv_jax import PAPER_EXAMPLE, Calendar, Params, price_ceiling
from spotinv_jax.fields import NO_LIMIT, TERMS


def _log_uniform(rng: np.random.Generator, count: int, low: float, high: float) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def random_items(count: int, seed: int = 0) -> Params:
    """Draw `count` valid items whose price is below 0.95 of their ceiling."""
    rng = np.random.default_rng(seed)
    log_uniform = partial(_log_uniform, rng, count)

    alpha = rng.uniform(0.02, 0.2, count)
    mu = alpha * rng.uniform(-2, 1, count)
    price, demand = log_uniform(0.1, 1e4), log_uniform(1, 1e5)
    items = Params(
        mu=mu,
        sigma=rng.uniform(0.02, 0.6, count),
        y_bar=price,
        alpha=alpha,
        demand_rate=demand,
        holding_cost=price * log_uniform(0.005, 0.3),
        shortage_cost=1.0,
        fixed_cost=1.0,
    )
    # The ceiling is proportional to the shortage cost, and a cycle lasts about as long
    # as that of the economic order quantity.
    shortage = price / (rng.uniform(0.02, 0.95, count) * price_ceiling(items))
    holding, backlog = items.holding_cost + (alpha - mu) * price, shortage - (alpha - mu) * price
    cycle = log_uniform(0.05, 2)
    fixed = demand * cycle**2 / 2 / (1 / holding + 1 / backlog)
    stock = demand * cycle * rng.uniform(-1, 2, count)
    return items.replace(shortage_cost=shortage, fixed_cost=fixed, stock=stock)


def random_general_items(count: int, seed: int = 0) -> Params:
    """Draw `count` items such as buyers have. Each optional part is in about two of three."""
    rng = np.random.default_rng(seed)
    log_uniform = partial(_log_uniform, rng, count)

    def often(values: np.ndarray, otherwise: float) -> np.ndarray:
        return np.where(rng.random(count) < 2 / 3, values, otherwise)

    alpha, sigma = rng.uniform(0.04, 0.15, count), rng.uniform(0.1, 0.6, count)
    price, demand, cycle = log_uniform(1, 1e4), log_uniform(10, 1e5), log_uniform(0.02, 0.5)
    kappa = often(np.log(2) / log_uniform(1 / 12, 10), 0.0)
    capacity = often(demand * log_uniform(1 / 52, 1), NO_LIMIT)
    lead_time = often(log_uniform(1 / 52, 1 / 3), 0.0)
    holding = price * log_uniform(0.01, 0.3)
    highest_drift = np.where(capacity < NO_LIMIT, 2.0, 0.9)
    return Params(
        mu=np.where(kappa > 0, 0.0, alpha * rng.uniform(-1, highest_drift)),
        sigma=sigma,
        y_bar=price * np.exp(rng.normal(size=count) * sigma / np.sqrt(2 * kappa + 1)),
        alpha=alpha,
        demand_rate=demand,
        holding_cost=holding,
        shortage_cost=price * log_uniform(1, 30),
        fixed_cost=demand * cycle**2 / 2 * (holding + alpha * price),
        stock=demand * (lead_time + cycle * rng.uniform(-0.5, 1.5, count)),
        lead_time=lead_time,
        demand_sd=often(demand * log_uniform(0.01, 1), 0.0),
        capacity=capacity,
        reversion_rate=kappa,
        long_run_price=price,
    )


def wild_general_items(count: int, seed: int = 0) -> Params:
    """Draw general items with a store, in markets such as a short or spiky history gives."""
    items, rng = random_general_items(count, seed), np.random.default_rng([seed, 1])
    log_uniform = partial(_log_uniform, rng, count)

    reverts = rng.random(count) < 1 / 3
    return items.replace(
        mu=np.where(reverts, 0.0, rng.uniform(-0.4, 1.2, count)),
        sigma=log_uniform(0.05, 1.8),
        alpha=log_uniform(0.02, 0.2),
        shortage_cost=items.y_bar * log_uniform(0.5, 500),
        capacity=items.demand_rate * log_uniform(1 / 52, 1),
        reversion_rate=np.where(reverts, log_uniform(0.02, 15), 0.0),
    )


def random_dated_items(count: int, seed: int = 0) -> list[tuple[Params, Calendar]]:
    """Draw items on calendars, from slow movers to daily deliveries. Some have each term."""
    return [_dated_item(np.random.default_rng([seed, i])) for i in range(count)]


def awkward_dated_items(count: int, seed: int = 0) -> list[tuple[str, Params, Calendar]]:
    """Draw items on calendars, of which half are of four kinds whose gradients are hard to get."""
    return [_awkward_item(np.random.default_rng([seed, i, 1]), i % 8) for i in range(count)]


def supplied_items(count: int, seed: int = 0) -> list[tuple[Params, Calendar]]:
    """Draw items on calendars, each with some of a contract, breaks, trucks and late supply."""
    return [_supplied_item(np.random.default_rng([seed, i, 2])) for i in range(count)]


def _supplied_item(rng: np.random.Generator) -> tuple[Params, Calendar]:
    p, calendar = _dated_item(rng)
    carrying, used = p.holding_cost + p.alpha * p.y_bar, p.demand_rate * calendar.period
    order = min(max((2 * p.fixed_cost * p.demand_rate / carrying) ** 0.5, used), p.capacity)
    cycle, most = order / p.demand_rate, p.demand_rate * rng.uniform(0.2, 1.3)
    options = [
        {"lead_time_sd": p.lead_time * rng.uniform(0.05, 0.6)},
        {"stockout_cost": p.y_bar * rng.uniform(0.02, 1)},
        {"shelf_life": cycle * rng.uniform(1, 4)},
        {
            "truck_size": order * rng.uniform(0.1, 1.5),
            "truck_cost": p.fixed_cost * rng.uniform(0.2, 3),
        },
        {
            "contract_price": p.y_bar * rng.uniform(0.95, 1.1),
            "contract_min": most * rng.choice([0, 0.5, 1]) * 0.75,
            "contract_max": most * rng.choice([0.75, 1]),
        },
    ]
    for option in (x for i, x in enumerate(options) if rng.random() < 0.45 or i == 0):
        p = p.replace(**option)
    if rng.random() < 0.5:
        sizes = order * np.cumsum(rng.uniform(0.4, 1.5, rng.integers(1, 4)))
        off = np.cumsum(rng.uniform(0.1, 1, sizes.size)) * carrying * cycle / p.y_bar
        calendar = calendar.replace(breaks=(sizes, np.minimum(off, 0.3)))
    if rng.random() < 0.35:
        due = (p.lead_time + cycle) * rng.uniform(0.1, 1.5, 2), order * rng.uniform(0.2, 1, 2)
        p, calendar = p.replace(stock=p.stock + due[1].sum() / 2), calendar.replace(open_orders=due)
    return p, calendar


def _awkward_item(rng: np.random.Generator, kind: int) -> tuple[str, Params, Calendar]:
    item, calendar = _dated_item(rng)
    monthly, no_terms = calendar.replace(period=1 / 12, steps=12), dict.fromkeys(TERMS)
    if kind == 0:
        changes = {"shortage_cost": item.y_bar * rng.uniform(100, 500), "demand_sd": 0.0}
        item = item.replace(**changes, **no_terms, capacity=item.capacity + item.demand_rate / 4)
        return (
            "steady, shortage all but forbidden",
            item,
            monthly if rng.random() < 0.5 else calendar,
        )
    if kind == 1:
        changes = {"sigma": rng.uniform(0.3, 0.6), "reversion_rate": rng.uniform(1, 4)}
        return (
            "no store, reverting",
            item.replace(**changes, **no_terms, capacity=None),
            Calendar(1 / 52, 52),
        )
    if kind == 2:
        seasons = np.arange(24) / 12, 1.5 * (rng.random(24) < 2 / 3)
        return (
            "months of no demand",
            item,
            calendar.replace(period=1 / 52, steps=52, demand=seasons),
        )
    if kind == 3:
        most = item.demand_rate * calendar.period * rng.uniform(0.7, 1.5)
        changes = no_terms | {
            "max_order": most,
            "demand_sd": item.demand_sd if rng.random() < 0.5 else None,
        }
        return "max_order binds", item.replace(**changes), calendar
    return "others", item, calendar


def _dated_item(rng: np.random.Generator) -> tuple[Params, Calendar]:
    def log_uniform(low: float, high: float) -> float:
        return float(_log_uniform(rng, 1, low, high)[0])

    def maybe(chance: float, value: object) -> object:
        return value if rng.random() < chance else None

    period, sigma = (
        rng.choice([1 / 365, 1 / 52, 1 / 52, 1 / 26]),
        maybe(2 / 3, rng.uniform(0.1, 0.6)) or 0.0,
    )
    steps = 365 if period < 0.01 and not sigma else 52
    price, demand, alpha = log_uniform(1, 1e4), log_uniform(10, 1e5), rng.uniform(0.04, 0.15)
    store, lead_time = (
        demand * log_uniform(1 / 52, 1),
        maybe(0.8, log_uniform(1 / 365, 1 / 4)) or 0.0,
    )
    cycle, holding = log_uniform(period / 2, 0.5), price * log_uniform(0.01, 0.3)
    order = min(demand * max(cycle, period), store)
    lot, least = (
        maybe(0.5, order * log_uniform(0.02, 0.5)),
        maybe(0.3, order * rng.uniform(0.1, 0.5)),
    )
    months, phase = np.arange(1, 25) / 12, rng.uniform(0, 2 * np.pi, 2)
    waves = np.sin(2 * np.pi * months[:, None] + phase) - np.sin(phase) * [1, 0]
    curve = price * np.exp(rng.uniform(-0.15, 0.15) * months + rng.uniform(0, 0.15) * waves[:, 0])
    seasons = months - 1 / 12, 1 + rng.uniform(0, 0.9) * waves[:, 1]
    item = Params(
        mu=0.0,
        sigma=sigma,
        y_bar=price,
        alpha=alpha,
        demand_rate=demand,
        holding_cost=holding,
        shortage_cost=price * log_uniform(1, 100),
        fixed_cost=demand * cycle**2 / 2 * (holding + alpha * price),
        stock=demand * lead_time + order * rng.uniform(-0.5, 1),
        lead_time=lead_time,
        demand_sd=maybe(0.85, demand * (2 / log_uniform(5, 2e4)) ** 0.5),  # by lumps a year
        capacity=store,
        reversion_rate=maybe(0.5, log_uniform(0.1, 4)) or 0.0,
        long_run_price=price,
        pack_size=lot,
        min_order=least,
        max_order=maybe(0.3, max(order, demand * period) * log_uniform(1, 4)),
    )
    return item, Calendar(period, steps, maybe(0.6, (months, curve)), maybe(0.5, seasons))


def near_the_example(count: int) -> Params:
    """Draw items around the paper's example, all of which its model can solve."""
    rng = np.random.default_rng(0)
    return PAPER_EXAMPLE.replace(
        mu=rng.uniform(0.005, 0.018, count),
        sigma=rng.uniform(0.05, 0.2, count),
        y_bar=rng.uniform(2, 4, count),
        alpha=rng.uniform(0.018, 0.03, count),
    )
