"""From a grid of cells to a list of quotes: a day, a delivery and a price each."""

import datetime
import re

import pandas as pd

from sensitivity.files.cells.table import NativeNumber, Table
from sensitivity.files.curves.across import contracts_row, read_across
from sensitivity.files.curves.down import HINT, delivery_columns, read_down
from sensitivity.files.history import spellings
from sensitivity.files.history.reshape import in_one_column
from sensitivity.files.selection import key

_HEADER_SEARCH_ROWS = 20


def quotes_in(
    table: Table, today: datetime.date, column: str | None, order: str | None, decimal: str | None
) -> pd.DataFrame:
    """Return a row a quote: ``day``, ``delivery``, ``label``, ``price``.

    ``day`` is NaT if the table has none, and short years then count from `today`.
    """
    table = table.with_cells(table.cells.map(_plain_price).apply(_plain_dates))
    across = read_across(table, today, order, decimal)
    if across is not None:
        return across
    roles = delivery_columns(table, today)
    if not roles or _has_split_dates(table):
        table = in_one_column(table)
        roles = delivery_columns(table, today)
    if not roles:
        raise ValueError(f"No column holds deliveries. {HINT}")
    return read_down(table, roles, today, column, order, decimal)


def holds_quotes(table: Table) -> bool:
    """Whether a sheet could be the one with the curve."""
    today = datetime.date.today()
    return bool(contracts_row(table, today) or delivery_columns(table, today)) or _has_split_dates(
        table
    )


def _has_split_dates(table: Table) -> bool:
    head = table.cells.head(_HEADER_SEARCH_ROWS).map(key)
    return bool(
        head.map(lambda x: bool(re.fullmatch(r"(contract |delivery )?year", x))).any(axis=None)
    )


def _plain_dates(cells: pd.Series) -> pd.Series:
    """Write out the days that a spreadsheet counted, in a column whose header says it has dates."""
    if not any(re.search("date|expiry", key(cell)) for cell in cells.head(_HEADER_SEARCH_ROWS)):
        return cells
    counted = {x for x in cells.unique() if re.fullmatch(r"[2-6]\d{4}", x)}
    days = {x: f"{spellings.counted_meanings(x)['ymd']:%Y-%m-%d}" for x in counted}
    return cells.map(lambda cell: days.get(cell, cell)).astype(object)


def _plain_price(cell: str) -> str:
    """Take off the letter that marks a settlement, a bid or an ask, and read 444-2 as eighths."""
    found = re.fullmatch(r"(\d+[.']\d+)[sAB]", cell.strip())
    if found:
        return found[1]
    found = re.fullmatch(r"(\d{3}|1[0-8]\d\d)-([0246])s?", cell.strip())
    if found:
        return NativeNumber(int(found[1]) + int(found[2]) / 8)
    return cell
