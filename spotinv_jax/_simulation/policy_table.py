"""Any policy that can be simulated, as one checked look-up table."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spotinv_jax.curves import PolicyCurve
from spotinv_jax.params import Numeric
from spotinv_jax.precision import as_float64
from spotinv_jax.solution import Solution, Status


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
    prices, s, S = prices[order], s[order], S[order]

    count = np.sum(~np.isnan(s))
    if count == 0:
        raise ValueError("The policy never orders. Give a curve with prices below the ceiling.")
    log_prices, s, S = np.log(prices[:count]), s[:count], S[:count]
    if not np.all((-np.inf < s) & (s < S) & (np.inf > S)):
        raise ValueError(
            "The policy's s must be finite and below its S, at every price up to the last "
            "at which it orders."
        )
    return PolicyTable(
        log_prices, s, S, log_prices[-1] if count < prices.size else np.float64("inf")
    )
