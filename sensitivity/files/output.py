"""Writing result tables as CSV or Parquet, whole or a piece at a time."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from sensitivity.files.writing import Draft, defuse

Append = Callable[[pd.DataFrame], None]

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_PARQUET = (".parquet", ".pq")


def check_table_path(path: Path) -> None:
    """Refuse, before any work is done, a path that no table could be written to."""
    if path.suffix.lower() not in (*_SEPARATORS, *_PARQUET):
        raise ValueError(f"Cannot tell the format of {path}. End it in .csv, .tsv or .parquet.")


def as_csv(frame: pd.DataFrame, header: bool = True, separator: str = ",") -> str:
    """Return the table as text in which no cell is a formula."""
    safe = frame.set_axis([defuse(str(label)) for label in frame], axis=1)
    for i, (_, column) in enumerate(safe.items()):
        if pd.api.types.is_string_dtype(column.dtype):
            safe.isetitem(i, column.map(defuse))
    return safe.to_csv(index=False, header=header, sep=separator, lineterminator="\n")


@contextlib.contextmanager
def _appending_text(path: Path, separator: str) -> Iterator[Append]:
    with path.open("wb") as file:

        def append(frame: pd.DataFrame) -> None:
            start = file.tell()
            data = as_csv(frame, start == 0, separator).encode()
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


@contextlib.contextmanager
def appending(path: Path, on_partial: Callable[[Path], None]) -> Iterator[tuple[Append, Draft]]:
    """Yield a function that adds rows to a table, which becomes `path` when all are in.

    Until then the rows are in ``name.partial.ext``. If the work stops early, that file
    stays and is passed to `on_partial`, and any file already at `path` is untouched.
    """
    draft, suffix = Draft.beside(path, "partial"), path.suffix.lower()
    try:
        pieces = (
            _appending_parquet(draft.path)
            if suffix in _PARQUET
            else _appending_text(draft.path, _SEPARATORS[suffix])
        )
        with pieces as append:
            yield append, draft
        draft.publish()
    except BaseException:
        if draft.path.exists() and draft.path.stat().st_size:
            on_partial(draft.path)
        else:
            draft.path.unlink(missing_ok=True)
        raise
