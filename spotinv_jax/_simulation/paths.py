"""Simulating a policy that may order at any time.

A path moves from event to event: a lump of demand, a delivery, or a check of the price.
It works in the user's units, and adds up each cost as it falls due.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax._core.compiling import Effort, compiled
from spotinv_jax.curves import PolicyCurve
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import as_float64
from spotinv_jax.processes import Demand, Price
from spotinv_jax.solution import Solution, Status

# Any policy that can be simulated, as one checked look-up table.


class PolicyTable(NamedTuple):
    """The levels s and S at rising log prices. Nothing is ordered above `log_cap`."""

    log_prices: Numeric
    s: Numeric
    S: Numeric
    log_cap: Numeric

    def at(self, log_price: Array) -> tuple[Array, Array]:
        """Return s and S, linear between the table's prices and flat beyond them."""
        s, S = (jnp.interp(log_price, self.log_prices, levels) for levels in (self.s, self.S))
        return s, S


def _columns(policy: Any) -> tuple[Numeric, ...]:
    """Return prices, s and S; a fixed policy is a curve with one point."""
    if isinstance(policy, Solution | PolicyCurve):
        for status in map(Status, [] if policy.status is None else np.unique(policy.status)):
            if status not in (Status.OK, Status.NO_ORDER):
                raise ValueError(f"The policy has the status {status.name}. {status.message}")
        return getattr(policy, "prices", 1.0), policy.s, policy.S
    if isinstance(policy, tuple | list | np.ndarray | Array) and len(policy) in (2, 3):
        return (1.0, *policy)[-3:]
    raise ValueError("policy must be (s, S), (prices, s, S), a Solution or a PolicyCurve.")


def tabulate(policy: Any) -> PolicyTable:
    """Check `policy`, and sort it by price."""
    prices, s, S = (np.atleast_1d(as_float64("policy", column)) for column in _columns(policy))
    if prices.ndim != 1 or not prices.shape == s.shape == S.shape:
        raise ValueError("The policy needs one s and one S, or one of each for every price.")
    if not np.all((prices > 0) & (prices < np.inf)):
        raise ValueError("The policy's prices must be finite and greater than 0.")
    order = np.argsort(prices)
    prices = prices[order]
    s = s[order]
    S = S[order]

    count = np.sum(~np.isnan(s))
    if count == 0:
        raise ValueError("The policy never orders. Give a curve with prices below the ceiling.")
    log_prices = np.log(prices[:count])
    s = s[:count]
    S = S[:count]
    if not np.all((-np.inf < s) & (s < S) & (np.inf > S)):
        raise ValueError(
            "The policy's s must be finite and below its S, at every price up to the last "
            "at which it orders."
        )
    return PolicyTable(
        log_prices, s, S, log_prices[-1] if count < prices.size else np.float64("inf")
    )


# One simulated path after another: real lumps, a real pipeline, and the exact price.

PARTS = ("ordering", "holding", "shortage", "purchase")
# Far above the last price at which it orders, a path strides this share of the way back.
_STRIDE = 1 / 4
# A tick of the price that is within this share of a time step has come.
_SOON = 1e-6
_SAMPLE_CYCLES = 12
_SAMPLE_STEPS_PER_CYCLE = 200
_QUADRATURE = np.polynomial.legendre.leggauss(4)


class Shape(NamedTuple):
    """What decides the program: `slots` is how many orders can be on their way at once.

    If paths are `paired`, the price moves only at whole time steps, and each move and each lump has
    its own random numbers. They then do not depend on the events that the policy adds.
    """

    pairs: int
    antithetic: bool
    lumpy: bool
    slots: int
    paired: bool = False


class Totals(NamedTuple):
    """Each pair's mean discounted `costs` by part, and its demand, `met` at once or `asked`.

    `orders` counts those of the first path of each pair. `overflowed` says that the pipeline needed
    more slots.
    """

    costs: Array
    met: Array
    asked: Array
    orders: Array
    overflowed: Array


class _PathState(NamedTuple):
    """`stock` counts what is on order too. `tilt` is the log likelihood of the raised drift.

    Paired paths count their `ticks` of the price and their `lumps`, and know when the last came.
    """

    time: Array
    log_price: Array
    stock: Array
    tilt: Array
    ticks: Array
    lumps: Array
    last_lump: Array


class _Pipeline(NamedTuple):
    """The orders on their way, by [slot, ...]. An empty slot is never due."""

    due: Array
    amount: Array

    def place(self, size: Array, due: Array) -> tuple["_Pipeline", Array]:
        """Add the orders of positive size, and say whether any found no slot."""
        empty = self.due == np.inf
        slot = np.arange(len(empty))[:, None, None] == jnp.argmax(empty, axis=0)
        taken = slot & (size > 0)
        placed = _Pipeline(jnp.where(taken, due, self.due), jnp.where(taken, size, self.amount))
        return placed, jnp.any(taken & ~empty)

    def deliver(self, time: Array) -> "_Pipeline":
        """Take out what has arrived by `time`."""
        arrived = self.due <= time
        return _Pipeline(jnp.where(arrived, np.inf, self.due), jnp.where(arrived, 0.0, self.amount))


def _order_size(table: PolicyTable, log_price: Array, stock: Array) -> Array:
    """Return how much the policy orders now, which is usually nothing."""
    s, S = table.at(log_price)
    return jnp.where((stock <= s) & (log_price <= table.log_cap), S - stock, 0.0)


def _patience(params: Params, table: PolicyTable, log_price: Array, time_step: Array) -> Array:
    """Return how long the price can be left unwatched."""
    price = Price.of(params)
    height = _STRIDE * jnp.maximum(log_price - table.log_cap, 0)
    fall_rate = jnp.abs(price.growth(log_price)) + price.variance
    quiet = jnp.minimum((height / (params.sigma + 1e-300)) ** 2, height / (fall_rate + 1e-300))
    return jnp.clip(quiet, time_step, jnp.maximum(time_step, 0.25 / params.alpha))


def _own_draws(key: Array, counts: Array, draw: Callable[[Array], Array]) -> Array:
    """Return random numbers that depend only on the path and on its count."""

    def one(path: Array, count: Array) -> Array:
        return draw(jax.random.fold_in(jax.random.fold_in(key, path), count))

    return jnp.vectorize(one, signature="(),()->(n)")(
        np.arange(counts.size).reshape(counts.shape), counts
    )


def _discounted_area(alpha: Array, level: Array, slope: Array, start: Array, end: Array) -> Array:
    """Integrate (level + slope·t)·exp(-αt) from `start` to `end`."""
    length = end - start
    # The exact form cancels badly over short times, where quadrature is exact instead.
    t = start[..., None] + length[..., None] * (_QUADRATURE[0] + 1) / 2
    short = (level[..., None] + slope * t) * jnp.exp(-alpha * t) @ _QUADRATURE[1] * length / 2
    first, last = ((level + slope * (t + 1 / alpha)) * jnp.exp(-alpha * t) for t in (start, end))
    return jnp.where(alpha * length < 0.1, short, (first - last) / alpha)


def _shelf(params: Params, level: Array, wait: Array, lump: Array | None) -> tuple[Array, ...]:
    """Return discounted stock and backlog over `wait`, then the demand met at once and in all."""
    if lump is not None:
        area = level * -jnp.expm1(-params.alpha * wait) / params.alpha
        return jnp.maximum(area, 0), jnp.maximum(-area, 0), jnp.clip(level, 0, lump), lump
    g = params.demand_rate
    runs_out = jnp.clip(level / g, 0, wait)
    held = _discounted_area(params.alpha, level, -g, jnp.zeros_like(wait), runs_out)
    return held, _discounted_area(params.alpha, -level, g, runs_out, wait), g * runs_out, g * wait


@compiled(static_argnums=(5,), effort=Effort.FULL)
def run_paths(
    params: Params, table: PolicyTable, time_step: Array, horizon: Array, key: Array, shape: Shape
) -> Totals:
    """Follow pairs of paths to the horizon. `params` has all its fields.

    Rare high prices carry much of the cost, and can make its variance infinite. So the
    second path of each pair has its drift raised by σ², and both are weighted by the
    likelihood of the true drift under that even mixture. Weight × price is then bounded.
    A price that reverts needs less of this.
    """
    price = Price.of(params)
    demand = Demand.of(params)
    size = (2, shape.pairs)
    boost = jnp.exp(-price.kappa / params.alpha)
    highest = jnp.max(table.s)
    of_prices, of_lumps = jax.random.split(jax.random.fold_in(key, 1))

    def advance(carry: tuple[_PathState, _Pipeline, Totals, Array]) -> tuple:
        state, pipeline, totals, key = carry
        key, now = jax.random.split(key)
        tick = (state.ticks + 1) * time_step
        running = state.time < horizon
        order = running * _order_size(table, state.log_price, state.stock)
        stock = state.stock + order
        overflowed = totals.overflowed

        # When the next event comes. Steady demand meets the highest s on the dot.
        patience = _patience(params, table, state.log_price, time_step)
        if shape.paired and shape.lumpy:
            draws = _own_draws(of_lumps, state.lumps, lambda key: jax.random.exponential(key, (2,)))
            gap, lump = demand.lump * jnp.moveaxis(draws, -1, 0)
            gap = jnp.maximum(gap - demand.rate * (state.time - state.last_lump), 0)
            planned = jnp.minimum(gap / demand.rate, tick - state.time)
        elif shape.paired:
            s = jnp.where(state.log_price <= table.log_cap, table.at(state.log_price)[0], -np.inf)
            target = jnp.maximum(s, stock - demand.rate * (tick - state.time))
            planned = (stock - target) / demand.rate
        elif shape.lumpy:
            gap, lump = demand.lump * jax.random.exponential(jax.random.fold_in(now, 1), (2, *size))
            planned = jnp.minimum(gap / demand.rate, jnp.where(stock > highest, np.inf, patience))
        else:
            target = jnp.where(stock > highest, highest, stock - demand.rate * patience)
            planned = (stock - target) / demand.rate
        time = jnp.minimum(state.time + planned, horizon)
        on_shelf = stock
        if shape.slots:
            pipeline, full = pipeline.place(order, state.time + params.lead_time)
            time = jnp.minimum(time, pipeline.due.min(axis=0))
            overflowed = overflowed | full
            on_shelf -= pipeline.amount.sum(axis=0)
            pipeline = pipeline.deliver(time)
        as_planned = time == state.time + planned
        wait = jnp.where(as_planned, planned, time - state.time)
        if shape.lumpy:
            lump = jnp.where(wait == gap / demand.rate, lump, 0.0)
            left = stock - lump
        else:
            left = jnp.where(as_planned, target, stock - demand.rate * wait)

        held, owed, met, asked = _shelf(params, on_shelf, wait, lump if shape.lumpy else None)
        log_weight = math.log(2) - jax.nn.softplus(state.tilt)
        discounted = log_weight - params.alpha * state.time
        storage = params.fixed_cost * (order > 0), params.holding_cost * held
        due = jnp.exp(discounted) * jnp.stack([*storage, params.shortage_cost * owed])
        due = jnp.concatenate([due, (jnp.exp(discounted + state.log_price) * order)[None]])
        counts = jnp.exp(log_weight) * (running & (state.time >= params.lead_time))
        totals = Totals(
            totals.costs + running * due,
            totals.met + counts * met,
            totals.asked + counts * asked,
            totals.orders + (order > 0),
            overflowed,
        )

        noise = jax.random.normal(now, (1 if shape.antithetic else 2, shape.pairs))
        ticked = time >= tick - _SOON * time_step
        lumped = shape.lumpy & (left < stock)
        if shape.paired:
            noise = _own_draws(of_prices, state.ticks, lambda key: jax.random.normal(key, (1,)))
            noise = noise[..., 0]
            wait = ticked * time_step
        variance = price.log_variance(wait)
        move = np.array([[0.0], [1.0]]) * boost * variance
        move += jnp.sqrt(variance) * noise * np.array([[1.0], [-1.0]])
        tilt = state.tilt + boost * (move - boost * variance / 2)
        counted = (
            state.ticks + ticked,
            state.lumps + lumped,
            jnp.where(lumped, time, state.last_lump),
        )
        state = _PathState(time, price.log_mean(state.log_price, wait) + move, left, tilt, *counted)
        return state, pipeline, totals, key

    zero = jnp.zeros(size)
    count = jnp.zeros(size, int)
    slots = (shape.slots, *size)
    first = (
        _PathState(zero, zero + jnp.log(price.y), zero + params.stock, zero, count, count, zero),
        _Pipeline(jnp.full(slots, np.inf), jnp.zeros(slots)),
        Totals(jnp.zeros((len(PARTS), *size)), zero, zero, count, jnp.asarray(False)),
        key,
    )

    def unfinished(carry: tuple[_PathState, _Pipeline, Totals, Array]) -> Array:
        return jnp.any(carry[0].time < horizon) & ~carry[2].overflowed

    *sums, orders, overflowed = lax.while_loop(unfinished, advance, first)[2]
    costs, met, asked = (x.mean(axis=-2) for x in sums)
    return Totals(costs, met, asked, orders[0], overflowed)


@compiled(static_argnums=(3,))
def follow_one_path(
    params: Params, table: PolicyTable, key: Array, lumpy: bool
) -> tuple[Array, Array, Array]:
    """Return the time, the price and the stock along one path, in equal steps."""
    price = Price.of(params)
    demand = Demand.of(params)
    s, S = table.at(jnp.log(price.y))
    step = (S - s + demand.lump) / demand.rate / _SAMPLE_STEPS_PER_CYCLE
    noise = jax.random.normal(key, (_SAMPLE_CYCLES * _SAMPLE_STEPS_PER_CYCLE,))
    used = jnp.full_like(noise, demand.rate * step)
    if lumpy:
        count_key, size_key = jax.random.split(jax.random.fold_in(key, 1))
        lumps = jax.random.poisson(count_key, used / demand.lump)
        used = (lumps > 0) * demand.lump * jax.random.gamma(size_key, jnp.maximum(lumps, 1))

    def advance(state: tuple[Array, Array], draws: tuple[Array, Array]) -> tuple[tuple, tuple]:
        log_price, stock = state
        noise, used = draws
        moved = price.log_mean(log_price, step) + jnp.sqrt(price.log_variance(step)) * noise
        return (moved, stock + _order_size(table, log_price, stock) - used), state

    _, (log_price, stock) = lax.scan(advance, (jnp.log(price.y), params.stock), (noise, used))
    return step * np.arange(noise.size), jnp.exp(log_price), stock
