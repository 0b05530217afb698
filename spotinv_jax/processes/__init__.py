"""The two things that are random: the price and the demand."""

from spotinv_jax.processes.demand import Demand
from spotinv_jax.processes.price import Price

__all__ = ["Demand", "Price"]
