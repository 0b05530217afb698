"""One item's solution, gradients and cost breakdown, under one model or side by side."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from sensitivity._common.figures import number
from sensitivity._common.items import given_names, one_item, time_between_orders
from sensitivity.decisions.rows import priced_item, solved_or_refused
from sensitivity.derivatives import Gradients, gradients, named
from spotinv_jax import PAPER_EXAMPLE, Calendar, Params, Status, paper, price_ceiling
from spotinv_jax._core.display import paragraph, table
from spotinv_jax.extend import DEFAULT_RESOLUTION, MODELS, Model, get_model, pose
from spotinv_jax.fields import OUTPUTS

# One item's solution, gradients and cost breakdown, as a report holds them.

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
    solution = result.solution
    status = Status(result.solution.status)
    return {
        "model": result.model,
        "status": status.name,
        "message": status.message,
        **{name: getattr(solution, name) for name in (*OUTPUTS, "residual", "steps")},
        **{name: getattr(result, name) for name in ("jacobian", "elasticity", "error")},
    }


@dataclasses.dataclass(frozen=True, repr=False)
class ItemResults:
    """Gradients for every field, those that were asked for, and the price ceiling.

    Both hold any service level fixed. Those of the `priced` item hold its shortage cost, and so say
    what today's policy buys and pays.
    """

    everything: Gradients
    shown: Gradients
    priced: Gradients
    ceiling: float
    model: Model

    @property
    def time_between_orders(self) -> float:
        """How long an order lasts, if the price stays where it is."""
        return time_between_orders(self.shown.params, self.shown.solution.order_quantity)

    @property
    def breakdown(self) -> dict[str, tuple[float, float]]:
        """Each part of the cost with its error, or nothing if the model cannot split it."""
        result = self.priced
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
            "params": self.priced.params.given(),
            "device": device_name(),
            **results_as_json(self.shown),
            "gradient_notes": self.shown.notes,
            "time_between_orders": self.time_between_orders,
            "price_ceiling": self.ceiling,
            "breakdown": {part: value for part, (value, _) in self.breakdown.items()} or None,
        }


def solve_item(
    params: Params,
    wrt: tuple[str, ...],
    model: str | Model,
    resolution: int,
    tolerance: float | None,
) -> ItemResults:
    """Solve one item. Any `tolerance` is for the gradients that are shown."""
    params, _ = one_item(params, model, resolution, "A report")
    priced = priced_item(params, model, resolution)

    def recalled(item: Params, names: Iterable[str]) -> Gradients:
        problem = pose(item, model, resolution)
        return named(item, problem, given_names(names, item), solved_or_refused(problem))

    if tolerance is None:
        shown = recalled(params, wrt)
    else:
        shown = gradients(params, wrt, model, resolution=resolution, tolerance=tolerance)
    return ItemResults(
        everything=recalled(params, params.given()),
        shown=shown,
        priced=recalled(priced, priced.given()),
        ceiling=float(price_ceiling(priced, model)),
        model=get_model(model),
    )


# The paper's example: the published figures beside every model.


@dataclasses.dataclass(frozen=True)
class Comparison:
    """A report from each model, and the printed equations' gap at the published policy."""

    reports: dict[str, ItemResults]
    published_gap: float

    def as_json(self) -> dict[str, Any]:
        """Return the comparison as data."""
        s, S = paper.PUBLISHED_POLICY
        return {
            "params": PAPER_EXAMPLE.given(),
            "device": device_name(),
            "published": {"s": s, "S": S, "order_quantity": S - s, "gap": self.published_gap},
            "models": {name: report.as_json() for name, report in self.reports.items()},
            "doubts": [],
            "readings": [],
        }

    def __str__(self) -> str:
        s, S = paper.PUBLISHED_POLICY
        results = [report.shown for report in self.reports.values()]
        rows = [["", *OUTPUTS], ["published", f"{s:g}", f"{S:g}", f"{S - s:g}", ""]]
        rows += [
            [g.model, *(number(getattr(g.solution, o), g.error[o]["value"], 5) for o in OUTPUTS)]
            for g in results
        ]
        fields = ", ".join(f"{name}={value:g}" for name, value in PAPER_EXAMPLE.given().items())
        title = f"The example of Sato and Sawaki (2010), solved on the {device_name()}"
        why = [
            f"published: the printed equations have no root here. At the printed policy, (5.6) "
            f"is off by {self.published_gap:.4f}, about the least that it can be.",
            *(f"{name}: {MODELS[name].summary}" for name in self.reports),
        ]
        parts = [
            f"{title}\n{paragraph(fields)}",
            table(rows),
            "\n".join(["Why they differ", *(paragraph(line, "- ") for line in why)]),
            *(str(g) for g in results if g.wrt),
        ]
        return "\n\n".join(parts)


def compare(
    wrt: tuple[str, ...], resolution: int = DEFAULT_RESOLUTION, tolerance: float | None = None
) -> Comparison:
    """Solve the paper's example with every model."""
    reports = {name: solve_item(PAPER_EXAMPLE, wrt, name, resolution, tolerance) for name in MODELS}
    return Comparison(
        reports, float(paper.printed_residuals(PAPER_EXAMPLE, *paper.PUBLISHED_POLICY)[1])
    )
