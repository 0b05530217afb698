"""(s, S) ordering policies for a commodity that is bought at a random spot price.

Names are imported on first use, so that `spotinv_jax.fields` can be read without JAX.
"""

from typing import TYPE_CHECKING

from spotinv_jax._core.lazy import exports

if TYPE_CHECKING:
    from spotinv_jax import paper
    from spotinv_jax.curves import PolicyCurve, cost_curve, policy_curve, price_ceiling
    from spotinv_jax.fields import field
    from spotinv_jax.fixed_policy import fill_rate, fixed_policy_cost
    from spotinv_jax.models.custom.model import custom_model
    from spotinv_jax.models.dated.calendar import Calendar
    from spotinv_jax.models.dated.own import custom_plan
    from spotinv_jax.params import PAPER_EXAMPLE, Params
    from spotinv_jax.planning import Plan, plan
    from spotinv_jax.simulation import Simulation, simulate
    from spotinv_jax.solution import Solution, Status
    from spotinv_jax.solver import solve
    from spotinv_jax.trigger import trigger_price
    from spotinv_jax.valuation import policy_cost

__version__ = "0.1.0"

__all__ = [
    "PAPER_EXAMPLE",
    "Calendar",
    "Params",
    "Plan",
    "PolicyCurve",
    "Simulation",
    "Solution",
    "Status",
    "cost_curve",
    "custom_model",
    "custom_plan",
    "field",
    "fill_rate",
    "fixed_policy_cost",
    "paper",
    "plan",
    "policy_cost",
    "policy_curve",
    "price_ceiling",
    "simulate",
    "solve",
    "trigger_price",
]

__getattr__, __dir__ = exports(
    __name__,
    __all__,
    {
        "curves": ("PolicyCurve", "cost_curve", "policy_curve", "price_ceiling"),
        "fixed_policy": ("fill_rate", "fixed_policy_cost"),
        "fields": ("field",),
        "models.custom.model": ("custom_model",),
        "models.dated.calendar": ("Calendar",),
        "models.dated.own": ("custom_plan",),
        "planning": ("Plan", "plan"),
        "params": ("PAPER_EXAMPLE", "Params"),
        "simulation": ("Simulation", "simulate"),
        "solution": ("Solution", "Status"),
        "solver": ("solve",),
        "trigger": ("trigger_price",),
        "valuation": ("policy_cost",),
    },
)
