"""Finding the dates, the header and the price column in a downloaded price table."""

import re
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from sensitivity.files import dates
from sensitivity.files.numbers import clean, is_missing, is_number
from sensitivity.files.table import Table

_SAMPLED_ROWS = 150
_DATE_NAME = re.compile(
    r"\b(date|datum|fecha|data|day|month|year|period|time|timestamp|datetime|jahr)\b"
)
_PRICE_NAME = re.compile(
    r"\b(price|close|closing|settle|settlement|last|value|spot|preis|kurs|schluss\w*|"
    r"zuletzt|prix|dernier|precio|cierre|prezzo)\b"
)
_OTHER_NAME = re.compile(
    r"\b(open|opening|high|low|vol|volume|change|chg|return|interest|openint|dividends|splits|"
    r"id|no|index|unnamed|year|month|week|day|prev|previous|stock|stocks)\b|%|^#$"
)


class Layout(NamedTuple):
    """Where things are. `body` runs from the first dated row to the last."""

    date_column: int
    read_date: Callable[[str], dates.Readings]
    header: pd.DataFrame
    body: pd.DataFrame
    footer: pd.DataFrame

    def labels(self, column: int) -> list[str]:
        """Return the header cells above `column`, from the top."""
        return [clean(cell) for cell in self.header[column] if cell.strip()]

    def name(self, column: int) -> str:
        """Return the column's header as one string, or its number if it has none."""
        return " ".join(self.labels(column)) or f"column {column}"


def _words(label: str) -> str:
    return clean(label).lower().replace("_", " ")


def _date_columns(table: Table) -> list[tuple[int, Callable[[str], dates.Readings]]]:
    """Return the columns that hold dates, likeliest first, each with its reader."""
    sample, found = table.cells.head(_SAMPLED_ROWS), []
    for column, cells in sample.items():
        named = any(_DATE_NAME.search(_words(cell)) for cell in cells if len(cell) < 40)
        spelled = {cell for cell in cells if dates.readings(cell) and not is_number(cell)}
        # A bare number is a date only under a header that says so, or as yyyymmdd.
        read = dates.counted_readings if named and len(spelled) < 2 else dates.readings
        dated = {
            cell
            for cell in cells
            if read(cell) and (named or not re.fullmatch(r"[\d.,]{1,7}", clean(cell)))
        }
        if dated:
            found.append((len(dated) * (1.5 if named else 1), column, read))
    return [(column, read) for _, column, read in sorted(found, key=lambda entry: -entry[0])]


def has_dates(table: Table) -> bool:
    """Whether some column holds several dates."""
    sample = table.cells.head(_SAMPLED_ROWS)
    return any(
        sum(bool(read(cell)) for cell in sample[column]) > 2
        for column, read in _date_columns(table)
    )


def find_layout(table: Table) -> Layout:
    """Split the table into titles, header, body and footer."""
    columns = _date_columns(table)
    if not columns:
        raise ValueError("No column holds dates. Write them as, say, 2024-01-31.")
    (column, read), cells = columns[0], table.cells
    others = cells.drop(columns=column)

    def dated(i: int) -> bool:
        return bool(read(cells[column].iloc[i]))

    def numeric(i: int) -> bool:
        return any(map(is_number, others.iloc[i]))

    first = next((i for i in range(len(cells)) if dated(i) and numeric(i)), None)
    if first is None:
        raise ValueError("No row holds both a date and a number.")
    # Take in earlier rows that lack only a price, or whose date is mistyped.
    while first and (
        dated(first - 1)
        or (numeric(first - 1) and re.search(r"^\d+\W\d", cells[column].iloc[first - 1]))
    ):
        first -= 1
    last = next(
        i
        for i in reversed(range(len(cells)))
        if dated(i) or (numeric(i) and re.search(r"^\d+\W\d", cells[column].iloc[i]))
    )

    # A title fills one cell. A header row names the columns beside the dates.
    above = cells.iloc[:first]
    filled = above.map(str.strip).ne("")
    is_header = filled.drop(columns=column).any(axis=1) & (filled.sum(axis=1) > 1)
    is_header.iloc[-1:] |= filled.drop(columns=column).any(axis=1).iloc[-1:]
    return Layout(
        column, read, above[is_header], cells.iloc[first : last + 1], cells.iloc[last + 1 :]
    )


def _holds_numbers(cells: pd.Series) -> bool:
    present = [
        cell for cell in cells.iloc[:: len(cells) // _SAMPLED_ROWS + 1] if not is_missing(cell)
    ]
    return (
        2 * sum(map(is_number, present)) > len(present) if present else any(map(is_number, cells))
    )


def find_price_column(layout: Layout, wanted: str | int | None) -> tuple[int, bool]:
    """Return the price column, and whether it was picked from several without being named."""
    columns = [column for column in layout.body if column != layout.date_column]
    numeric = [column for column in columns if _holds_numbers(layout.body[column])]
    listing = ", ".join(repr(layout.name(column)) for column in numeric)
    if wanted is not None:
        name = _words(str(wanted))
        labelled = {c: [*map(_words, layout.labels(c)), _words(layout.name(c))] for c in columns}
        matches = [c for c in columns if name in labelled[c]] or [
            c for c in columns if name == str(c)
        ]
        if len(matches) != 1:
            problem = "Several columns are" if matches else "No column is"
            raise ValueError(
                f"{problem} named {wanted!r}. Choose from {listing}, or give a number."
            )
        return matches[0], False
    if not numeric:
        raise ValueError("No column beside the dates holds numbers.")

    names = {column: _words(layout.name(column)) for column in numeric}
    possible = [c for c in numeric if not _OTHER_NAME.search(names[c])]
    likely = [c for c in possible if _PRICE_NAME.search(names[c])]
    # Beside a column that is just "Close", others are detail. Beside "Gold price", they may
    # be other commodities.
    plain = [c for c in likely if any(_PRICE_NAME.fullmatch(_words(x)) for x in layout.labels(c))]
    named = [c for c in possible if layout.labels(c)]
    for candidates in (numeric, possible, named, plain, likely):
        if len(candidates) == 1:
            return candidates[0], len(numeric) > 1
    raise ValueError(f"Several columns could be the price: {listing}. Choose one with --column.")
