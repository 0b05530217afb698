"""Reading the dates and the prices out of their columns, and accounting for every row."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from sensitivity.files.cells.table import Table, Uncomputed
from sensitivity.files.history.layout import TableLayout
from sensitivity.files.history.order import resolve
from sensitivity.files.history.spellings import SUMMARY
from sensitivity.files.numbers import (
    clean,
    currency_in,
    decimal_mark,
    is_missing,
    is_number,
    parse_number,
)
from sensitivity.files.reading import ColumnReading, distinct_headers, left_out
from sensitivity.files.units.parsing import money_in


def check_computed(cells: pd.Series) -> None:
    """Refuse a column that holds a formula with no value."""
    for row, cell in cells.items():
        if isinstance(cell, Uncomputed):
            raise ValueError(f"In row {row}, {cell.problem}")


def dated_rows(
    table: Table, layout: TableLayout, column: int, order: str | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the body's rows that have a date, and those dates."""
    cells = layout.body[layout.date_column].to_dict()
    found = {row: options for row, cell in cells.items() if (options := layout.read_date(cell))}
    summaries = [row for row in cells if row not in found and SUMMARY.search(cells[row])]
    undated = [row for row in cells if row not in found and not SUMMARY.search(cells[row])]
    left_out(table.notes, "of averages or totals", [f"row {row}" for row in summaries])
    for row in undated:
        if not is_missing(cells[row]) and is_number(layout.body.at[row, column]):
            raise ValueError(f"In row {row}, {cells[row]!r} {_why_no_date(cells[row])}")
    priced = layout.titles.index[layout.titles[column].map(is_number).astype(bool)]
    left_out(
        table.notes,
        "with no date",
        [f"row {row}" for row in (*priced, *undated, *layout.footer.index)],
    )
    return layout.body.loc[list(found)], resolve(cells, found, order, table.notes)


def _why_no_date(cell: str) -> str:
    week = re.search(r"(?i)([12]\d{3})\D*5[34]$|^\D*5[34]\D+([12]\d{3})$", clean(cell))
    if week:
        return (
            f"is no week: in the ISO count, {week[1] or week[2]} has fewer. Excel's WEEKNUM counts "
            "a few days at each end of a year as a week. Use ISOWEEKNUM, or each week's first day."
        )
    return "is not a date with a year, such as 2024-01-31."


def account_for(table: Table, layout: TableLayout, used: Mapping[int, tuple[str, ...]]) -> None:
    """Enter every column in the account. Those `used` have a field, a unit and an example."""
    columns = layout.header.columns
    names = distinct_headers({c: " ".join(layout.labels(c)) for c in columns})
    table.account.columns[:0] = [ColumnReading(names[c], *used.get(c, ())) for c in columns]


def date_example(layout: TableLayout, rows: pd.DataFrame, moments: np.ndarray) -> tuple[str, ...]:
    """Return the account of the dates. Its example is late in a month, where the order shows."""
    days = moments.astype("datetime64[D]")
    place = np.argmax(days - days.astype("datetime64[M]"))
    return "date", "", f"{clean(rows[layout.date_column].iloc[place])} → {days[place]}"


def prices_in(
    table: Table, layout: TableLayout, rows: pd.DataFrame, column: int, decimal: str | None
) -> pd.Series:
    """Return the prices in `rows`, with NaN for a missing one."""
    cells = rows[column]
    others = rows.drop(columns=[layout.date_column, column], errors="ignore")
    check_computed(cells)
    _check_one_currency(cells)
    after = column + 1
    if (
        table.delimiter == ","
        and after in others
        and layout.labels(column)
        and not layout.labels(after)
    ):
        for row, cell in others[after].items():
            if clean(cell)[:1].isdigit():
                raise ValueError(
                    f"Row {row} has more cells than the header: '{cells[row]},{cell}' may be one "
                    "number. Put quotes around numbers that contain commas."
                )
    decimal = decimal or decimal_mark(cells, others.to_numpy().flat, table.delimiter)
    prices = cells.map(lambda cell: parse_number(cell, decimal)).astype(float)
    for row, cell in cells[~np.isfinite(prices) | cells.map(lambda cell: "%" in cell)].items():
        if cell.strip() == '"' or (not is_missing(cell) and any(map(str.isdigit, cell))):
            raise ValueError(
                f"In row {row}, {cell!r} is not a price with the decimal mark {decimal!r}."
            )
    return prices


def _check_one_currency(cells: pd.Series) -> None:
    signs = {
        cell: currency_in(cell)
        for cell in cells
        if not cell[-1:].isdigit() or not cell[:1].isdigit()
    }
    kinds = {
        (money_in(x.casefold()) or (x,))[0]: cell
        for cell, x in signs.items()
        if x and is_number(cell)
    }
    if len(kinds) > 1:
        first, second, *_ = kinds.values()
        raise ValueError(
            f"The prices are in more than one currency, as in {first!r} and {second!r}. Convert "
            "them to one, or keep the rows of one."
        )


def usable(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop the rows without a positive price, saying so."""
    left_out(notes, "with a missing price", list(frame["typed"][frame["price"].isna()]))
    left_out(notes, "with a zero or negative price", list(frame["typed"][frame["price"] <= 0]))
    return frame[frame["price"] > 0]


def distinct(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Sort by date, and drop exact repeats, saying so. Two prices on one date are an error."""
    frame = frame.sort_values("date", kind="stable")
    repeated = frame.duplicated(["date", "price"])
    left_out(notes, "that repeated an earlier one", list(frame["typed"][repeated]))
    frame = frame[~repeated]
    clashes = frame[frame.duplicated("date", keep=False)]
    if len(clashes):
        row, other = clashes.index[:2]
        price, other_price = clashes["price"].iloc[:2]
        raise ValueError(
            f"The date {frame['typed'][row]} is a duplicate, with two prices: {price:g} in row "
            f"{row} and {other_price:g} in row {other}. Keep one series, with one price for "
            "each date, or choose one with --where."
        )
    return frame
