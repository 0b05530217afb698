"""From a grid of cells to entries: a date, an item's code and a quantity each."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from sensitivity._common.formatting import examples
from sensitivity.files.cells.table import Table
from sensitivity.files.history import values
from sensitivity.files.history.layout import TableLayout, find_layout
from sensitivity.files.history.reshape import in_one_column
from sensitivity.files.history.spellings import SUMMARY
from sensitivity.files.names import unit_of
from sensitivity.files.numbers import clean, decimal_mark, is_missing, is_number, parse_number
from sensitivity.files.selection import LISTED_VALUES, key, labels
from sensitivity.files.units.amounts import cell_unit, holds_amount, split_amount
from sensitivity.files.units.parsing import Unit, UnitError, is_unit_word, parse_unit, tokens

ROLES = ("item", "quantity")
"""The columns that ``--map`` may name."""

_QUANTITY = re.compile(
    r"\b(quantity|qty|usage|used|issued?|issues|consum\w+|demand|units|sold|out|menge|verbrauch)\b"
)
_NOT_USED = re.compile(
    r"\b(price|cost|value|amount|balance|stock|on hand|received|receipts?|no|number|id|year|"
    r"month|week|day)\b"
)
_CODES = (
    re.compile(r"\b(sku|code|part|article|artikel|material)\b"),
    re.compile(r"\b(item|product|commodity|name|description)\b"),
)
_RECEIPTS = re.compile(r"receipts?|received|purchases?|in|goods in|inbound|deliver(y|ies)|grn")


def entries_in(
    table: Table, mapped: Mapping[str, str], order: str | None, decimal: str | None
) -> tuple[pd.DataFrame, Unit]:
    """Return the entries, and the unit that they share. A quantity that is unknown is NaN."""
    table = in_one_column(table)
    layout = find_layout(table, holds_amount)
    body = layout.body.drop(columns=layout.date_column)
    numeric = [
        c
        for c in body
        if body[c].head(500).map(holds_amount).sum()
        > body[c].head(500).map(lambda x: not is_missing(x)).sum() / 2
    ]
    code = _named(layout, mapped["item"]) if "item" in mapped else _code_column(layout, numeric)
    numeric = [c for c in numeric if c != code]
    chosen = (
        [_named(layout, mapped["quantity"])]
        if "quantity" in mapped
        else _quantity_columns(layout, numeric, code)
    )
    _check_no_receipts(layout, [c for c in body if c not in numeric and c != code])
    unused = [repr(layout.name(c)) for c in numeric if c not in chosen]
    table.notes.extend(
        [f"Not used: {', '.join(unused)}. --map quantity=COLUMN uses one."] * bool(unused)
    )

    rows, moments = values.dated_rows(table, layout, chosen[0], order)
    parts, units = [], set()
    for column in chosen:
        quantity, unit = _quantities(table, layout, rows, column, decimal, wide=len(chosen) > 1)
        name = layout.labels(column)[0] if len(chosen) > 1 and layout.labels(column) else ""
        codes = labels(rows[code]) if code else name.replace(unit_of(name), "").strip()
        parts.append(pd.DataFrame({"date": moments, "code": codes, "quantity": quantity}))
        units |= unit
    entries = pd.concat(parts)
    totals = entries["code"].map(lambda x: bool(SUMMARY.fullmatch(x))).astype(bool)
    values.left_out(table.notes, "of totals", [f"row {row}" for row in entries.index[totals]])
    entries = entries[~totals]
    if len(units := units - {Unit()}) > 1:
        named = sorted(x.quantity or x.time for x in units)
        raise ValueError(f"The quantities are in several units ({', '.join(named)}). Use one.")
    return entries, next(iter(units), Unit())


def _named(layout: TableLayout, wanted: str) -> int:
    for column in layout.body:
        if key(wanted) in (*map(key, layout.labels(column)), key(layout.name(column)), str(column)):
            return column
    listing = ", ".join(map(layout.name, layout.body))
    raise ValueError(f"No column is named {wanted!r}. Choose from {listing}.")


def _code_column(layout: TableLayout, numeric: list[int]) -> int | None:
    """Return the column that tells items apart. In a wide table, "Item 1" heads quantities."""
    others = [c for c in layout.body if c != layout.date_column]
    for pattern in _CODES:
        found = [c for c in others if pattern.search(key(layout.name(c)))]
        if found and (found[0] not in numeric or len(found) < len(numeric)):
            return found[0]
    return None


def _quantity_columns(layout: TableLayout, numeric: list[int], code: int | None) -> list[int]:
    """Return the one column of quantities, or in a wide table that of each item."""
    names = {c: key(layout.name(c)).replace(key(unit_of(layout.name(c))), "") for c in numeric}
    possible = [c for c in numeric if not _NOT_USED.search(names[c]) or _QUANTITY.search(names[c])]
    possible = [c for c in possible if not SUMMARY.fullmatch(names[c].strip())] or possible
    plain = [c for c in possible if _QUANTITY.search(names[c]) and not _NOT_USED.search(names[c])]
    if len(numeric) == 1 or len(plain) == 1 or len(possible) == 1:
        return numeric if len(numeric) == 1 else plain if len(plain) == 1 else possible
    if not numeric:
        raise ValueError("No column beside the dates holds quantities.")
    if code or plain or not possible:
        listing = examples([repr(layout.name(c)) for c in numeric], LISTED_VALUES)
        raise ValueError(
            f"Several columns could be the usage: {listing}. Choose with --map quantity=COLUMN."
        )
    return possible


def _check_no_receipts(layout: TableLayout, columns: list[int]) -> None:
    for column in columns:
        kinds = layout.body[column].map(key).unique()
        if len(kinds) > 1 and (receipts := [x for x in kinds if _RECEIPTS.fullmatch(x)]):
            other = next(x for x in kinds if x not in receipts)
            raise ValueError(
                f"The rows with {layout.name(column)} = {receipts[0]!r} are no usage. Choose those "
                f'that are, as in --where "{layout.name(column)}={other}".'
            )


def _quantities(
    table: Table,
    layout: TableLayout,
    rows: pd.DataFrame,
    column: int,
    decimal: str | None,
    wide: bool,
) -> tuple[np.ndarray, set[Unit]]:
    """Return a column's numbers, with any scale applied, and the rest of their units."""
    cells, label = rows[column], layout.name(column)
    values.check_computed(cells)
    loose = (
        [] if wide else [x for x in tokens(label.replace(unit_of(label), "")) if is_unit_word(x)]
    )
    split = cells.map(split_amount)
    digits = split.map(lambda parts: parts[0])
    mark = decimal or decimal_mark(digits, (), table.delimiter)
    own = [c for c in rows if key(layout.name(c)) in ("unit", "uom", "unit of measure")]
    texts = split.map(lambda parts: parts[1]) + (
        " " + rows[own[0]].map(clean) if own and own[0] != column else ""
    )
    try:
        header = parse_unit(f"in {' '.join(loose)} {unit_of(label)}", "demand_rate")
        units = {x: cell_unit(x.strip(), "demand_rate").under(header) for x in texts.unique()}
    except UnitError as error:
        raise ValueError(f"The unit of {label!r} cannot be used: {error}.") from None
    numbers = digits.map(lambda cell: parse_number(cell, mark)).astype(float)
    for row, cell in cells[numbers.isna()].items():
        if not is_missing(cell) or is_number(cell):
            raise ValueError(f"In row {row}, {cell!r} is not a quantity.")
    numbers = numbers.mask(cells.map(clean).isin(["", "-", "\u2013", "nil"]), 0.0)
    scaled = numbers * texts.map(lambda text: units[text].scale)
    return scaled.to_numpy(), {x._replace(scale=1.0, others=()) for x in units.values()}
