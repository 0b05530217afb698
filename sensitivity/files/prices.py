"""A history of spot prices, from a table in any layout."""

import dataclasses
import datetime
import os
from pathlib import Path

import numpy as np
import pandas as pd

from sensitivity._common.figures import counted
from sensitivity.files.cells.table import Table
from sensitivity.files.history import values
from sensitivity.files.history.columns import find_price_column
from sensitivity.files.history.layout import find_layout, has_dates
from sensitivity.files.history.order import without_clock_changes
from sensitivity.files.history.outliers import find_outliers
from sensitivity.files.history.reshape import in_one_column
from sensitivity.files.history.series import check_one_series
from sensitivity.files.names import unit_of
from sensitivity.files.numbers import clean
from sensitivity.files.opening import Opened, opening
from sensitivity.files.reading import Doubt, Reading
from sensitivity.files.selection import Where
from spotinv_jax._core.display import Displayed, Section


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PriceHistory(Displayed):
    """Positive prices on distinct dates, oldest first.

    Attributes
    ----------
    dates
        NumPy datetimes: whole days, unless some day has several prices.
    notes
        What was left out and what was chosen in reading the file, as sentences.
    unit
        What the header says of the prices' unit. They are as written, and not converted.
    reading
        How the file was read, if it came from one.
    """

    dates: np.ndarray
    prices: np.ndarray
    notes: tuple[str, ...] = ()
    unit: str = ""
    reading: Reading | None = None

    def _sections(self) -> list[Section]:
        title = f"History of {counted(len(self.prices), 'price')}"
        return [Section.of_columns(title, {"date": self.dates, "price": self.prices}, self.notes)]


def read_prices(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    where: Where | None = None,
    recipe: str | os.PathLike[str] | None = None,
) -> PriceHistory:
    """Read a price history from a text, Excel, Parquet or JSON file, as it was downloaded.

    Rows with a missing, zero or negative price are left out, and counted in ``notes``.
    The options are needed only where the file is ambiguous, and the error then says so.

    Parameters
    ----------
    path
        The file.
    column
        The price column's header, or its number from 1.
    date_order
        ``"dmy"``, ``"mdy"`` or ``"ymd"``.
    decimal
        The decimal mark, ``"."`` or ``","``.
    sheet, encoding
        A workbook's sheet, or a text file's code page.
    where
        The rows to keep from a long table, as in ``{"commodity": "Maize"}``. Case is ignored.
    recipe
        A file from ``spotinv read --save``, which settles all of the above.

    Returns
    -------
    PriceHistory

    Raises
    ------
    ValueError
        If the file cannot be read, or could be read in two ways. The message names the remedy.
    """
    options = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "date_order": date_order}
    with opening("prices", Path(path), holds_dates, where, recipe, **options) as file:
        frame = dated_prices(file, column)
        notes = file.table.notes
        if len(frame) < 2:
            count = counted(len(frame), "usable price")
            raise ValueError(f"The history is too short: it has {count}.")
        moments = frame["date"].to_numpy("datetime64[s]")
        prices = frame["price"].to_numpy(copy=True)
        days = moments.astype("datetime64[D]")
        dates = days if np.unique(days).size == days.size else moments
        notes += [*_in_the_future(dates), *find_outliers(dates, prices)]
        return PriceHistory(
            dates, prices, tuple(notes), frame.attrs["unit"], file.close(len(frame))
        )


def _in_the_future(dates: np.ndarray) -> list[str]:
    ahead = np.sum(dates > np.datetime64(datetime.date.today()) + np.timedelta64(2, "D"))
    text = (
        f"{ahead:,} of the prices are dated in the future, up to {dates[-1]}. If this is a forward "
        "curve, give it with --forward."
    )
    return [Doubt(text)] if ahead else []


def holds_dates(table: Table) -> bool:
    """Whether a sheet could be the one with the prices."""
    return has_dates(in_one_column(Table(table.cells, table.delimiter)))


def dated_prices(file: Opened, column: str | int | None) -> pd.DataFrame:
    """Take the steps from cells to one series: a date and a price a row, oldest first."""
    table = in_one_column(file.table)
    date_order = file.date_order
    decimal = file.decimal
    layout = find_layout(table, dates=file.column_of("date"))
    chosen, was_picked = find_price_column(layout, file.column_of("price", column))
    if was_picked:
        table.notes.append(f"Took the prices from {layout.name(chosen)!r}; --column changes that.")
    rows, moments = values.dated_rows(table, layout, chosen, date_order)
    frame = pd.DataFrame(
        {
            "date": without_clock_changes(moments, table.notes),
            "price": values.prices_in(table, layout, rows, chosen, decimal),
            "typed": rows[layout.date_column].map(clean),
        }
    )
    frame = values.usable(frame, table.notes)
    check_one_series(layout, chosen, frame)
    frame = values.distinct(frame, table.notes)
    frame.attrs["unit"] = unit = file.unit_of(layout.name(chosen)) or unit_of(layout.name(chosen))
    if len(frame):
        example = f"{clean(rows.at[frame.index[-1], chosen])} → {frame['price'].iloc[-1]:g}"
        dates = values.date_example(layout, rows, moments)
        used = {layout.date_column: dates, chosen: ("price", unit.strip("()[] "), example)}
        values.account_for(table, layout, used)
    return frame
