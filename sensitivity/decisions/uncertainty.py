"""Carrying the standard errors of estimated inputs through to the results.

The intervals are of first order. Whether the decision holds is found by solving at the
ends of each estimate's interval, since a policy can jump where its gradient is small.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sensitivity.decisions.rows import RowSolver, priced_item
from sensitivity.derivatives import Gradients
from spotinv_jax import Params, Status, price_ceiling
from spotinv_jax.extend import Model, Numeric, pose
from spotinv_jax.fields import FIELDS, OUTPUTS

_Z_95 = 1.96
# An order this much larger or smaller is another decision.
_ANOTHER_ORDER = 0.25
# A policy that moves less than this share of an order is not worth showing.
_NO_MOVE = 0.01


class End(NamedTuple):
    """The policy, and today's order, at one end of an estimate's interval."""

    value: float
    status: Status
    s: float
    S: float
    order: float


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """First-order 95% intervals, the input that widens each most, and where they fail."""

    result: Gradients
    half_width: dict[str, float]
    matters_most: dict[str, str | None]
    flags: list[str]
    errors: Mapping[str, float]
    ends: dict[str, tuple[End, End]]
    order: float

    def decisive(self) -> dict[str, tuple[End, End]]:
        """Return the estimates within whose interval today's decision changes."""
        return {
            name: ends
            for name, ends in self.ends.items()
            if any(differs(end.order, self.order) for end in ends)
        }

    def moves_policy(self, name: str) -> bool:
        """Whether the policy differs visibly between the ends of one estimate's interval."""
        low, high = self.ends[name]
        least = _NO_MOVE * np.nan_to_num(self.result.solution.order_quantity)
        return not np.allclose((low.s, low.S), (high.s, high.S), 0, least, equal_nan=True)

    def interval(self, output: str) -> tuple[float, float]:
        """Return the ends of one interval."""
        value = getattr(self.result.solution, output)
        return value - self.half_width[output], value + self.half_width[output]

    def as_json(self) -> dict[str, Any]:
        """Return the intervals as data."""
        intervals = {output: self.interval(output) for output in OUTPUTS}
        ends = {
            name: [end._asdict() | {"status": end.status.name} for end in pair]
            for name, pair in self.ends.items()
        }
        known = {"interval": intervals, "matters_most": self.matters_most, "flags": self.flags}
        return known | {"ends": ends, "decision_changes_with": list(self.decisive())}


def differs(other: Numeric, order: Numeric) -> Numeric:
    """Whether an `other` order is another decision than `order`, or none."""
    return ~(np.abs(other - order) <= _ANOTHER_ORDER * order)


def rests_on_drift(rows: Params, error: Numeric, solver: RowSolver) -> np.ndarray:
    """Say for each row whether its order changes within the 95% interval of its drift."""
    order, low, high = (
        solver(rows.replace(mu=rows.mu + k * _Z_95 * error)).order_now for k in (0, -1, 1)
    )
    return differs(low, order) | differs(high, order)


def propagate(result: Gradients, errors: Mapping[str, float], solver: RowSolver) -> Uncertainty:
    """Combine independent standard `errors` of some fields."""
    half_width = {}
    matters_most = {}
    for output in OUTPUTS:
        parts = {name: abs(result.jacobian[output][name]) * error for name, error in errors.items()}
        half_width[output] = _Z_95 * math.hypot(*parts.values())
        matters_most[output] = max(parts, key=parts.__getitem__) if half_width[output] > 0 else None
    ends = {name: _ends(result, name, error, solver) for name, error in errors.items()}
    flags = _flags(
        priced_item(result.params, solver.model, solver.resolution), errors, solver.model
    )
    order = float(solver(result.params).order_now[0])
    return Uncertainty(result, half_width, matters_most, flags, errors, ends, order)


def _ends(result: Gradients, name: str, error: float, solver: RowSolver) -> tuple[End, End]:
    value = getattr(result.params, name)
    reach = _Z_95 * error * np.array([-1.0, 1.0])
    values = {
        "any": value + reach,
        "not negative": np.maximum(value + reach, 0),
        "positive": value * np.exp(np.clip(reach / (value or 1), -30, 30)),
    }[FIELDS[name].sign]
    found = solver(result.params.replace(**{name: values}))
    low, high = map(End, values, map(Status, found.status), found.s, found.S, found.order_now)
    return low, high


def _flags(params: Params, errors: Mapping[str, float], model: str | Model) -> list[str]:
    flags = []
    mu_reach, sigma_reach = (_Z_95 * errors.get(name, 0.0) for name in ("mu", "sigma"))
    if pose(params.replace(mu=params.mu + mu_reach), model).violation():
        flags.append(
            f"Warning: the interval of mu reaches {params.mu + mu_reach:.4f}, past alpha = "
            f"{params.alpha:g}, where the model needs a capacity. Consider stating mu from "
            "the forward curve."
        )
    # The ceiling is lowest where the drift is low and the volatility high.
    adverse = params.replace(mu=params.mu - mu_reach, sigma=params.sigma + sigma_reach)
    lowest = price_ceiling(adverse, model)
    if lowest <= params.y_bar < price_ceiling(params, model):
        flags.append(
            f"Warning: within the intervals, the price ceiling falls to {lowest:.5g}, below "
            f"today's price of {params.y_bar:g}. It may be best not to order at all."
        )
    return flags
