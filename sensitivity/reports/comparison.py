"""The paper's example: the published figures beside every model."""

import dataclasses
from typing import Any

from sensitivity._common.formatting import number
from sensitivity.reports.results import ItemResults, device_name, solve_item
from spotinv_jax import PAPER_EXAMPLE, paper
from spotinv_jax._core.display import paragraph, table
from spotinv_jax.extend import MODELS
from spotinv_jax.fields import OUTPUTS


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
        }

    def sections(self) -> list[str]:
        """Return the comparison as text."""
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
        return [
            f"{title}\n{paragraph(fields)}",
            table(rows),
            "\n".join(["Why they differ", *(paragraph(line, "- ") for line in why)]),
            *(str(g) for g in results if g.wrt),
        ]


def compare(wrt: tuple[str, ...], resolution: int) -> Comparison:
    """Solve the paper's example with every model."""
    reports = {name: solve_item(PAPER_EXAMPLE, wrt, name, resolution) for name in MODELS}
    return Comparison(
        reports, float(paper.printed_residuals(PAPER_EXAMPLE, *paper.PUBLISHED_POLICY)[1])
    )
