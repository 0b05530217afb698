"""`read_prices`."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from sensitivity.files import dates
from sensitivity.files.numbers import (
    check_decimal,
    clean,
    decimal_mark,
    is_missing,
    is_number,
    parse_number,
)
from sensitivity.files.price_layout import Layout, find_layout, find_price_column, has_dates
from sensitivity.files.table import Table, read_table
from sensitivity.files.text import naming
from sensitivity.formatting import counted

_SHOWN = 3


@dataclasses.dataclass(frozen=True, eq=False)
class PriceHistory:
    """Positive prices on distinct dates, oldest first.

    Attributes
    ----------
    dates
        NumPy datetimes: whole days, unless some day has several prices.
    notes
        What was left out and what was chosen in reading the file, as sentences.
    """

    dates: np.ndarray
    prices: np.ndarray
    notes: tuple[str, ...] = ()


def read_prices(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> PriceHistory:
    """Read a price history from a CSV, TSV or xlsx file, as it was downloaded.

    Rows with a missing, zero or negative price are left out, and counted in ``notes``.
    The options are needed only where the file is ambiguous, and the error then says so.

    Parameters
    ----------
    column
        The price column's header, or its number from 1.
    date_order
        ``"dmy"``, ``"mdy"`` or ``"ymd"``.
    decimal
        The decimal mark, ``"."`` or ``","``.
    sheet, encoding
        A workbook's sheet, or a text file's code page.
    """
    check_decimal(decimal)
    if date_order not in (None, *dates.ORDERS):
        raise ValueError(
            f"date_order is {date_order!r}, but must be one of {', '.join(dates.ORDERS)}."
        )
    with naming(path := Path(path)):
        table = read_table(path, has_dates, sheet, encoding)
        layout = find_layout(table)
        chosen, was_picked = find_price_column(layout, column)
        if was_picked:
            table.notes.append(
                f"Took the prices from {layout.name(chosen)!r}; --column changes that."
            )
        rows, moments = _dated_rows(table, layout, chosen, date_order)
        prices = _prices(table, layout, rows, chosen, decimal)
        frame = pd.DataFrame({"date": moments, "price": prices, "typed": rows[layout.date_column]})
        return _history(frame, table.notes)


def _left_out(notes: list[str], reason: str, examples: Sequence[object]) -> None:
    if len(examples):
        shown = ", ".join(map(str, examples[:_SHOWN])) + ", ..." * (len(examples) > _SHOWN)
        notes.append(f"Left out {counted(len(examples), 'row')} {reason} ({shown}).")


def _dated_rows(
    table: Table, layout: Layout, column: int, order: str | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the body's rows that have a date, and those dates."""
    cells = layout.body[layout.date_column].to_dict()
    found = {row: options for row, cell in cells.items() if (options := layout.read_date(cell))}
    undated = [row for row in cells if row not in found]
    for row in undated:
        if not is_missing(cells[row]) and is_number(layout.body.at[row, column]):
            raise ValueError(f"In row {row}, {cells[row]!r} is not a date.")
    _left_out(
        table.notes, "with no date", [f"row {row}" for row in (*undated, *layout.footer.index)]
    )
    return layout.body.loc[list(found)], dates.resolve(cells, found, order)


def _prices(
    table: Table, layout: Layout, rows: pd.DataFrame, column: int, decimal: str | None
) -> pd.Series:
    cells, others = rows[column], rows.drop(columns=[layout.date_column, column])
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
        if not is_missing(cell) and any(map(str.isdigit, cell)):
            raise ValueError(
                f"In row {row}, {cell!r} is not a price with the decimal mark {decimal!r}."
            )
    return prices


def _history(frame: pd.DataFrame, notes: list[str]) -> PriceHistory:
    """Drop unusable and repeated rows, saying so, and sort the rest."""
    typed = frame["typed"].map(clean)
    _left_out(notes, "with a missing price", list(typed[frame["price"].isna()]))
    _left_out(notes, "with a zero or negative price", list(typed[frame["price"] <= 0]))
    frame = frame[frame["price"] > 0].sort_values("date", kind="stable")

    repeated = frame.duplicated(["date", "price"])
    _left_out(notes, "that repeated an earlier one", list(typed[frame.index[repeated]]))
    frame = frame[~repeated]
    clashes = frame[frame.duplicated("date", keep=False)]
    if len(clashes):
        (row, other), (price, other_price) = clashes.index[:2], clashes["price"].iloc[:2]
        raise ValueError(
            f"The date {typed[row]} is a duplicate, with two prices: {price:g} in row {row} and "
            f"{other_price:g} in row {other}. Keep one series, with one price for each date."
        )
    if len(frame) < 2:
        raise ValueError(f"The history is too short: it has {counted(len(frame), 'usable price')}.")

    moments = frame["date"].to_numpy("datetime64[s]")
    days = moments.astype("datetime64[D]")
    one_a_day = np.unique(days).size == days.size
    return PriceHistory(
        days if one_a_day else moments, frame["price"].to_numpy(copy=True), tuple(notes)
    )
