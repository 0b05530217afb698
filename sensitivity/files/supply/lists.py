"""Files of breaks or of open orders, with a row for each, for one item or many."""

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from sensitivity.files.cells.table import Table
from sensitivity.files.headed import (
    QUANTITY,
    UNIT,
    Headed,
    Patterns,
    by_patterns,
    names_items,
    opening_headed,
)
from sensitivity.files.names import canonical
from sensitivity.files.numbers import is_missing
from sensitivity.files.reading import Reading
from sensitivity.files.selection import Where
from sensitivity.files.supply.cells import supplies_in, supply_parts
from sensitivity.files.supply.supply import Break, Supply
from sensitivity.files.units.amounts import cell_unit

_HEADERS: dict[str, Patterns] = {
    "breaks": {
        "break_quantity": (
            rf"(?:price_)?(?:break|tier|scale)_(?:min_)?{QUANTITY}|(?:from|min|minimum)_(?:order_)?{QUANTITY}|{QUANTITY}_(?:from|break|min)",
            rf"(?:order_)?{QUANTITY}|from|min|minimum|moq|break",
        ),
        "break_price": (
            "(?:break|tier|scale|net)_price",
            "(?:unit_)?(?:price|cost)(?:_per_unit|_each)?",
        ),
        "break_discount": ("(?:break_)?discount",),
    },
    "open-orders": {
        "due_date": (
            "(?:po_)?(?:due|eta|expected|confirmed)(?:_delivery|_arrival)?(?:_date|_on|_in)?",
            "(?:promised|delivery|arrival|receipt)(?:_date)?",
            "date",
        ),
        "due_quantity": (
            rf"(?:open|outstanding|remaining|due)(?:_{QUANTITY})|{QUANTITY}_(?:open|due|outstanding|remaining)|outstanding|still_to_be_delivered",
            rf"(?:order_|po_|ordered_)?{QUANTITY}(?:_ordered)?|on_order",
        ),
    },
}
_NEEDED = {
    "breaks": "a quantity, and a price or a discount",
    "open-orders": "a due date and a quantity",
}
_RECEIVED = re.compile(r"(?:^|_)(?:received|delivered)(?:_|$)")


@dataclasses.dataclass(frozen=True, eq=False)
class SupplyList:
    """What each row of such a file says, and its other `texts`, among which are any codes."""

    supplies: Mapping[int, Supply]
    texts: pd.DataFrame
    reading: Reading

    def of_rows(self, rows: Sequence[int]) -> Supply:
        """Return what some rows say together."""
        breaks = [x for row in rows for x in self.supplies[row].breaks]
        if len(rows) > 1:  # rows have no order of their own
            breaks.sort(key=lambda x: x.quantity.value * x.quantity.unit.scale)
        orders = tuple(x for row in rows for x in self.supplies[row].open_orders)
        return Supply(tuple(breaks), orders)


def read_supply_list(
    path: Path, kind: str, *, where: Where | None = None, recipe: Any = None, **options: str | None
) -> SupplyList:
    """Read a file of ``"breaks"`` or of ``"open-orders"``. The `options` are those of `opening`."""

    def namer(headers: Mapping[Hashable, str], table: Table, strict: bool) -> dict[Hashable, str]:
        wide = supply_parts(headers, table.cells) if kind == "breaks" else {}
        wide = {c: x for c, x in wide.items() if re.fullmatch(r"(break|price)_\w+_\d+|breaks", x)}
        units = {c: "unit" for c, x in headers.items() if re.fullmatch(UNIT, canonical(x))}
        return (wide or by_patterns(_HEADERS[kind], headers, strict)) | (units if strict else {})

    with opening_headed(kind, path, namer, where, recipe, **options) as found:
        file = found.file
        problems = dict[int, str]()
        parts = {c: x for c, x in found.parts.items() if x not in ("unit", "item")}
        _check_parts(kind, parts, found)
        body = found.body(list(parts))
        marks = (file.decimal, file.table.delimiter, file.date_order)
        supplies = supplies_in(body, found.names, parts, marks, problems)
        for row, supply in supplies.items():
            if not supply and len(parts) == 2:
                problems.setdefault(row, f"It needs {_NEEDED[kind]}.")
        for row, problem in sorted(problems.items()):
            raise ValueError(f"In row {row}: {problem}")
        for column in (c for c, x in found.parts.items() if x == "unit"):
            supplies = {row: _in_unit(x, body.at[row, column]) for row, x in supplies.items()}
        texts = found.texts(body)
        reading = found.close(body)
    for name, cells in texts.items():  # a code that stands once holds for the rows under it
        if names_items(str(name)) and kind == "breaks" and cells[cells != ""].is_unique:
            texts[name] = cells.mask(cells == "").ffill().fillna("")
    return SupplyList(supplies, texts, reading)


def _check_parts(kind: str, parts: Mapping[Hashable, str], headed: Headed) -> None:
    found = {re.sub(r"_\d+$", "", x) for x in parts.values()}
    names = headed.names
    priced = "break_quantity" in found and found & {"break_price", "break_discount"}
    if not (priced or found & {"breaks", "price_from"} or found >= {"due_date", "due_quantity"}):
        raise headed.lacking(_NEEDED[kind])
    for column in (c for c, x in parts.items() if x == "due_quantity" and not headed.file.recipe):
        is_open = re.fullmatch(_HEADERS[kind]["due_quantity"][0], canonical(names[column]))
        for other in (x for x in names.values() if _RECEIVED.search(canonical(x)) and not is_open):
            raise ValueError(
                f"{names[column]!r} may include what {other!r} says has come already. Add a column "
                '"Open quantity" with what is still to come.'
            )


def _in_unit(supply: Supply, cell: str) -> Supply:
    """Put a row's quantities and prices in the unit that stands beside them."""
    if is_missing(cell):
        return supply
    said = cell_unit(cell, "stock")
    return Supply(
        tuple(
            Break(size.within(said), price.within(said, per=True)) for size, price in supply.breaks
        ),
        tuple(x._replace(quantity=x[1] and x[1].within(said)) for x in supply.open_orders),
    )
