"""Reading a forward curve: a table of delivery dates or maturities, and prices."""

import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sensitivity._common.constants import YEAR, YEARS
from sensitivity.files.cells.reading import read_table
from sensitivity.files.cells.table import Table
from sensitivity.files.history import values
from sensitivity.files.history.columns import find_price_column
from sensitivity.files.history.layout import Layout
from sensitivity.files.names import time_unit_in
from sensitivity.files.numbers import clean, is_number
from sensitivity.files.prices import dated_prices, holds_dates
from sensitivity.files.selection import Where, key, select
from sensitivity.files.text import naming

_HEADER = re.compile(r"(maturity|tenor|term|t|time|(years|months|weeks|days))\b.*")
_MATURITY = re.compile(r"(?:([mqy]) ?\+ ?(\d+))|(\d+(?:[.,]\d+)?) ?(?:([dwmqy])[a-z]*)?")
_UNITS = {unit[0]: years for unit, years in YEARS.items()}
# Whole numbers up to this are taken for years if nothing names their unit.
_PLAINLY_YEARS = 10


class ForwardCurve(NamedTuple):
    """Prices by the years to their delivery, and notes on the reading."""

    maturities: np.ndarray
    prices: np.ndarray
    notes: list[str]


def read_forward_curve(
    path: Path,
    as_of: np.datetime64,
    column: str | None = None,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    where: Where | None = None,
) -> ForwardCurve:
    """Read a curve. Delivery dates count from `as_of`."""
    with naming(path):
        table = read_table(path, lambda t: bool(_layout(t)) or holds_dates(t), sheet, encoding)
        table = select(table, where)
        if layout := _layout(table):
            rows, (chosen, _) = layout.body, find_price_column(layout, column)
            years = _years(table, layout)
            prices = values.prices_in(table, layout, rows, chosen, decimal)
            frame = pd.DataFrame(
                {"date": years, "price": prices, "typed": rows[layout.date_column]}
            )
            frame = values.distinct(values.usable(frame, table.notes), table.notes)
            return ForwardCurve(frame["date"].to_numpy(), frame["price"].to_numpy(), table.notes)

        try:
            frame = dated_prices(table, column, date_order, decimal, ahead=True)
        except ValueError as error:
            if holds_dates(table):
                raise
            hint = 'Or give maturities such as 0.5 or 6M, under the header "maturity".'
            raise ValueError(f"{error} {hint}") from None
        years = (frame["date"].to_numpy("datetime64[s]") - as_of) / YEAR
        # A contract for this month may be written as its first day.
        if np.any(years < -YEARS["month"] * 1.05):
            raise ValueError(
                f"The delivery date {frame['typed'].iloc[0]} is before {as_of}, the day of the "
                "spot price. Give the day on which the curve was quoted with --as-of."
            )
        table.notes.append(f"Counted the time to delivery from {as_of}; --as-of changes that.")
        return ForwardCurve(np.maximum(years, 0), frame["price"].to_numpy(), table.notes)


def _is_maturity(cell: str) -> bool:
    found = _MATURITY.fullmatch(key(cell))
    return key(cell) in ("spot", "cash") or bool(found and not re.fullmatch(r"20\d\d+", key(cell)))


def _layout(table: Table) -> Layout | None:
    """Find a column of maturities under a header that says so, or with their units, as in 3M."""
    cells = table.cells
    for place in range(min(len(cells) - 1, 20)):
        for column, label in cells.iloc[place].items():
            below = cells[column].iloc[place + 1 :]
            known = below.map(_is_maturity).to_numpy(bool)
            with_units = (
                below.map(lambda cell: bool(re.search(r"\d ?[a-z]|\+", key(cell)))).mean() > 0.5
            )
            if (
                known[0]
                and known.mean() > 0.5
                and not _is_maturity(label)
                and (_HEADER.fullmatch(key(label)) or with_units)
            ):
                return _split(cells, column, place + 1, place + 2 + np.flatnonzero(known)[-1])
    return None


def _split(cells: pd.DataFrame, column: int, first: int, end: int) -> Layout:
    """Cut the table around its maturities. A priced row above them is data, and no header."""
    while (
        first
        and any(map(is_number, cells.iloc[first - 1]))
        and not _HEADER.fullmatch(key(cells[column].iloc[first - 1]))
    ):
        first -= 1
    cuts = 0, max(first - 1, 0), first, end, None
    return Layout(column, lambda cell: {}, *(cells.iloc[a:b] for a, b in pairwise(cuts)))


def _years(table: Table, layout: Layout) -> list[float]:
    cells, named = layout.body[layout.date_column], time_unit_in(layout.name(layout.date_column))
    values.left_out(table.notes, "with no maturity", [f"row {row}" for row in layout.footer.index])
    years, bare = [], []
    for row, cell in cells.items():
        if not _is_maturity(cell):
            raise ValueError(f"In row {row}, {clean(cell)!r} is not a maturity, such as 0.5 or 6M.")
        found = _MATURITY.fullmatch(key(cell))
        count = float((found[2] or found[3]).replace(",", ".")) if found else 0.0
        unit = found and (found[1] or found[4])
        bare += [] if unit or not found else [count]
        years.append(count * (_UNITS[unit] if unit else YEARS[named or "year"]))
    if bare and not named:
        if max(bare) > _PLAINLY_YEARS and all(count % 1 == 0 for count in bare):
            raise ValueError(
                'The maturities have no unit. Name it in the header, as in "maturity (months)".'
            )
        table.notes.append("Took the maturities to be in years.")
    return years
