"""(s, S) ordering policies for a commodity whose price is a geometric Brownian motion."""

from spotinv_jax import paper
from spotinv_jax.curves import PolicyCurve, cost_curve, policy_curve, price_ceiling
from spotinv_jax.fixed_policy import fixed_policy_cost
from spotinv_jax.params import PAPER_EXAMPLE, Params
from spotinv_jax.simulation import Simulation, simulate
from spotinv_jax.solution import Solution, Status
from spotinv_jax.solver import solve

__all__ = [
    "PAPER_EXAMPLE",
    "Params",
    "PolicyCurve",
    "Simulation",
    "Solution",
    "Status",
    "cost_curve",
    "fixed_policy_cost",
    "paper",
    "policy_curve",
    "price_ceiling",
    "simulate",
    "solve",
]
