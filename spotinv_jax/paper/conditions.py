"""The assumptions behind the paper's theorem, as diagnostics. None blocks a solve."""

import math
from typing import NamedTuple

from spotinv_jax._core.problem import pose
from spotinv_jax.params import Params


class Condition(NamedTuple):
    """One assumption: `statement` reads ``left > right``."""

    equation: str
    statement: str
    left: float
    right: float

    @property
    def holds(self) -> bool:
        """Whether the assumption is met. An undefined side counts as not met."""
        return self.left > self.right

    def __str__(self) -> str:
        verdict = "holds" if self.holds else "fails"
        sides = f"{self.left:.4g} against {self.right:.4g}"
        if math.isnan(self.right):
            sides = "the logarithm is undefined"
        return f"{self.equation} {self.statement}: {verdict} ({sides})"


def conditions(params: Params, s: float, S: float) -> tuple[Condition, ...]:
    """Evaluate (2.2), (2.3) and (4.31) for one item and policy, at today's price.

    Parameters
    ----------
    params
        A basic item.
    s, S
        The reorder point and the order-up-to level.

    Returns
    -------
    tuple of Condition

    Raises
    ------
    ValueError
        If the item is invalid, or `s` is not below `S`.
    """
    p = pose(params, "paper").priced().checked().params
    if not s < S:
        raise ValueError(f"s is {s} and S is {S}, but s must be below S.")
    gain = float(p.mu * p.y_bar)
    q = float(p.holding_cost)
    cycle = float((S - s) / p.demand_rate)
    bound = float(p.alpha) + math.log1p(-q / gain) / cycle if gain > q else math.nan
    interest = float((p.alpha - p.mu) * p.y_bar)
    return (
        Condition("(2.2)", "mu y > q", gain, q),
        Condition("(2.3)", "p > (alpha - mu) y", float(p.shortage_cost), interest),
        Condition("(4.31)", "mu > alpha + ln(1 - q / (mu y)) g / (S - s)", float(p.mu), bound),
    )
