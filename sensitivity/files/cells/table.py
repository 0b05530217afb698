"""The one table reader: CSV, TSV or xlsx, as a grid of text cells.

It knows nothing of headers or types. Prices, items and targets each find their own.
"""

import collections
import csv
import dataclasses
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from sensitivity.files.text import MAX_BYTES, decode, read_bytes

_DELIMITERS = ("\t", ";", ",", "|")
_SNIFFED_LINES = 200
_MAX_CELLS = 20_000_000
_MAX_UNZIPPED_BYTES = 4 * MAX_BYTES
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"


class NativeNumber(str):
    """A number that a workbook stored as a number, so that its point is no guess."""

    __slots__ = ()


@dataclasses.dataclass(frozen=True)
class Table:
    """The cells of a file as typed, without its empty rows and columns.

    Rows and columns are labelled by their numbers in the file, from 1. `delimiter` is
    None for a workbook. `notes` gathers what the user should know about the reading.
    """

    cells: pd.DataFrame
    delimiter: str | None
    notes: list[str]


def read_table(
    path: Path, fits: Callable[[Table], bool], sheet: str | None = None, encoding: str | None = None
) -> Table:
    """Read a table. In a workbook, take `sheet`, or else the only sheet that `fits`."""
    data = read_bytes(path)
    if data.startswith(_OLD_EXCEL_MARK):
        raise ValueError("This is an old .xls or a locked workbook. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        table = _choose_sheet(_read_workbook(data), fits, sheet)
    else:
        table = _read_text(*decode(data, encoding))
    if table.cells.empty:
        raise ValueError("The file has no data.")
    return table


def _table(cells: pd.DataFrame, delimiter: str | None, notes: list[str]) -> Table:
    cells = cells.set_axis(cells.index + 1).set_axis(range(1, cells.shape[1] + 1), axis=1)
    filled = cells.map(lambda cell: bool(cell.strip())).astype(bool)
    return Table(cells.loc[filled.any(axis=1), filled.any(axis=0)], delimiter, notes)


def _sniff(text: str) -> str:
    """Choose the delimiter that splits the most lines alike.

    Decimal commas can split every line alike too, so a comma must win clearly.
    """
    lines = [line for line in text.split("\n", _SNIFFED_LINES)[:_SNIFFED_LINES] if line.strip()]

    def agreement(delimiter: str) -> float:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
        if delimiter == ",":
            return 0.6 * widths.total()
        return (max(widths.values(), default=0) + widths.total()) / 2

    best = max(_DELIMITERS, key=agreement)
    return best if agreement(best) else ","


def _read_text(text: str, notes: list[str]) -> Table:
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
        text = text[declared.end() :]
    try:
        delimiter = declared[1] if declared else _sniff(text)
        spaced = text.count(f"{delimiter} ")
        padded = 2 * spaced > text.count(delimiter) or f'{delimiter} "' in text
        # Title rows are narrower than the data, so pandas must be told the full width.
        widths = [len(row) for row in csv.reader(io.StringIO(text), delimiter=delimiter)]
        _check_cell_count(len(widths) * max(widths, default=0))
        cells = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            names=range(max([1, *widths])),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=padded,
        )
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(
            f"Cannot split the text into cells; is a quote left open? ({error})"
        ) from None
    return _table(cells.fillna(""), delimiter, notes)


def _check_cell_count(count: int) -> None:
    if count > _MAX_CELLS:
        raise ValueError(f"The table has {count:,} cells, and the limit is {_MAX_CELLS:,}.")


def _cell_text(cell: Any) -> str:
    """Write a workbook's cell as a person would have typed it."""
    value, style = cell.value, cell.number_format or ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if "%" in style:
        return NativeNumber(f"{100 * value:.15g}%")
    if isinstance(value, int) and re.fullmatch("0+", style):
        return NativeNumber(str(value).zfill(len(style)))
    return NativeNumber(value)


def _read_workbook(data: bytes) -> dict[str, Table]:
    """Read every sheet through pandas' workbook, whose cells still have their formats."""
    tables = {}
    try:
        unzipped = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unzipped > _MAX_UNZIPPED_BYTES:
            raise ValueError(
                f"Unzipped, it is past the limit of {_MAX_UNZIPPED_BYTES // 2**20} MiB."
            )
        quiet = warnings.catch_warnings(action="ignore", category=UserWarning)  # about styles
        with quiet, pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as file:
            for sheet in file.book.worksheets:
                sheet.reset_dimensions()  # some programs record a wrong size
                rows = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows()]
                width = max(map(len, rows), default=0)
                _check_cell_count(len(rows) * width)
                cells = pd.DataFrame(
                    [row + [""] * (width - len(row)) for row in rows], dtype=object
                )
                tables[sheet.title] = _table(cells, None, [])
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"This is not a readable xlsx workbook ({error}).") from None
    return tables


def _choose_sheet(
    tables: dict[str, Table], fits: Callable[[Table], bool], sheet: str | None
) -> Table:
    if sheet is not None:
        if sheet not in tables:
            raise ValueError(f"There is no sheet {sheet!r}. Choose from {', '.join(tables)}.")
        return tables[sheet]
    filled = [name for name, table in tables.items() if not table.cells.empty]
    names = [name for name in filled if fits(tables[name])] or filled[:1] or [*tables][:1]
    if len(names) != 1:
        raise ValueError(f"Several sheets could hold the data: {', '.join(names)}. Give --sheet.")
    if len(filled) > 1:
        tables[names[0]].notes.append(f"Read the sheet {names[0]!r}.")
    return tables[names[0]]
