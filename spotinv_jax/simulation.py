"""Monte Carlo of the paper's problem (2.5), as a check on the solver and on any policy.

It shares no numerics with the models: it works in the user's units, draws the price
exactly, and adds up each cost as it falls due.
"""

import dataclasses
import math
import numbers
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spotinv_jax.domain import COMMON_RULES, check
from spotinv_jax.params import Numeric, Params
from spotinv_jax.policy_table import PolicyTable, tabulate
from spotinv_jax.precision import float64_params, in_float64, is_traced

# By default, paths run until the slowest discount factor has fallen to this.
_NEGLECTED_TAIL = 1e-5
_STEPS_PER_CYCLE = 25
# Far above the last price at which it orders, a path strides this share of the way back.
_STRIDE = 1 / 4
_SAMPLE_CYCLES = 12
_SAMPLE_STEPS_PER_CYCLE = 200
_PARTS = ("ordering", "holding", "shortage", "purchase")
_QUADRATURE = np.polynomial.legendre.leggauss(4)


class SamplePath(NamedTuple):
    """The price and the stock over the first few order cycles of one path."""

    time: Numeric
    price: Numeric
    stock: Numeric


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Simulation:
    """The simulated cost of a policy.

    Attributes
    ----------
    cost, standard_error
        The mean discounted cost, and its sampling error.
    breakdown
        The ``"ordering"``, ``"holding"``, ``"shortage"`` and ``"purchase"`` parts of `cost`.
    path
        A `SamplePath` if one was asked for, and otherwise None.
    """

    cost: Numeric
    standard_error: Numeric
    breakdown: dict[str, Numeric]
    path: SamplePath | None


class _State(NamedTuple):
    time: Array
    log_price: Array
    stock: Array


@in_float64
def simulate(
    params: Params,
    policy: Any,
    *,
    key: Array | int = 0,
    paths: int = 4096,
    time_step: float | None = None,
    horizon: float | None = None,
    antithetic: bool = False,
    sample_path: bool = False,
) -> Simulation:
    """Estimate the expected discounted cost of `policy` by simulation.

    A fixed policy is simulated from order to order, with no time-step bias. A curve is
    checked every `time_step` while an order is possible, so orders come slightly late.

    Parameters
    ----------
    params
        One item.
    policy
        A fixed ``(s, S)`` or `Solution`; or a `PolicyCurve` or ``(prices, s, S)``. A curve
        is linear in log price between its points and flat beyond them, except that
        nothing is ordered above the last number if NaN follows it.
    key
        A JAX random key, or a seed.
    paths
        How many paths to draw. They come in pairs, so an odd number is rounded up.
    time_step
        By default 1/25 of the shortest order cycle.
    horizon
        When to stop. By default, when about 1e-5 of the cost is left.
    antithetic
        Whether the two paths of a pair take opposite noise. That shrinks the error for a
        curve, and for a fixed policy removes it, leaving only the horizon's.
    sample_path
        Whether to return a `SamplePath` too.
    """
    params = float64_params(params)
    if is_traced((params, policy)) or any(map(np.ndim, jax.tree.leaves(params))):
        raise ValueError("simulate takes one item and one policy, as concrete numbers.")
    check(params, COMMON_RULES)
    if not isinstance(paths, numbers.Integral) or paths < 4:
        raise ValueError(f"paths is {paths!r}, but must be a whole number, 4 or more.")
    for name, value in (("time_step", time_step), ("horizon", horizon)):
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} is {value}, but must be finite and greater than 0.")

    table = tabulate(policy)
    cycle = np.min(table.S - table.s) / params.demand_rate
    time_step = np.float64(time_step or cycle / _STEPS_PER_CYCLE)
    horizon = np.float64(horizon or _default_horizon(params, table))
    cost_key, path_key = jax.random.split(jax.random.key(key) if _is_seed(key) else key)

    pairs = (int(paths) + 1) // 2
    parts = _pair_costs(params, table, time_step, horizon, cost_key, pairs, bool(antithetic))
    totals = parts.sum(axis=0)
    return Simulation(
        cost=totals.mean(),
        standard_error=totals.std(ddof=1) / math.sqrt(totals.size),
        breakdown=dict(zip(_PARTS, parts.mean(axis=1), strict=True)),
        path=_sample_path(params, table, path_key) if sample_path else None,
    )


def _is_seed(key: Any) -> bool:
    return isinstance(key, numbers.Integral)


def _default_horizon(params: Params, table: PolicyTable) -> float:
    """Purchases fade at the rate α - μ, unless the policy caps the price it pays."""
    capped = table.log_cap < np.inf
    rate = params.alpha if capped else min(params.alpha, params.alpha - params.mu)
    if rate <= 0:
        raise ValueError(
            "With mu at or above alpha, a policy that buys at any price has an infinite "
            "cost. Give a horizon, or a curve that reaches past the price ceiling."
        )
    return -math.log(_NEGLECTED_TAIL) / rate


def _order_size(table: PolicyTable, state: _State) -> Array:
    """Return how much the policy orders now, which is usually nothing."""
    s, S = table.at(state.log_price)
    return jnp.where((state.stock <= s) & (state.log_price <= table.log_cap), S - state.stock, 0.0)


def _move_price(params: Params, state: _State, time: Array, noise: Array) -> Array:
    drift = params.mu - params.sigma**2 / 2
    return state.log_price + drift * time + params.sigma * jnp.sqrt(time) * noise


def _next_check(params: Params, table: PolicyTable, state: _State, time_step: Array) -> Array:
    """Return the stock at which an order is next worth checking for."""
    height = _STRIDE * jnp.maximum(state.log_price - table.log_cap, 0)
    fall_rate = jnp.abs(params.mu) + params.sigma**2
    quiet = jnp.minimum((height / (params.sigma + 1e-300)) ** 2, height / (fall_rate + 1e-300))
    wait = jnp.clip(quiet, time_step, jnp.maximum(time_step, 0.25 / params.alpha))
    highest = jnp.max(table.s)
    return jnp.where(state.stock > highest, highest, state.stock - params.demand_rate * wait)


def _discounted_area(params: Params, level: Array, slope: Array, start: Array, end: Array) -> Array:
    """Integrate (level + slope·t)·exp(-αt) from `start` to `end`."""
    alpha, length = params.alpha, end - start
    # The exact form cancels badly over short times, where quadrature is exact instead.
    t = start[..., None] + length[..., None] * (_QUADRATURE[0] + 1) / 2
    short = (level[..., None] + slope * t) * jnp.exp(-alpha * t) @ _QUADRATURE[1] * length / 2
    first, last = ((level + slope * (t + 1 / alpha)) * jnp.exp(-alpha * t) for t in (start, end))
    return jnp.where(alpha * length < 0.1, short, (first - last) / alpha)


@partial(jax.jit, static_argnames=("pairs", "antithetic"))
def _pair_costs(
    params: Params,
    table: PolicyTable,
    time_step: Array,
    horizon: Array,
    key: Array,
    pairs: int,
    antithetic: bool,
) -> Array:
    """Return the four discounted costs, averaged over each pair of paths.

    Rare high prices carry much of the cost, and can make its variance infinite. So the
    second path of each pair has its drift raised by σ², and both are weighted by the
    likelihood of the true drift under that even mixture. Weight × price is then
    bounded.
    """
    demand, log_start = params.demand_rate, jnp.log(params.y_bar)
    raised = params.replace(mu=params.mu + np.array([[0.0], [1.0]]) * params.sigma**2)

    def advance(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        state, costs, key = carry
        key, now = jax.random.split(key)
        size = _order_size(table, state)
        state = state._replace(stock=state.stock + size)
        stock = _next_check(params, table, state, time_step)
        wait = jnp.clip(horizon - state.time, 0, (state.stock - stock) / demand)
        runs_out = jnp.clip(state.stock / demand, 0, wait)

        log_ratio = state.log_price - log_start - params.mu * state.time
        log_weight = math.log(2) - jax.nn.softplus(log_ratio) - params.alpha * state.time
        weight = jnp.exp(log_weight)
        due = [
            weight * params.fixed_cost * (size > 0),
            weight
            * params.holding_cost
            * _discounted_area(params, state.stock, -demand, jnp.zeros_like(wait), runs_out),
            weight
            * params.shortage_cost
            * _discounted_area(params, -state.stock, demand, runs_out, wait),
            jnp.exp(log_weight + state.log_price) * size,
        ]
        costs += jnp.where(state.time < horizon, jnp.stack(due), 0.0)
        noise = jax.random.normal(now, (1 if antithetic else 2, pairs)) * np.array([[1.0], [-1.0]])
        time = jnp.where(wait < horizon - state.time, state.time + wait, horizon)
        return _State(time, _move_price(raised, state, wait, noise), stock), costs, key

    start = _State(*(jnp.full((2, pairs), x) for x in (0.0, log_start, params.stock)))
    first = start, jnp.zeros((len(_PARTS), 2, pairs)), key
    _, costs, _ = lax.while_loop(lambda carry: jnp.any(carry[0].time < horizon), advance, first)
    return costs.mean(axis=1)


@jax.jit
def _sample_path(params: Params, table: PolicyTable, key: Array) -> SamplePath:
    """Follow one path at the true drift, in equal steps."""
    start = _State(jnp.zeros(()), jnp.log(params.y_bar), params.stock)
    s, S = table.at(start.log_price)
    step = (S - s) / params.demand_rate / _SAMPLE_STEPS_PER_CYCLE

    def advance(state: _State, noise: Array) -> tuple[_State, _State]:
        stock = state.stock + _order_size(table, state) - params.demand_rate * step
        return _State(state.time + step, _move_price(params, state, step, noise), stock), state

    noise = jax.random.normal(key, (_SAMPLE_CYCLES * _SAMPLE_STEPS_PER_CYCLE,))
    _, states = lax.scan(advance, start, noise)
    return SamplePath(states.time, jnp.exp(states.log_price), states.stock)
