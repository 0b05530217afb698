"""The inputs of every model."""

import dataclasses
from typing import Any, TypeAlias

import jax

Numeric: TypeAlias = Any
"""A Python number, a NumPy or JAX array, or a JAX tracer."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Params:
    """One item and its market: a frozen pytree whose fields may be arrays.

    Any units will do, as long as one unit of time, one of quantity and one of money
    are used throughout. Values are checked when they are used, since what is allowed
    depends on the model.

    Attributes
    ----------
    mu
        Drift of the price, per unit of time (μ).
    sigma
        Volatility of the price, per square root of time (σ).
    y_bar
        Today's price of one unit (ȳ).
    alpha
        Continuous discount rate, per unit of time (α).
    demand_rate
        Units used per unit of time (g).
    holding_cost
        Cost of storing one unit for one unit of time, without interest (q).
    shortage_cost
        Cost of owing one unit for one unit of time (p).
    fixed_cost
        Cost of placing one order (K).
    stock
        Units on hand now, negative for a backlog. Cost is valued at this level (S̄).
    """

    mu: Numeric
    sigma: Numeric
    y_bar: Numeric
    alpha: Numeric
    demand_rate: Numeric
    holding_cost: Numeric
    shortage_cost: Numeric
    fixed_cost: Numeric
    stock: Numeric = 0.0

    def replace(self, **changes: Numeric) -> "Params":
        """Return a copy with the given fields changed."""
        return dataclasses.replace(self, **changes)


FIELDS: tuple[str, ...] = tuple(field.name for field in dataclasses.fields(Params))

PAPER_EXAMPLE = Params(
    mu=0.015,
    sigma=0.12,
    y_bar=3.0,
    alpha=0.02,
    demand_rate=0.2,
    holding_cost=0.04,
    shortage_cost=0.2,
    fixed_cost=0.14,
    stock=0.586,
)
"""The numerical example in section 6 of Sato and Sawaki (2010)."""
