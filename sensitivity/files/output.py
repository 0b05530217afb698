"""Writing result tables as CSV, Parquet or xlsx, whole or a piece at a time."""

import codecs
import contextlib
import datetime
import functools
import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from sensitivity.files.writing import Draft, defuse

Append = Callable[[pd.DataFrame], None]

_SHEET_ROWS = 2**20
_CELL_LETTERS = 32_767
# What XML cannot hold, and what Excel would take for its own way of writing that.
_ESCAPED = re.compile(r"[\0-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def check_table_path(path: Path, rows: int = 0) -> None:
    """Refuse, before any work is done, a path that a table of `rows` could not be written to."""
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(
            f"Cannot tell the format of {path}. End it in .csv, .tsv, .xlsx or .parquet."
        )
    if path.suffix.lower() == ".xlsx" and rows >= _SHEET_ROWS:
        raise ValueError(
            f"A sheet holds {_SHEET_ROWS - 1:,} rows, and there are {rows:,}. Use .csv or .parquet."
        )


def as_csv(frame: pd.DataFrame, header: bool = True, separator: str = ",") -> str:
    """Return the table as text in which no cell is a formula."""
    safe = frame.set_axis([defuse(str(label)) for label in frame], axis=1)
    for i, (_, column) in enumerate(safe.items()):
        if pd.api.types.is_string_dtype(column.dtype):
            safe.isetitem(i, column.map(defuse))
    return safe.to_csv(index=False, header=header, sep=separator, lineterminator="\n")


@contextlib.contextmanager
def _appending_text(path: Path, separator: str) -> Iterator[Append]:
    marked = False
    with path.open("wb") as file:

        def append(frame: pd.DataFrame) -> None:
            nonlocal marked
            start = file.tell()
            data = as_csv(frame, start == 0, separator).encode()
            if not (marked or data.isascii()):  # without the mark, Excel assumes a code page
                marked, data = True, codecs.BOM_UTF8 + path.read_bytes() + data
                start = file.seek(0)
            try:
                file.write(data)
                file.flush()
            except BaseException:
                os.truncate(path, start)  # leave no half row
                raise

        yield append


@contextlib.contextmanager
def _appending_parquet(path: Path) -> Iterator[Append]:
    with contextlib.ExitStack() as stack:
        writer = None

        def append(frame: pd.DataFrame) -> None:
            nonlocal writer
            piece = pa.Table.from_pandas(frame, preserve_index=False)
            writer = writer or stack.enter_context(
                pyarrow.parquet.ParquetWriter(path, piece.schema)
            )
            writer.write_table(piece)

        yield append


def sheet_cell(sheet: Any, value: Any, bold: bool = False, number_format: str = "") -> Any:
    """Return a cell for a sheet that is written row by row. Text stays text, and NaN is empty."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font

    if pd.isna(value) or value == "":
        return None
    if isinstance(value, datetime.date) or (
        isinstance(value, int | float) and math.isfinite(value)
    ):
        if not (bold or number_format):
            return value
        cell = WriteOnlyCell(sheet, value)
        cell.number_format = number_format or cell.number_format
    elif len(str(value)) > _CELL_LETTERS:
        raise ValueError(f"A cell has over {_CELL_LETTERS:,} letters. Use .csv or .parquet.")
    else:
        cell = WriteOnlyCell(sheet, _ESCAPED.sub(lambda x: f"_x{ord(x[0]):04X}_", str(value)))
        cell.data_type = "s"  # never a formula, or an error such as #N/A
    if bold:
        cell.font = Font(bold=True)
    return cell


@contextlib.contextmanager
def _appending_sheet(path: Path) -> Iterator[Append]:
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    book, started = Workbook(write_only=True), False
    sheet = book.create_sheet("results")
    sheet.freeze_panes = "A2"

    def append(frame: pd.DataFrame) -> None:
        nonlocal started
        if not started:
            for i, label in enumerate(frame, 1):
                sheet.column_dimensions[get_column_letter(i)].width = max(12, len(str(label)) + 3)
            sheet.append([sheet_cell(sheet, str(label), bold=True) for label in frame])
            started = True
        for row in frame.itertuples(index=False):
            sheet.append([sheet_cell(sheet, value) for value in row])

    try:
        yield append
    finally:
        if started:
            book.save(path)


_WRITERS: dict[str, Callable[[Path], contextlib.AbstractContextManager[Append]]] = {
    ".csv": functools.partial(_appending_text, separator=","),
    ".tsv": functools.partial(_appending_text, separator="\t"),
    ".parquet": _appending_parquet,
    ".pq": _appending_parquet,
    ".xlsx": _appending_sheet,
}


@contextlib.contextmanager
def appending(path: Path, on_partial: Callable[[Path], None]) -> Iterator[tuple[Append, Draft]]:
    """Yield a function that adds rows to a table, which becomes `path` when all are in.

    Until then the rows are in ``name.partial.ext``. If the work stops early, that file
    stays and is passed to `on_partial`, and any file already at `path` is untouched.
    """
    draft = Draft.beside(path, "partial")
    try:
        with _WRITERS[path.suffix.lower()](draft.path) as append:
            yield append, draft
        draft.publish()
    except BaseException:
        if draft.path.exists() and draft.path.stat().st_size:
            on_partial(draft.path)
        else:
            draft.path.unlink(missing_ok=True)
        raise
