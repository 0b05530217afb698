"""Carrying the standard errors of estimated inputs through to the results."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from sensitivity.derivatives import Gradients
from sensitivity.formatting import number, paragraph, table
from spotinv_jax import price_ceiling
from spotinv_jax.models import get_model
from spotinv_jax.solution import OUTPUTS

_Z_95 = 1.96


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """First-order 95% intervals, the input that widens each most, and where they fail."""

    result: Gradients
    half_width: dict[str, float]
    matters_most: dict[str, str | None]
    flags: list[str]

    def interval(self, output: str) -> tuple[float, float]:
        """Return the ends of one interval."""
        value = getattr(self.result.solution, output)
        return value - self.half_width[output], value + self.half_width[output]

    def as_json(self) -> dict[str, Any]:
        """Return the intervals as data."""
        intervals = {output: self.interval(output) for output in OUTPUTS}
        return {"interval": intervals, "matters_most": self.matters_most, "flags": self.flags}

    def __str__(self) -> str:
        rows = [["", "from", "to", "matters most"]]
        for output in OUTPUTS:
            error = max(self.result.error[output]["value"], self.half_width[output] / 100)
            ends = (number(end, error) for end in self.interval(output))
            rows.append([output, *ends, self.matters_most[output] or "none"])
        title = "95% intervals from the sampling error of the estimates (first order)"
        return "\n".join([title, table(rows), *map(paragraph, self.flags)])


def propagate(result: Gradients, errors: Mapping[str, float]) -> Uncertainty:
    """Combine independent standard `errors` of some fields, using the gradients."""
    half_width, matters_most = {}, {}
    for output in OUTPUTS:
        parts = {name: abs(result.jacobian[output][name]) * error for name, error in errors.items()}
        half_width[output] = _Z_95 * math.hypot(*parts.values())
        matters_most[output] = max(parts, key=parts.__getitem__) if half_width[output] > 0 else None
    return Uncertainty(result, half_width, matters_most, _flags(result, errors))


def _flags(result: Gradients, errors: Mapping[str, float]) -> list[str]:
    params, ignored, flags = result.params, get_model(result.model).ignores, []
    mu_reach, sigma_reach = (_Z_95 * errors.get(name, 0.0) for name in ("mu", "sigma"))
    if "mu" not in ignored and mu_reach and params.mu + mu_reach > params.alpha:
        flags.append(
            f"Warning: the interval of mu reaches {params.mu + mu_reach:.4f}, past alpha = "
            f"{params.alpha:g}, where the model does not apply. Read these intervals as rough, "
            "and consider stating mu from the forward curve."
        )
    # The ceiling is lowest where the drift is low and the volatility high.
    adverse = params.replace(mu=params.mu - mu_reach, sigma=params.sigma + sigma_reach)
    lowest = price_ceiling(adverse, result.model)
    if lowest <= params.y_bar < price_ceiling(params, result.model):
        flags.append(
            f"Warning: within the intervals, the price ceiling falls to {lowest:.5g}, below "
            f"today's price of {params.y_bar:g}. It may be best not to order at all."
        )
    return flags
