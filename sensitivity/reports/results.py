"""One item's solution, gradients and cost breakdown, as a report holds them."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from sensitivity._common.items import given_names, one_item, time_between_orders
from sensitivity.decisions.rows import solved_or_refused
from sensitivity.derivatives import Gradients, named
from spotinv_jax import Calendar, Params, Status, price_ceiling
from spotinv_jax.extend import Model, get_model, pose
from spotinv_jax.fields import OUTPUTS

# Cost is homogeneous of degree 1 in these fields. So where the policy minimises cost, each
# times its derivative is the part of the cost that it pays for.
_PARTS = {
    "purchase": ("y_bar", "long_run_price", "contract_price"),
    "ordering": ("fixed_cost", "truck_cost"),
    "holding": ("holding_cost",),
    "shortage": ("shortage_cost", "stockout_cost"),
}


def device_name() -> str:
    """Name the device on which the solves run."""
    device = jax.local_devices()[0]
    return (
        "CPU" if device.platform == "cpu" else f"{device.platform.upper()} ({device.device_kind})"
    )


def results_as_json(result: Gradients) -> dict[str, Any]:
    """Return a solution and its gradients as data."""
    solution, status = result.solution, Status(result.solution.status)
    return {
        "model": result.model,
        "status": status.name,
        "message": status.message,
        **{name: getattr(solution, name) for name in (*OUTPUTS, "residual", "steps")},
        **{name: getattr(result, name) for name in ("jacobian", "elasticity", "error")},
    }


@dataclasses.dataclass(frozen=True)
class ItemResults:
    """Gradients for every field, those that were asked for, and the price ceiling."""

    everything: Gradients
    shown: Gradients
    ceiling: float
    model: Model

    @property
    def time_between_orders(self) -> float:
        """How long an order lasts, if the price stays where it is."""
        return time_between_orders(self.shown.params, self.shown.solution.order_quantity)

    @property
    def breakdown(self) -> dict[str, tuple[float, float]]:
        """Each part of the cost with its error, or nothing if the model cannot split it."""
        result = self.everything
        if not pose(result.params, self.model).engine.minimises_cost or math.isnan(
            result.solution.cost
        ):
            return {}
        fields = result.params.given()

        def scaled(entries: dict[str, float], names: tuple[str, ...]) -> float:
            return sum(fields[name] * entries[name] for name in names if name in fields)

        curve = self.model.forward if isinstance(self.model, Calendar) else None
        quoted = {"purchase": float(np.dot(result.deltas, curve[1]))} if curve else {}
        return {
            part: (
                scaled(result.jacobian["cost"], names) + quoted.get(part, 0),
                scaled(result.error["cost"], names),
            )
            for part, names in _PARTS.items()
        }

    def as_json(self) -> dict[str, Any]:
        """Return the results as data."""
        return {
            "params": self.shown.params.given(),
            "device": device_name(),
            **results_as_json(self.shown),
            "time_between_orders": self.time_between_orders,
            "price_ceiling": self.ceiling,
            "breakdown": {part: value for part, (value, _) in self.breakdown.items()} or None,
        }


def solve_item(
    params: Params, wrt: tuple[str, ...], model: str | Model, resolution: int
) -> ItemResults:
    """Solve one item."""
    params, problem = one_item(params, model, resolution, "A report")
    everything, shown = (
        named(params, problem, given_names(names, params), solved_or_refused(problem))
        for names in (params.given(), wrt)
    )
    return ItemResults(everything, shown, float(price_ceiling(params, model)), get_model(model))
