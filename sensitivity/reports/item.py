"""The report on one item."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax

from sensitivity.derivatives import Gradients, gradients
from sensitivity.formatting import number, paragraph, table
from sensitivity.items import given_names, time_between_orders
from spotinv_jax import Params, Status, price_ceiling
from spotinv_jax.models import get_model
from spotinv_jax.solution import OUTPUTS

# Cost is homogeneous of degree 1 in these fields. So where the policy minimises cost, each
# times its derivative is the part of the cost that it pays for.
_PARTS = {
    "purchase": ("y_bar", "long_run_price"),
    "ordering": ("fixed_cost",),
    "holding": ("holding_cost",),
    "shortage": ("shortage_cost",),
}


def device_name() -> str:
    """Name the device on which the solves run."""
    device = jax.local_devices()[0]
    return (
        "CPU" if device.platform == "cpu" else f"{device.platform.upper()} ({device.device_kind})"
    )


def describe_inputs(params: Params, name: str | None, sources: Mapping[str, str]) -> str:
    """List the fields, each with where it came from."""
    rows = [[field, f"{value:.8g}", sources[field]] for field, value in params.given().items()]
    return f"{name or 'Item'}\n{table([['field', 'value', 'from'], *rows], left=3)}"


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


def _only(result: Gradients, wrt: tuple[str, ...]) -> Gradients:
    def cut(entries: dict[str, dict[str, float]], *names: str) -> dict[str, dict[str, float]]:
        return {output: {name: entries[output][name] for name in names} for output in OUTPUTS}

    return dataclasses.replace(
        result,
        wrt=wrt,
        jacobian=cut(result.jacobian, *wrt),
        elasticity=cut(result.elasticity, *wrt),
        error=cut(result.error, "value", *wrt),
    )


@dataclasses.dataclass(frozen=True)
class ItemReport:
    """Gradients for every field, those that were asked for, and the price ceiling."""

    everything: Gradients
    shown: Gradients
    ceiling: float

    @property
    def time_between_orders(self) -> float:
        """How long an order lasts, if the price stays where it is."""
        return time_between_orders(self.shown.params, self.shown.solution.order_quantity)

    @property
    def breakdown(self) -> dict[str, tuple[float, float]]:
        """Each part of the cost with its error, or nothing if the model cannot split it."""
        result = self.everything
        if not get_model(result.model).minimises_cost or math.isnan(result.solution.cost):
            return {}
        fields = result.params.given()

        def scaled(entries: dict[str, float], names: tuple[str, ...]) -> float:
            return sum(fields[name] * entries[name] for name in names if name in fields)

        return {
            part: (scaled(result.jacobian["cost"], names), scaled(result.error["cost"], names))
            for part, names in _PARTS.items()
        }

    def as_json(self) -> dict[str, Any]:
        """Return the report as data."""
        return {
            "params": self.shown.params.given(),
            "device": device_name(),
            **results_as_json(self.shown),
            "time_between_orders": self.time_between_orders,
            "price_ceiling": self.ceiling,
            "breakdown": {part: value for part, (value, _) in self.breakdown.items()} or None,
        }

    def sections(self) -> list[str]:
        """Return the report as text."""
        if math.isnan(self.shown.solution.cost):
            return [self._policy()]
        return [
            self._policy(),
            self._cost(),
            str(self.shown) if self.shown.wrt else "",
            self._remark(),
        ]

    def _policy(self) -> str:
        result, params, solution = self.shown, self.shown.params, self.shown.solution
        error = {output: result.error[output]["value"] for output in OUTPUTS}
        cycle_error = error["order_quantity"] / params.demand_rate
        rows = [
            ["s, reorder point", number(solution.s, error["s"])],
            ["S, order-up-to level", number(solution.S, error["S"])],
            ["order quantity", number(solution.order_quantity, error["order_quantity"])],
            ["time between orders", number(self.time_between_orders, cycle_error, 4)],
            ["price ceiling", number(self.ceiling) if self.ceiling < math.inf else "none"],
        ]
        status = Status(solution.status)
        if status is not Status.OK:
            advice = f"{status.name}: {status.message}"
        elif params.stock <= solution.s:
            size = number(solution.S - params.stock, error["S"])
            advice = f"Stock is at or below s: order {size} now."
        else:
            advice = "Stock is above s, so do not order yet. A negative s is a backlog."
        title = f"Policy at today's price ({result.model!r} model, on the {device_name()})"
        return f"{title}\n{table(rows)}\n{paragraph(advice)}"

    def _cost(self) -> str:
        cost = self.shown.solution.cost
        rows = [["total", number(cost, self.shown.error["cost"]["value"]), ""]]
        rows += [
            [part, number(value, error), f"{number(100 * value / cost, 100 * error / cost, 3)}%"]
            for part, (value, error) in self.breakdown.items()
        ]
        why = (
            ""
            if self.breakdown
            else "\nThere is no breakdown, since this policy does not minimise the cost."
        )
        return f"Expected discounted cost, from now on\n{table(rows)}{why}"

    def _remark(self) -> str:
        if "sigma" in get_model(self.shown.model).ignores:
            return ""
        return paragraph(
            f"Today's price is {self.shown.params.y_bar / self.ceiling:.0%} of the ceiling, above "
            "which it is cheaper to leave demand waiting than to buy. That option is most of why "
            "cost falls with sigma, and it rests on shortage_cost being right for long delays. "
            "Far below the ceiling, the policy hardly depends on sigma."
        )


def report(params: Params, wrt: tuple[str, ...], model: str, resolution: int) -> ItemReport:
    """Solve one item."""
    everything = gradients(params, params.given(), model, resolution=resolution)
    return ItemReport(
        everything, _only(everything, given_names(wrt, params)), float(price_ceiling(params, model))
    )
