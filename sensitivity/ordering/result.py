"""`OrderList`: each item's order, and what the shared limits cost."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from sensitivity._common.figures import Labels, figure, percent
from sensitivity.ordering.limits import EASED_BY, LimitCost
from spotinv_jax._core.display import Displayed, Section


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OrderList(Displayed):
    """Today's orders. Arrays have an entry for each item, in the order given.

    Attributes
    ----------
    quantities, values, takes
        Each spot order, what its goods cost, and what to take on any contract beside it.
    own
        What each item's own plan would order.
    excess
        How much more the list is expected to cost than the best one without any limit.
    limits
        For each: its ``name`` and ``limit``, how much is ``used``, its ``cost``, and what is
        ``saved_if_eased`` by a tenth. For those two, the items that it does not cover stay.
    fixed_costs
        What is paid to each supplier that gets an order, for the order as a whole.
    problems, cautions
        By an item's place: why it has no order, which is then NaN, and what to beware of.
    notes
        What to beware of in the whole list.
    """

    quantities: Float[np.ndarray, " item"]
    values: Float[np.ndarray, " item"]
    takes: Float[np.ndarray, " item"]
    own: Float[np.ndarray, " item"]
    excess: float
    limits: tuple[LimitCost, ...]
    fixed_costs: Mapping[str, float]
    problems: Mapping[int, str]
    cautions: Mapping[int, tuple[str, ...]]
    notes: tuple[str, ...]

    @property
    def value(self) -> float:
        """What the goods of all the spot orders cost."""
        return float(np.nansum(self.values))

    def limits_section(self, labels: Labels) -> Section:
        """Return what each limit costs, as a table."""
        if not self.limits:
            return Section("")

        def amount(value: float, in_money: bool) -> str:
            if in_money:
                return labels.with_currency(f"{value:,.2f}".removesuffix(".00"))
            return figure(value, digits=6)

        rows = [
            [
                x.name,
                *(amount(y, x.in_money) for y in x[1:3]),
                *(labels.money(y, digits=2) if y else "-" for y in (x.cost, x.saved_if_eased)),
            ]
            for x in self.limits
        ]
        line = "No limit binds."
        if self.excess:
            line = f"The limits are expected to cost {labels.money(self.excess, digits=2)} in all."
        note = (
            "They bind today's orders, and later ones are planned freely. If they will bind next "
            "time too, they cost more than this."
        )
        header = "", "limit", "used", "costs", f"easing it by {percent(EASED_BY)} saves"
        return Section("Shared limits", [line], header, rows, [note])

    def _sections(self) -> list[Section]:
        columns = {"order": self.quantities, "own plan": self.own, "value": self.values}
        title = f"Orders for {figure(self.value, digits=6)}"
        return [Section.of_columns(title, columns, self.notes), self.limits_section(Labels())]
