"""The one table reader: it tells the kind of file from its bytes, and chooses the sheet."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sensitivity.files.cells import structured, workbooks
from sensitivity.files.cells.delimited import read_delimited
from sensitivity.files.cells.table import Table, TooLarge
from sensitivity.files.text import decode, read_bytes

_BINARY: dict[bytes, tuple[Callable[..., dict[str, Table]], str]] = {
    b"PK\x03\x04": (workbooks.read_xlsx, "xlsx workbook"),
    b"\xd0\xcf\x11\xe0": (workbooks.read_xls, "xls workbook, or it has a password"),
    b"PAR1": (structured.read_parquet, "Parquet file"),
}


class NoSuchSheet(ValueError):
    """The workbook has no sheet of the name that was asked for."""


def read_table(
    path: Path, fits: Callable[[Table], bool], sheet: str | None = None, encoding: str | None = None
) -> Table:
    """Read a table. Of several, take `sheet`, or else the only visible one that `fits`."""

    def wanted(name: str) -> bool:
        return sheet is None or _same_name(name, sheet)

    tables, notes = _read_tables(read_bytes(path), path.suffix.lower(), encoding, wanted)
    table = tables[""] if "" in tables else _choose_sheet(tables, fits, sheet)
    if table.cells.empty:
        raise ValueError("The file has no data.")
    table.notes[:0] = notes
    return table


def _same_name(name: str, other: str) -> bool:
    return name.strip().casefold() == other.strip().casefold()


def _read_tables(
    data: bytes, suffix: str, encoding: str | None, wanted: Callable[[str], bool]
) -> tuple[dict[str, Table], list[str]]:
    for mark, (read, kind) in _BINARY.items():
        if data.startswith(mark):
            return _guarded(functools.partial(read, wanted=wanted), data, kind), []
    text, notes = decode(data, encoding)
    opening = "".join(text[:1000].split())[:2]
    if suffix in (".json", ".jsonl") or opening in ("[{", "[[", '{"'):
        return _guarded(structured.read_json, text, "JSON file"), notes
    return {"": read_delimited(text)}, notes


def _guarded(read: Callable[[Any], dict[str, Table]], content: Any, kind: str) -> dict[str, Table]:
    try:
        return read(content)
    except TooLarge:
        raise
    except Exception as error:  # each library has its own errors for damaged bytes
        reason = str(error).strip().split("\n")[0][:200] or type(error).__name__
        raise ValueError(
            f"This is not a readable {kind} ({reason}). Save it again, as xlsx or CSV."
        ) from None


def _choose_sheet(
    tables: dict[str, Table], fits: Callable[[Table], bool], sheet: str | None
) -> Table:
    if sheet is not None:
        alike = [name for name in tables if _same_name(name, sheet)]
        if not alike:
            raise NoSuchSheet(f"There is no sheet {sheet!r}. Choose from {', '.join(tables)}.")
        return tables[sheet if sheet in tables else alike[0]]
    filled = [name for name, table in tables.items() if not table.cells.empty]
    visible = [name for name in filled if not tables[name].hidden]
    names = [name for name in visible if fits(tables[name])]
    if not names and (hidden := [name for name in filled if fits(tables[name])]):
        raise ValueError(f"Only a hidden sheet holds the data: {', '.join(hidden)}. Give --sheet.")
    names = names or visible[:1]
    if not names:
        raise ValueError("The file has no data.")
    if len(names) > 1:
        raise ValueError(f"Several sheets could hold the data: {', '.join(names)}. Give --sheet.")
    if len(filled) > 1:
        tables[names[0]].notes.append(f"Read the sheet {names[0]!r}.")
    return tables[names[0]]


def every_table(path: Path, encoding: str | None) -> list[Table]:
    """Return a file's table, or that of each sheet."""
    return list(_read_tables(read_bytes(path), path.suffix.lower(), encoding, bool)[0].values())


def sheet_names(path: Path) -> list[str]:
    """Return the names of a workbook's sheets, or none for any other file."""
    data = read_bytes(path)
    is_workbook = data.startswith(tuple(_BINARY)) and not data.startswith(b"PAR1")
    return list(_read_tables(data, "", None, lambda name: False)[0]) if is_workbook else []
