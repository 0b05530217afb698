"""A log of what was really bought: a row for each order, with its date and its quantity."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sensitivity._common.figures import Labels
from sensitivity.files.headed import (
    QUANTITY,
    UNIT,
    Patterns,
    by_patterns,
    opening_headed,
)
from sensitivity.files.numbers import is_missing
from sensitivity.files.reading import Reading
from sensitivity.files.selection import Where
from sensitivity.files.supply.cells import due_days
from sensitivity.files.units.amounts import Amount, cell_unit
from sensitivity.files.units.conversion import factor

_HEADERS: Patterns = {
    "date": ("(?:po|order|purchase|document)_date|ordered(?:_on)?|date_ordered", "date|day"),
    "quantity": (
        f"(?:order|po|ordered|purchase)_{QUANTITY}|{QUANTITY}_ordered|order_now",
        QUANTITY,
    ),
    "price": ("(?:unit_|net_|purchase_)?price(?:_paid|_per_unit)?|unit_cost",),
    "unit": (UNIT,),
}


@dataclasses.dataclass(frozen=True, eq=False)
class PurchaseLog:
    """By row: the day, the quantity, any price paid, and other `texts`, such as codes."""

    days: dict[Any, np.datetime64]
    quantities: dict[int, Amount]
    prices: dict[int, Amount]
    texts: pd.DataFrame
    reading: Reading

    def of_rows(self, rows: Sequence[int], labels: Labels) -> pd.DataFrame:
        """Return the ``date``, ``quantity`` and ``price`` in some rows, in their item's units."""

        def number(amounts: dict[int, Amount], row: int, field: str) -> float:
            value, unit = amounts.get(row, Amount(np.nan))
            return value * factor(field, unit, labels)

        orders = [
            (
                self.days[row],
                number(self.quantities, row, "stock"),
                number(self.prices, row, "y_bar"),
            )
            for row in rows
        ]
        return pd.DataFrame(orders, columns=["date", "quantity", "price"])


def read_purchases(
    path: Path, *, where: Where | None = None, recipe: Any = None, **options: str | None
) -> PurchaseLog:
    """Read such a log. The `options` are those of `opening`."""
    with opening_headed(
        "purchases",
        path,
        lambda x, _, strict: by_patterns(_HEADERS, x, strict),
        where,
        recipe,
        **options,
    ) as found:
        dated, sized, beside = map(found.column, ("date", "quantity", "unit"))
        if dated is None or sized is None:
            raise found.lacking("the date and the quantity of each order")
        body = found.body([sized])
        days = due_days(body[dated], found.file.date_order, "date")
        quantities = found.amounts(body, "quantity", "stock")
        prices = found.amounts(body, "price", "y_bar")
        for row in body.index:
            if row not in days or row not in quantities:
                raise ValueError(f"Row {row} needs a date, such as 2021-03-15, and a quantity.")
            if beside is not None and not is_missing(cell := body.at[row, beside]):
                said = cell_unit(cell, "stock")
                quantities[row] = quantities[row].within(said)
                prices |= {row: prices[row].within(said, per=True)} if row in prices else {}
        return PurchaseLog(days, quantities, prices, found.texts(body), found.close(body))
