"""What a price history and a forward curve say about an item's market."""

import dataclasses
from typing import Any

from sensitivity.estimation.demand import DemandEstimate
from sensitivity.estimation.prices import Estimate
from sensitivity.files.prices import PriceHistory
from sensitivity.market.forward import ForwardFit
from sensitivity.market.quoted import Quoted
from spotinv_jax._core.display import Section


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The prices that were used, their fit, a curve's fit, the demand's, and the curve itself.

    Any may be None.
    """

    history: PriceHistory | None = None
    estimate: Estimate | None = None
    forward: ForwardFit | None = None
    demand: DemandEstimate | None = None
    quoted: Quoted | None = None

    def as_json(self) -> dict[str, Any]:
        """Return the fits as data."""
        data: dict[str, Any] = {}
        if self.estimate and self.history:
            figures = {k: x for k, x in dataclasses.asdict(self.estimate).items() if x is not None}
            dates = {"first": str(self.estimate.first), "last": str(self.estimate.last)}
            data["estimate"] = figures | dates | {"notes": self.history.notes}
        data |= {"usage": self.demand.as_json()} if self.demand else {}
        return data | ({"forward": dataclasses.asdict(self.forward)} if self.forward else {})

    def section(self) -> Section:
        """Return the fits as a part of a report."""
        lines, notes, rows, header = [], [], [], []
        if fitted := self.estimate:
            lines.append(f"From {fitted.count:,} prices, {fitted.first} to {fitted.last}.")
            (header, *rows), notes = fitted.rows(), [*fitted.warnings]
        if curve := self.forward:
            lines.append(
                f"A forward curve of {curve.prices.size} prices is fitted too."
                if fitted
                else f"From a forward curve of {curve.prices.size} prices."
            )
            rows += [
                [f"forward: {name.strip()}", value, *[""] * bool(fitted)]
                for name, value in curve.rows()
            ]
            notes += curve.warnings
        return Section("The market", lines, header, rows, notes)

    def demand_section(self) -> Section:
        """Return the estimate of the demand as a part of a report."""
        return self.demand.section() if self.demand else Section("")
