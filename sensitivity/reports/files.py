"""What files say with no item to solve: how each is read, and what is estimated from it."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sensitivity.cases.inputs import FILES, Inputs
from sensitivity.cases.joining import demand_over, in_own_unit
from sensitivity.cases.journal import Journal, tell
from sensitivity.cases.listing import ItemList
from sensitivity.cases.loading import enter_items
from sensitivity.cases.market import Evidence, Market
from sensitivity.files.reading import Reading
from sensitivity.files.recipe import OPTIONS, as_toml
from sensitivity.files.writing import replacing
from sensitivity.fits.demand import DemandEstimate


@dataclasses.dataclass(frozen=True)
class Contents:
    """How one of the `inputs` was read, and the `figures` that were found in it."""

    inputs: Inputs
    reading: Reading
    figures: dict[str, Any]

    @classmethod
    def of(cls, inputs: Inputs) -> "Contents":
        """Read the one file that the `inputs` name."""
        (file,) = inputs.paths
        found, figures = _read(file, inputs)
        return cls(inputs, found.reading, figures)

    def as_json(self) -> dict[str, Any]:
        """Return the figures and the reading as data."""
        return self.figures | {"doubts": self.reading.doubts, "readings": [self.reading.as_json()]}

    def __str__(self) -> str:
        return str(self.reading)

    def save_recipe(self, path: Path) -> None:
        """Keep the reading, with the options that were given now or by an earlier recipe."""
        (file,) = self.inputs.paths
        before = self.inputs.recipes.get(FILES[file])
        given = vars(self.inputs) | vars(self.inputs.labels)
        options = dict(before.options) if before else {}
        options |= {name: given[name] for name in OPTIONS if given[name]}
        text = as_toml(self.reading, options, before.units if before else {})
        with replacing(path) as draft:
            draft.path.write_text(text, "utf-8")
        tell(f"Wrote {draft}.")


def _read(file: str, inputs: Inputs) -> tuple[Any, dict[str, Any]]:
    """Return what has the file's reading, and its figures as data."""
    match file:
        case "items":
            items = ItemList.of(inputs.items())
            tell(*(f"Row {row} cannot be read: {why}" for row, why in items.problems.items()))
            supplies = {row: x.as_json() for row, x in (items.supplies or {}).items() if x}
            rows = [
                {"row": row, **fields, "problem": items.problems.get(row), **supplies.get(row, {})}
                for row, fields in items.fields.to_dict("index").items()
            ]
            return items, {"items": rows}
        case "usage" | "forecast":
            usage = inputs.usage() if file == "usage" else inputs.forecast()
            return usage, {"period": usage.period, "totals": usage.quantities.sum().to_dict()}
        case "breaks" | "open_orders":
            listed = inputs.supply_list(file)
            return listed, {"rows": [{"row": n, **x.as_json()} for n, x in listed.supplies.items()]}
        case "suppliers":
            suppliers = inputs.suppliers()
            rows = [
                {"supplier": name, **{part: amount.value for part, amount in terms.items()}}
                for name, terms in suppliers.terms.items()
            ]
            return suppliers, {"rows": rows}
        case "purchases":
            log = inputs.purchases()
            rows = [
                {"row": row, "date": str(log.days[row]), "quantity": amount.value}
                for row, amount in log.quantities.items()
            ]
            return log, {"rows": rows}
        case "prices":
            history = inputs.prices()
            return history, {"dates": history.dates.astype(str), "prices": history.prices}
    curves = inputs.curves(file, inputs.as_of)
    quotes = curves.quotes.drop(columns="delivery").astype({"date": str})
    return curves, {"quotes": quotes.to_dict("records")}


@dataclasses.dataclass(frozen=True)
class Estimates:
    """The fits of any prices, and any `demands` by code. A lone item's code is empty."""

    evidence: Evidence
    demands: Mapping[str, DemandEstimate] | None
    journal: Journal

    @classmethod
    def of(cls, inputs: Inputs) -> "Estimates":
        """Fit whichever of a history, a forward curve and a record of usage are given."""
        journal = Journal()
        records = inputs.items()
        enter_items(journal, inputs, records.reading)
        evidence = Market.read(inputs, records, journal).of_both
        journal.note(*(warning for fit in evidence.fits for warning in fit.warnings))
        if "usage" not in inputs.paths:
            return cls(evidence, None, journal)
        usage = inputs.usage()
        journal.enter(usage.reading)
        labels = records.labels[1]
        lead_time = records.values[1].get("lead_time", 0.0)
        is_alone = len(usage.codes) == 1
        demands = {}
        for code in usage.codes:
            try:
                demand = demand_over(lead_time, in_own_unit(usage[code], labels), labels)
            except ValueError as error:
                if is_alone:
                    raise ValueError(f"{inputs.paths['usage']}: {error}") from None
                journal.note(f"{code}: {error}")
                continue
            demands["" if is_alone else code] = demand
            journal.note(*(x if is_alone else f"{code}: {x}" for x in demand.warnings))
        return cls(evidence, demands, journal)

    def as_json(self) -> dict[str, Any]:
        """Return the estimates as data, with those of the history at the top."""
        fits = self.evidence.as_json()
        data = fits.pop("estimate", {}) | fits
        if self.demands is not None:
            by_code = {code: demand.as_json() for code, demand in self.demands.items()}
            data["usage"] = by_code.get("", by_code)
        return data | self.journal.as_json()

    def __str__(self) -> str:
        demands = (
            f"{code}\n{x.section()}".lstrip("\n") for code, x in (self.demands or {}).items()
        )
        return self.journal.leading([*(fit.summary() for fit in self.evidence.fits), *demands])
