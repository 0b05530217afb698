"""The rows of a table as lines of an order list, and what changed since an earlier one."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sensitivity._common.figures import Labels
from sensitivity._common.progress import progress_bar
from sensitivity.decisions.wording import order_details
from sensitivity.files.supply.last_list import LastList
from sensitivity.market.setting import Dated
from sensitivity.market.shortfalls import Shortfall, shortfall
from sensitivity.market.supplied import day_at
from sensitivity.ordering.changes import Change, explain, stored_inputs
from sensitivity.ordering.menus import Request
from sensitivity.sweeps.chunks import in_order, worker_count


class Identity(NamedTuple):
    """What a row is called. Its `key` is unique, and finds it in a later list."""

    row: int
    key: str
    item: str
    description: str
    supplier: str
    warehouse: str

    @property
    def title(self) -> str:
        """The item's code, and any description."""
        return f"{self.key} {self.description}".strip()


@dataclasses.dataclass(frozen=True)
class OrderLine:
    """One item on the list: its order, its value, its take on any contract, and its own plan's."""

    who: Identity
    labels: Labels
    request: Request
    dated: Dated
    order: float
    value: float
    take: float
    own: float

    @property
    def lots(self) -> int | None:
        """How many lots are ordered, if it comes in lots."""
        lot = self.request.params.pack_size
        return round(self.order / lot) if lot else None

    @property
    def arrives(self) -> np.datetime64:
        """The day on which today's order is expected."""
        return day_at(self.dated.day, (self.request.params.lead_time or 0.0) / self.dated.year)

    @property
    def shortfall(self) -> Shortfall | None:
        """Any shortage that comes before today's order could arrive."""
        return shortfall(self.request.params, self.dated)

    def advice(self, gap: Shortfall) -> str:
        """Say what to do about that shortage."""
        if gap.quantity is not None:
            return gap.advice(self.labels)
        if self.order + self.take:
            return f"Expedite today's order, which arrives on {gap.arrives}."
        return "Nothing is on order, or on this list. Find stock elsewhere."

    @property
    def adjustment(self) -> str:
        """How the shared limits changed the item's own order, or nothing."""
        if math.isclose(self.order, self.own):
            return ""
        if not (self.order and self.own):
            return "put off" if self.own else "brought forward"
        return "cut" if self.order < self.own else "topped up"

    def amount(self, size: float) -> str:
        """Write a quantity as it goes on an order."""
        return self.labels.quantity(size, digits=12 if self.request.params.pack_size else 5)

    def remarks(self) -> list[str]:
        """Return the order's break and trucks, and any change that the limits made."""
        p, breaks = self.request.params.replace(pack_size=None), self.request.calendar.breaks
        found = order_details(self.order, p, breaks, self.labels) if self.order else []
        if self.adjustment in ("cut", "topped up"):
            return [*found, f"{self.adjustment} from {self.amount(self.own)}"]
        return [*found, self.adjustment] if self.adjustment else found

    def as_json(self) -> dict[str, Any]:
        """Return the line as data, with the inputs that a later list compares its own with."""
        return self.who._asdict() | {
            "order_now": self.order,
            "value": self.value,
            "lots": self.lots,
            "arrives": str(self.arrives) if self.order + self.take else None,
            "take_now": self.take,
            "own_order": self.own,
            "adjustment": self.adjustment or None,
            "labels": dataclasses.asdict(self.labels),
            "service_level": self.request.service_level,
            **stored_inputs(self.request),
        }


class SinceLast(NamedTuple):
    """An earlier list's day, the orders that moved since, and the keys that are new or gone."""

    day: str
    moved: list[tuple[OrderLine, Change]]
    new: list[str]
    gone: list[str]
    not_compared: list[str]

    @classmethod
    def of(
        cls, lines: Sequence[OrderLine], keys: Sequence[str], last: LastList, resolution: int
    ) -> "SinceLast":
        """Compare the `lines` with the `last` list. The `keys` are those of all the table's rows.

        An item is not compared if either list could not plan it, or its units have changed.
        """
        alike = [
            x
            for x in lines
            if last.orders.get(x.who.key, {}).get("labels") == dataclasses.asdict(x.labels)
        ]
        moved = [x for x in alike if not math.isclose(x.order, last.orders[x.who.key]["order_now"])]

        def change(i: int) -> Change:
            x = moved[i]
            return explain(x.request, x.own, x.order, last.orders[x.who.key], resolution)

        changes = []
        with progress_bar(len(moved), "changes", True) as bar:
            for found in in_order(change, range(len(moved)), worker_count()):
                changes.append(found)
                bar.update()
        before, compared = {*last.orders, *last.not_planned}, {x.who.key for x in alike}
        return cls(
            last.day,
            list(zip(moved, changes, strict=True)),
            [x for x in keys if x not in before],
            sorted(before - set(keys)),
            [x for x in keys if x in before and x not in compared],
        )

    def as_json(self) -> dict[str, Any]:
        """Return it as data."""
        moved = [{"item": x.who.item, "key": x.who.key, **y._asdict()} for x, y in self.moved]
        lists = {name: getattr(self, name) for name in ("new", "gone", "not_compared")}
        return {"since": self.day, "moved": moved, **lists}
