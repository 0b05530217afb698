"""Files of breaks or of open orders, with a row for each, for one item or many."""

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from sensitivity._common.formatting import examples
from sensitivity.files.cells.table import Table
from sensitivity.files.items.doubts import is_identifier
from sensitivity.files.items.rows import overfull_rows, split_rows
from sensitivity.files.names import canonical
from sensitivity.files.numbers import clean, is_missing
from sensitivity.files.opening import opening
from sensitivity.files.reading import ColumnReading, Reading, distinct_headers
from sensitivity.files.recipe import UNUSED
from sensitivity.files.selection import Where, code_key, key
from sensitivity.files.supply.cells import supplies_in, supply_parts
from sensitivity.files.supply.supply import Break, Supply
from sensitivity.files.units.amounts import Amount, cell_unit

_QTY = "(?:qty|quantity|volume)"
# For each kind of file, the headers of each part. An earlier pattern counts before a later one.
_HEADERS = {
    "breaks": {
        "break_quantity": (
            rf"(?:price_)?(?:break|tier|scale)_(?:min_)?{_QTY}|(?:from|min|minimum)_(?:order_)?{_QTY}|{_QTY}_(?:from|break|min)",
            rf"(?:order_)?{_QTY}|from|min|minimum|moq|break",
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
            rf"(?:open|outstanding|remaining|due)(?:_{_QTY})|{_QTY}_(?:open|due|outstanding|remaining)|outstanding|still_to_be_delivered",
            rf"(?:order_|po_|ordered_)?{_QTY}(?:_ordered)?|on_order",
        ),
    },
}
_NEEDED = {
    "breaks": "a quantity, and a price or a discount",
    "open-orders": "a due date and a quantity",
}
_UNIT = re.compile("(?:base_|order_)?(?:unit|uom|unit_of_measure)")
_RECEIVED = re.compile(r"(?:^|_)(?:received|delivered)(?:_|$)")
_OF_AN_ORDER = re.compile(r"(?:^|_)(?:po|order|line|supplier|vendor|tier|break|document)(?:_|$)")
_HEADER_ROWS = 50


@dataclasses.dataclass(frozen=True, eq=False)
class SupplyList:
    """What each row of such a file says, and its other `texts`, among which are any codes."""

    supplies: Mapping[int, Supply]
    texts: pd.DataFrame
    reading: Reading

    def _joined(self, rows: Sequence[int]) -> Supply:
        breaks = [x for row in rows for x in self.supplies[row].breaks]
        if len(rows) > 1:  # rows have no order of their own
            breaks.sort(key=lambda x: x.quantity.value * x.quantity.unit.scale)
        orders = tuple(x for row in rows for x in self.supplies[row].open_orders)
        return Supply(tuple(breaks), orders)

    def of_one(self, name: str | None) -> Supply:
        """Return what the file says of the item with that name, or of its only item."""
        for _, cells in self.texts.items():
            if name and (own := cells.map(code_key) == code_key(name)).any():
                return self._joined(list(cells.index[own]))
        for header, cells in self.texts.items():
            if _names_items(str(header)) and len(codes := cells[cells != ""].unique()) > 1:
                raise ValueError(
                    f"{self.reading.file} holds several items ({examples(list(codes))}). Give the "
                    "item one of those as its name, or choose with --where."
                )
        return self._joined(list(self.supplies))

    def by_row(self, items: pd.DataFrame) -> tuple[dict[int, Supply], list[str], list[str]]:
        """Match its rows to those of a table of `items`, by the two columns that share most codes.

        Return too the codes that match no item, and those that match several.
        """
        pairs = [
            (theirs.map(code_key), ours.map(code_key), str(header))
            for _, theirs in items.items()
            for header, ours in self.texts.items()
        ]

        def merit(pair: tuple[pd.Series, pd.Series, str]) -> tuple[bool, int]:
            shared = len(set(pair[0]) & set(pair[1]) - {""})
            return bool(shared) and _names_items(pair[2]), shared

        if not pairs or not merit(best := max(pairs, key=merit))[1]:
            raise ValueError(f"No column of {self.reading.file} holds the codes of the items.")
        theirs, ours, header = best
        groups = ours[ours != ""].groupby(ours).groups
        found = {row: self._joined(list(groups[x])) for row, x in theirs.items() if x in groups}
        typed = self.texts[header].replace("", "(no code)")
        repeated = theirs[theirs.duplicated() & (theirs != "")]
        unmatched = ~ours.isin(set(theirs) - {""})
        return found, list(typed[unmatched].unique()), list(typed[ours.isin(repeated)].unique())


def _names_items(header: str) -> bool:
    return header == "item" or (
        is_identifier(header) and not _OF_AN_ORDER.search(canonical(header))
    )


def _parts(kind: str, headers: Mapping[Hashable, str], strict: bool = True) -> dict[Hashable, str]:
    found = {}
    for part, patterns in _HEADERS[kind].items():
        for pattern in patterns:
            columns = [c for c, x in headers.items() if re.fullmatch(pattern, canonical(x))]
            if strict and len(columns) > 1:
                first, second = (headers[c] for c in columns[:2])
                raise ValueError(f"Both {first!r} and {second!r} could be the {part}. Keep one.")
            if columns:
                found[columns[0]] = part
                break
    return found


def read_supply_list(
    path: Path, kind: str, *, where: Where | None = None, recipe: Any = None, **options: str | None
) -> SupplyList:
    """Read a file of ``"breaks"`` or of ``"open-orders"``. The `options` are those of `opening`."""

    def named(cells: pd.Series, table: Table, strict: bool = False) -> dict[Hashable, str]:
        headers = {column: clean(x) for column, x in cells.items() if len(x) < 200}
        wide = supply_parts(headers, table.cells) if kind == "breaks" else {}
        wide = {c: x for c, x in wide.items() if re.fullmatch(r"(break|price)_\w+_\d+|breaks", x)}
        return wide or _parts(kind, headers, strict)

    def scores(table: Table) -> pd.Series:
        return table.cells.head(_HEADER_ROWS).apply(lambda x: len(named(x, table)), axis=1)

    with opening(kind, path, lambda x: scores(x).any(), where, recipe, **options) as file:
        table, counts = file.table, scores(file.table)
        if file.recipe:
            told = {key(header): part for header, part in file.recipe.columns.items()}
            counts = table.cells.head(_HEADER_ROWS).map(lambda x: key(x) in told).sum(axis=1)
        header = table.cells.loc[counts.idxmax()]
        names = distinct_headers(header.map(clean).to_dict())
        if file.recipe:
            every = {c: told.get(key(x), UNUSED) for c, x in names.items()}
        else:
            every = named(header, table, strict=True)
            every |= {c: "unit" for c, x in names.items() if _UNIT.fullmatch(canonical(x))}
        parts = {c: x for c, x in every.items() if x not in (UNUSED, "unit", "item")}
        _check_parts(kind, parts, names, bool(file.recipe))

        body, _ = split_rows(table, header, list(parts))
        problems = overfull_rows(table, header, body)
        marks = file.decimal, table.delimiter, file.date_order
        supplies = supplies_in(body, names, parts, marks, problems)
        for row, supply in supplies.items():
            if not supply and len(parts) == 2:
                problems.setdefault(row, f"It needs {_NEEDED[kind]}.")
        for row, problem in sorted(problems.items()):
            raise ValueError(f"In row {row}: {problem}")
        for column in (c for c, x in every.items() if x == "unit"):
            supplies = {row: _in_unit(x, body.at[row, column]) for row, x in supplies.items()}
        table.account.columns.extend(
            ColumnReading(
                x, None if every.get(c) == UNUSED else every.get(c), "", clean(body[c].iloc[0])
            )
            for c, x in names.items()
        )
        reading = file.close(len(body))
    texts = body.drop(columns=[c for c, x in every.items() if x not in (UNUSED, "item")]).map(clean)
    texts.columns = ["item" if every.get(c) == "item" else names[c] for c in texts]
    for name, cells in texts.items():  # a code that stands once holds for the rows under it
        if _names_items(str(name)) and kind == "breaks" and cells[cells != ""].is_unique:
            texts[name] = cells.mask(cells == "").ffill().fillna("")
    return SupplyList(supplies, texts, reading)


def _check_parts(
    kind: str, parts: Mapping[Hashable, str], names: Mapping[Hashable, str], settled: bool
) -> None:
    found = {re.sub(r"_\d+$", "", x) for x in parts.values()}
    priced = "break_quantity" in found and found & {"break_price", "break_discount"}
    if not (priced or found & {"breaks", "price_from"} or found >= {"due_date", "due_quantity"}):
        raise ValueError(
            f"The file needs {_NEEDED[kind]}, but its headers are "
            f"{examples([repr(x) for x in names.values()], 20)}. Rename them, or give a recipe."
        )
    for column in (c for c, x in parts.items() if x == "due_quantity" and not settled):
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
    name = said.quantity or " ".join(said.others)

    def within(amount: Amount, scale: float) -> Amount:
        if amount.unit.share or amount.unit.quantity:
            return amount
        return Amount(amount.value * scale, amount.unit._replace(quantity=name))

    return Supply(
        tuple(Break(within(x[0], said.scale), within(x[1], 1 / said.scale)) for x in supply.breaks),
        tuple(x._replace(quantity=x[1] and within(x[1], said.scale)) for x in supply.open_orders),
    )
