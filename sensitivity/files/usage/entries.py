"""From a grid of cells to entries: a date, an item's code, a quantity and its unit each."""

import dataclasses

import numpy as np
import pandas as pd

from sensitivity.files.history import spellings, values
from sensitivity.files.history.layout import TableLayout, find_layout
from sensitivity.files.history.reshape import in_one_column
from sensitivity.files.names import unit_of
from sensitivity.files.numbers import clean, decimal_mark, is_missing, is_number, parse_number
from sensitivity.files.opening import Opened
from sensitivity.files.reading import ColumnReading, Doubt, left_out
from sensitivity.files.selection import each_distinct, key, labels
from sensitivity.files.units import words
from sensitivity.files.units.amounts import cell_unit, holds_amount, split_amount
from sensitivity.files.units.parsing import Unit, UnitError, is_unit_word, parse_unit, tokens
from sensitivity.files.usage import columns

ROLES = ("item", "quantity", "date")
"""The columns that ``--map`` may name."""

_SAMPLED_ROWS = 500
_NOTHING = ("", "-", "–", "nil")


def entries_in(
    file: Opened, item: str | None, quantity: str | None, date: str | None
) -> pd.DataFrame:
    """Return the entries, from the columns that are named or else from the likely ones.

    Besides the above, ``written`` is False for an empty cell. A quantity that is unknown is NaN.
    """
    table = in_one_column(file.table)
    file = dataclasses.replace(file, table=table)
    layout, headings = _under_headings(
        find_layout(table, holds_amount, file.column_of("date", date))
    )
    item = file.column_of("item", item)
    quantity = file.column_of("quantity", quantity)
    body = layout.body.drop(columns=layout.date_column)
    numeric = _numeric(body.head(_SAMPLED_ROWS))
    # A recipe that names the quantities names all else too. That of a wide table names neither.
    settled = file.recipe is not None and file.recipe.column_of("quantity") is not None
    code: int | None
    unit: int | None
    if item is not None:
        code = columns.named(layout, item)
    else:
        code = None if settled else columns.code_column(layout, numeric)
    idle = (
        {key(x) for x, part in file.recipe.columns.items() if part == "none"} if file.recipe else ()
    )
    numeric = [c for c in numeric if c != code and key(layout.name(c)) not in idle]
    if quantity is not None:
        chosen = [columns.named(layout, quantity)]
    elif len(chosen := columns.quantity_columns(layout, numeric, code)) == 1:
        columns.doubt_a_level(table, layout.name(chosen[0]))

    taken = {code, *chosen}
    choosing = set(map(key, table.account.chosen))
    others = [c for c in body if c not in taken and key(layout.name(c)) not in choosing]
    named = file.column_of("unit")
    if named:
        unit = columns.named(layout, named)
    else:
        unit = None if settled else columns.unit_column(layout, others, chosen[0])
    others = [c for c in others if c != unit]
    columns.check_no_receipts(layout, [c for c in others if c not in set(numeric)])

    rows, moments = values.dated_rows(table, layout, chosen[0], file.date_order)
    entries = _quantities(file, layout, rows, chosen, unit).assign(
        date=np.tile(moments, len(chosen))
    )
    used = {layout.date_column: values.date_example(layout, rows, moments)}
    first = entries.iloc[:: len(rows)]
    for column, cell, number, said in zip(
        chosen, first["cell"], first["quantity"], first["unit"], strict=True
    ):
        used[column] = "quantity", str(said), f"{clean(cell)} → {number:g} {said.quantity}".strip()
    if len(chosen) > 1:
        # Of a header's several rows, the items' names are in the one that tells most columns apart.
        header = layout.header[chosen].map(clean)
        names = max(
            header.to_numpy().tolist(), key=lambda x: len(set(x) - {""}), default=[""] * len(chosen)
        )
        codes = np.repeat([x.replace(unit_of(x), "").strip() for x in names], len(rows))
    else:
        codes = _codes(file, rows[code] if code else None, headings.reindex(rows.index)).to_numpy()
    used |= {code: ("item", "", str(codes[0]))} if code else {}
    used |= {unit: ("unit", "", clean(rows[unit].iloc[0]))} if unit else {}
    values.account_for(table, layout, used)

    # Codes that differ only in case are one item, under its first spelling.
    spelled = pd.Series(codes, entries.index, object)
    keys = each_distinct(spelled, key).to_numpy()
    entries["code"] = spelled.groupby(keys, sort=False).transform("first").to_numpy()
    totals = each_distinct(spelled, spellings.SUMMARY.fullmatch).notna().to_numpy()
    left_out(table.notes, "of totals", [f"row {row}" for row in entries.index[totals]])
    entries = entries[~totals]
    unknown = entries.index[entries["quantity"].isna()]
    left_out(table.notes, "with a missing quantity", [f"row {row}" for row in unknown])
    columns.doubt_splits(table, layout, rows, entries, others)
    return entries


def _numeric(cells: pd.DataFrame) -> list[int]:
    """Return the columns in which most of the cells that are not empty hold a number."""
    flat = pd.Series(cells.to_numpy().ravel(), dtype=object)
    amounts, missing = (
        each_distinct(flat, test).to_numpy(bool).reshape(cells.shape)
        for test in (holds_amount, is_missing)
    )
    return list(cells.columns[amounts.sum(axis=0) > (~missing).sum(axis=0) / 2])


def _under_headings(layout: TableLayout) -> tuple[TableLayout, pd.Series]:
    """Find the names that stand alone above each item's rows, and return that of each row.

    A heading such as "Page 2" or "March" is no item. Only under items do the dates start again.
    """
    above = pd.concat([layout.titles, layout.header]).sort_index()
    none = pd.Series(dtype=object)
    rows = pd.concat([above.tail(1), layout.body])
    if not len(above) or rows.shape[1] > _SAMPLED_ROWS or not above.index.is_unique:
        return layout, none
    dates = each_distinct(
        rows[layout.date_column], lambda x: clean(x) if layout.read_date(x) else ""
    )
    texts = rows[dates == ""].map(clean)
    names = texts[texts.ne("").sum(axis=1) == 1].sum(axis=1)
    names = names[
        ~names.map(lambda x: is_number(x) or bool(spellings.SUMMARY.search(x))).astype(bool)
    ]
    if len(names) < 2 or names.index[0] != above.index[-1]:
        return layout, none
    groups = names.reindex(rows.index).ffill()
    days = dates[dates != ""].map(lambda x: next(iter(layout.read_date(x).values())))
    spans = days.groupby(groups).agg(["min", "max"]).sort_values("min")
    if not (spans["min"].iloc[1:].to_numpy() <= spans["max"].iloc[:-1].to_numpy()).any():
        return layout, none
    parts = {
        x: getattr(layout, x).drop(names.index, errors="ignore")
        for x in ("titles", "header", "body")
    }
    return layout._replace(**parts), groups


def _codes(file: Opened, cells: pd.Series | None, headings: pd.Series) -> pd.Series:
    """Return each row's code. A name that stands once holds for the rows under it."""
    notes = file.table.notes
    codes = pd.Series("", headings.index, object) if cells is None else labels(cells)
    if headings.notna().any() and (codes == "").all():
        notes.append(f"Took a name that stands alone, such as {headings.iloc[0]!r}, for an item's.")
        file.table.account.columns.append(ColumnReading("(headings)", "item heading"))
        return headings
    blank = codes == ""
    if blank.any() and not blank.all():
        if not blank.iloc[0] and codes[~blank].is_unique:
            notes.append("A row with no item is taken for that of the row above.")
            return codes.mask(blank).ffill()
        notes.append(Doubt(f"{blank.sum():,} of the rows name no item, so they count for none."))
    return codes


def _named_unit(cell: str) -> Unit:
    """Read a cell of the column of units. A code that is not known, such as ST, is just a name."""
    return Unit(quantity=cell) if _is_a_code(cell) else cell_unit(cell, "demand_rate")


def _is_a_code(cell: str) -> bool:
    known = is_unit_word(key(cell)) or key(cell) in (
        *words.QUANTITIES,
        *words.ANY_QUANTITY,
        *words.RATES,
    )
    return cell.isalpha() and not known and not is_missing(cell)


def _quantities(
    file: Opened, layout: TableLayout, rows: pd.DataFrame, chosen: list[int], unit: int | None
) -> pd.DataFrame:
    """Return the cells of the `chosen` columns in turn, with any scale applied, and their units."""
    cells = pd.Series(rows[chosen].to_numpy().T.ravel(), np.tile(rows.index, len(chosen)), object)
    values.check_computed(cells)
    split = each_distinct(cells, split_amount)
    digits, texts = (pd.Series([x[i] for x in split], cells.index, object) for i in (0, 1))
    beside = np.tile(each_distinct(rows[unit], clean), len(chosen)) if unit else [""] * len(cells)
    mark = file.decimal or decimal_mark(digits, (), file.table.delimiter)
    numbers = each_distinct(digits, lambda cell: parse_number(cell, mark)).astype(float)
    for row, cell in cells[numbers.isna()].drop_duplicates().items():
        if not is_missing(cell) or is_number(cell):
            raise ValueError(f"In row {row}, {cell!r} is not a quantity.")

    def header_unit(label: str) -> str:
        loose = tokens(label.replace(unit_of(label), "")) if len(chosen) == 1 else []
        said = f"{' '.join(filter(is_unit_word, loose))} {unit_of(label)}"
        return said if file.unit_of(label) is None else str(file.unit_of(label))

    def read(said: tuple[str, str, str]) -> Unit:
        of_header, in_cell, in_column = said
        try:
            header = parse_unit(f"in {of_header}", "demand_rate")
            return cell_unit(in_cell, "demand_rate").under(_named_unit(in_column)).under(header)
        except UnitError as error:
            text = " ".join(" ".join(said).split())
            raise ValueError(f"The unit {text!r} cannot be used: {error}.") from None

    headers = np.repeat([header_unit(layout.name(c)) for c in chosen], len(rows)).tolist()
    units = each_distinct(
        pd.Series(list(zip(headers, texts, beside, strict=True)), cells.index), read
    )
    written = ~each_distinct(cells, lambda cell: clean(cell) in _NOTHING).to_numpy(bool)
    quantity = np.where(written, numbers, 0.0) * [x.scale for x in units]
    found = {"cell": cells.to_numpy(), "quantity": quantity, "unit": units.to_numpy()}
    return pd.DataFrame(found | {"written": written}, cells.index)
