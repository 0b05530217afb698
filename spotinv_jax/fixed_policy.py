"""The cost of following one (s, S) at every price, in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax.domain import COMMON_RULES, check, make_safe
from spotinv_jax.params import Numeric, Params
from spotinv_jax.precision import as_float64, float64_params, in_float64, is_traced
from spotinv_jax.special import exp_excess, split_at_zero
from spotinv_jax.units import natural_item, natural_units


@in_float64
def fixed_policy_cost(params: Params, s: Numeric, S: Numeric) -> Numeric:
    """Return the expected discounted cost of ordering up to `S` at `s`, whatever the price.

    Orders fall at known times, so the cost is a geometric series and does not depend
    on σ. It is infinite when μ ≥ α. Arguments broadcast.

    Raises
    ------
    ValueError
        If a single concrete item is invalid, or its `s` is not below its `S`. In a batch
        or under a transform, that row is NaN instead.
    """
    params, s, S = float64_params(params), as_float64("s", s), as_float64("S", S)
    check(params, COMMON_RULES)
    if not is_traced((s, S)) and np.ndim(s) == np.ndim(S) == 0 and not -np.inf < s < S < np.inf:
        raise ValueError(f"s is {s} and S is {S}, but both must be finite, with s below S.")
    return _fixed_policy_cost(params, s, S)


def _storage_cost(q: Array, start: Array, end: Array) -> Array:
    """Return the holding and shortage cost while stock falls from `start` to `end`."""
    (start_on_hand, start_backlog), (end_on_hand, end_backlog) = map(split_at_zero, (start, end))
    in_stock, short = start_on_hand - end_on_hand, start_backlog - end_backlog
    holding = exp_excess(-in_stock) - end_on_hand * jnp.expm1(-in_stock)
    shortage = end_backlog * jnp.expm1(-short) - exp_excess(-short)
    return q * holding + jnp.exp(-in_stock) * shortage


@jax.jit
def _fixed_policy_cost(params: Params, s: Array, S: Array) -> Array:
    params, valid = make_safe(params, COMMON_RULES)
    valid &= (-np.inf < s) & (s < S) & (np.inf > S)
    item, units = natural_item(params), natural_units(params)
    s, S = jnp.where(valid, s, -1.0) / units.quantity, jnp.where(valid, S, 1.0) / units.quantity
    finite = item.mu < 1
    delta, cycle = jnp.where(finite, 1 - item.mu, 1.0), S - s

    first_order_at = jnp.where(item.stock > s, s, item.stock)
    wait = item.stock - first_order_at
    cycles = (item.K + _storage_cost(item.q, S, s)) / -jnp.expm1(-cycle)
    later_units = cycle * jnp.exp(-delta * cycle) / -jnp.expm1(-delta * cycle)
    cost = (
        _storage_cost(item.q, item.stock, first_order_at)
        + jnp.exp(-wait) * cycles
        + jnp.exp(-delta * wait) * item.y * (S - first_order_at + later_units)
    )
    return jnp.where(valid, jnp.where(finite, cost * units.money, np.inf), np.nan)
