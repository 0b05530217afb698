"""Reading every table under the same options."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from sensitivity.cli.inputs import is_item_file
from sensitivity.files.cells.reading import NoSuchSheet, sheet_names
from sensitivity.files.selection import key

T = TypeVar("T")


def _where(args: argparse.Namespace) -> dict[str, str]:
    where: dict[str, str] = {}
    for text in args.where:
        name, equals, value = text.partition("=")
        if not equals or not name.strip():
            raise ValueError(f"Cannot read --where {text}. Write it as commodity=Maize.")
        if key(name) in map(key, where):
            raise ValueError(f"--where names {name} twice, but a row has only one.")
        where[name] = value
    return where


def read(
    reader: Callable[..., T], path: Path, args: argparse.Namespace, *rest: Any, **more: Any
) -> T:
    """Call `reader` with the command's options.

    With several tables, ``--where`` is for the first of the history, the curves, the items and
    the usage, and ``--sheet`` is for each workbook that has such a sheet.
    """
    tables = [
        getattr(args, name, None) for name in ("prices", "forward", "curves", "file", "usage")
    ]
    first, *others = [table for table in tables if table and not is_item_file(table)] or [path]
    options = {"decimal": args.decimal, "encoding": args.encoding, **more}
    options["where"] = _where(args) if path == first else None
    try:
        return reader(path, *rest, sheet=args.sheet, **options)
    except NoSuchSheet:
        if not any(
            key(args.sheet) in map(key, sheet_names(x)) for x in (first, *others) if x != path
        ):
            raise
        return reader(path, *rest, **options)
