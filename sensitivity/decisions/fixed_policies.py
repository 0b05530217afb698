"""Fixed rules that buyers use, and what they cost above the best policy."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from sensitivity.decisions.rows import priced_item
from sensitivity.derivatives import Gradients
from spotinv_jax import Params, fill_rate, fixed_policy_cost
from spotinv_jax.extend import Numeric, waiting_value

Levels = tuple[float, float]


def textbook_rule(params: Params) -> tuple[Numeric, Numeric]:
    """Return (s, S) from the economic order quantity plus a safety stock, within the store.

    The safety stock is that of a normal demand, at the service p / (p + h).
    """
    p = params.filled()
    holding = p.holding_cost + p.alpha * p.y_bar
    quantity = np.sqrt(2 * p.fixed_cost * p.demand_rate / holding)
    z = np.maximum(scipy.special.ndtri(p.shortage_cost / (p.shortage_cost + holding)), 0)
    safety = z * p.demand_sd * np.sqrt(p.lead_time)
    # In a small store, the safety stock and the order shrink alike, though an order not to nothing.
    share = np.minimum(p.capacity / (safety + quantity), 1)
    S = p.demand_rate * p.lead_time + share * (safety + quantity)
    return S - np.maximum(share, 0.1) * quantity, S


@dataclasses.dataclass(frozen=True)
class RuleCosts:
    """What each fixed rule costs above the optimum, spread evenly over time.

    Attributes
    ----------
    excess, error
        Per unit of time: α times the difference in discounted cost, and its grid error.
    waiting
        The part of each excess that comes from buying above the price ceiling.
    spend
        The optimum's own cost, spread in the same way.
    """

    rules: dict[str, Levels]
    excess: dict[str, float]
    fill_rate: dict[str, float]
    error: float
    waiting: float
    spend: float

    def as_json(self) -> dict[str, Any]:
        """Return the comparison as data."""
        return {
            name: {"s": s, "S": S, "excess": self.excess[name], "fill_rate": self.fill_rate[name]}
            for name, (s, S) in self.rules.items()
        } | {"error": self.error, "waiting": self.waiting}


def compare_rules(best: Gradients, rules: Mapping[str, Levels], resolution: int) -> RuleCosts:
    """Cost `rules` and the textbook's on the same prices as the optimum, and take differences."""
    params = priced_item(best.params, best.model, resolution)
    cost = float(best.solution.cost)
    s, S = textbook_rule(params)
    rules = {**rules, "textbook": (float(s), float(S))}
    return RuleCosts(
        rules=rules,
        excess={
            name: params.alpha
            * (float(fixed_policy_cost(params, *rule, resolution=resolution)) - cost)
            for name, rule in rules.items()
        },
        fill_rate={name: float(fill_rate(params, *rule)) for name, rule in rules.items()},
        error=params.alpha * best.error["cost"]["value"],
        waiting=params.alpha * float(waiting_value(params)),
        spend=params.alpha * cost,
    )
