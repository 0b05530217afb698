"""The formulas of Sato and Sawaki (2010), under the paper's own equation numbers.

``solve(params, "paper")`` gives the model's policy. This module holds the rest.
"""

from spotinv_jax.paper.conditions import Condition, conditions
from spotinv_jax.paper.formulas import (
    constant_price_cost,
    cost,
    fixed_policy_derivatives,
    observed_residuals,
    printed_residuals,
    remark_2_reorder_point,
    solve_at_observed_price,
)

PUBLISHED_POLICY = (-0.17, 0.231)
"""The (s, S) printed in section 6, for `PAPER_EXAMPLE`."""

__all__ = [
    "PUBLISHED_POLICY",
    "Condition",
    "conditions",
    "constant_price_cost",
    "cost",
    "fixed_policy_derivatives",
    "observed_residuals",
    "printed_residuals",
    "remark_2_reorder_point",
    "solve_at_observed_price",
]
