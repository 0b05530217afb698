"""A supplier's terms for a whole order, and how its items share the fixed cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spotinv_jax import Params


class Supplier(NamedTuple):
    """The places of its `items`, the least value of an order, and the fixed cost of any order."""

    items: tuple[int, ...]
    least_value: float = 0.0
    fixed_cost: float = 0.0


def cost_shares(
    items: Sequence[Params], periods: Sequence[float], fixed_cost: float
) -> Float[np.ndarray, " item"]:
    """Share a fixed cost so that the items which are ordered most often get one economic cycle.

    This is the allocation of Atkins and Iyogun (1988). If later orders were planned as free of the
    cost, paying it today would always look like a loss, and no item would join another's order.
    The review `periods` are one length of time, each in its item's own unit.
    """
    own = np.array([p.fixed_cost for p in items])
    carrying = np.array([(p.holding_cost + p.alpha * p.y_bar) * p.demand_rate / 2 for p in items])
    carrying *= np.square(periods)
    # An item's squared cycle is its fixed cost over its carrying. The shortest are raised together.
    order = np.argsort(own / carrying)
    squared_cycle = np.min((fixed_cost + own[order].cumsum()) / carrying[order].cumsum())
    return np.maximum(squared_cycle * carrying - own, 0.0) * (fixed_cost > 0)
