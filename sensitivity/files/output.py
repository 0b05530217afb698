"""Writing result tables as CSV, Parquet or xlsx, whole or a piece at a time."""

import codecs
import contextlib
import datetime
import functools
import math
import os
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


def check_table_size(path: Path, rows: int) -> None:
    """Refuse, before any work is done, a format that cannot hold so many `rows`."""
    if path.suffix.lower() == ".xlsx" and rows >= _SHEET_ROWS:
        raise ValueError(
            f"A sheet holds {_SHEET_ROWS - 1:,} rows, and there are {rows:,}. Use .csv or .parquet."
        )


def as_csv(frame: pd.DataFrame, header: bool = True, separator: str = ",") -> str:
    """Return the table as text in which no cell is a formula."""
    safe = frame.set_axis([defuse(str(label)) for label in frame], axis=1)
    for i, (_, column) in enumerate(safe.items()):
        if pd.api.types.is_string_dtype(column.dtype):
            safe.isetitem(i, column.map(defuse, na_action="ignore"))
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
                marked = True
                data = codecs.BOM_UTF8 + path.read_bytes() + data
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


def write_cell(sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
    """Write to a sheet of XlsxWriter's. Text stays text, and what is missing stays empty."""
    if pd.isna(value) or value == "":
        return
    if isinstance(value, datetime.date):
        sheet.write_datetime(row, column, value, style)
    elif isinstance(value, int | float) and math.isfinite(value):
        sheet.write_number(row, column, value, style)
    elif len(str(value)) > _CELL_LETTERS:
        raise ValueError(f"A cell has over {_CELL_LETTERS:,} letters. Use .csv or .parquet.")
    else:
        sheet.write_string(row, column, str(value), style)


@contextlib.contextmanager
def _appending_sheet(path: Path) -> Iterator[Append]:
    import xlsxwriter

    book = xlsxwriter.Workbook(path, {"constant_memory": True})
    sheet = book.add_worksheet("results")
    sheet.freeze_panes(1, 0)
    bold = book.add_format({"bold": True})
    written = 0

    def append(frame: pd.DataFrame) -> None:
        nonlocal written
        if not written:
            for column, label in enumerate(map(str, frame)):
                sheet.set_column(column, column, max(12, len(label) + 3))
                write_cell(sheet, 0, column, label, bold)
        for row in frame.itertuples(index=False):
            written += 1
            for column, value in enumerate(row):
                write_cell(sheet, written, column, value)

    try:
        yield append
    finally:
        if written:
            book.close()


_WRITERS: dict[str, Callable[[Path], contextlib.AbstractContextManager[Append]]] = {
    ".csv": functools.partial(_appending_text, separator=","),
    ".tsv": functools.partial(_appending_text, separator="\t"),
    ".parquet": _appending_parquet,
    ".pq": _appending_parquet,
    ".xlsx": _appending_sheet,
}
TABLES = tuple(_WRITERS)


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
