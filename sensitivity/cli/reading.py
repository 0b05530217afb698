"""Reading every file under the same options, or under its recipe."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sensitivity.estimation.prices import parse_date
from sensitivity.files.cells.reading import NoSuchSheet, every_table, sheet_names
from sensitivity.files.items.single import is_item_file
from sensitivity.files.recipe import Recipe, load_recipe
from sensitivity.files.selection import has_rows, key

T = TypeVar("T")

# The arguments that name a file of each kind. A table of targets is read as one of items.
_FILES = {
    "prices": ("prices",),
    "curves": ("forward", "curves"),
    "items": ("file", "files"),
    "usage": ("usage",),
    "breaks": ("breaks",),
    "open-orders": ("open_orders",),
    "forecast": ("forecast",),
    "suppliers": ("suppliers",),
    "purchases": ("purchases",),
}


def supply_files(args: argparse.Namespace) -> list[Path | None]:
    """Return the files that say more of the items' supply. Any may be None."""
    names = "breaks", "open_orders", "forecast", "suppliers", "purchases"
    return [getattr(args, name, None) for name in names]


def asked_day(args: argparse.Namespace) -> np.datetime64 | None:
    """Return the day of ``--as-of``, if it is given."""
    return parse_date("--as-of", args.as_of).astype("datetime64[D]") if args.as_of else None


def recipe_for(args: argparse.Namespace, kind: str) -> Recipe | None:
    """Return the command's recipe for that kind of file, and refuse one that would go unused."""
    found: dict[str, Recipe] = {}
    for path in args.recipe:
        recipe = load_recipe(path)
        assert recipe is not None
        is_read = args.command == "read" and recipe.kind == args.kind
        if not (is_read or any(getattr(args, name, None) for name in _FILES[recipe.kind])):
            raise ValueError(f"{path} is a recipe for {recipe.kind}, but no such file is given.")
        if found.setdefault(recipe.kind, recipe) is not recipe:
            raise ValueError(f"Two of the recipes are for {recipe.kind}. Give one.")
    return found.get(kind)


def _conditions(args: argparse.Namespace) -> dict[str, str]:
    where: dict[str, str] = {}
    for text in args.where:
        name, equals, value = text.partition("=")
        if not equals or not name.strip():
            raise ValueError(f"Cannot read --where {text}. Write it as commodity=Maize.")
        if key(name) in map(key, where):
            raise ValueError(f"--where names {name} twice. Join its values, as in {name}=A|B.")
        where[name] = value
    return where


def where_for(path: Path, args: argparse.Namespace) -> dict[str, str]:
    """Return the conditions of ``--where`` for one file: those that some of its rows meet.

    A condition that no file meets goes to the first, whose reader says what is wrong with it.
    """
    conditions, tables = _conditions(args), _tables(args)
    if len(tables) < 2 or not conditions:
        return conditions

    def met_in(file: Path) -> set[str]:
        try:
            sheets = every_table(file, args.encoding)
        except (ValueError, OSError):  # its own reader will say so
            return set()
        return {n for n, x in conditions.items() if any(has_rows(each, n, x) for each in sheets)}

    met = {file: met_in(file) for file in tables}
    unmet = conditions.keys() - set().union(*met.values()) if path == tables[0] else set()
    # A column's number means another column in each file, so it is for the first alone.
    own = {name for name in met[path] if path == tables[0] or not name.strip().isdigit()}
    return {name: value for name, value in conditions.items() if name in own | unmet}


def _tables(args: argparse.Namespace) -> list[Path]:
    named = (getattr(args, x, None) for x in ("prices", "forward", "curves", "file", "usage"))
    return [table for table in (*named, *supply_files(args)) if table and not is_item_file(table)]


def read(
    reader: Callable[..., T],
    kind: str,
    path: Path,
    args: argparse.Namespace,
    *rest: Any,
    **more: Any,
) -> T:
    """Call `reader` with the command's options. ``--sheet`` is for each workbook that has it."""
    options = {"decimal": args.decimal, "encoding": args.encoding, "where": where_for(path, args)}
    options |= {"recipe": recipe_for(args, kind), **more}
    try:
        return reader(path, *rest, sheet=args.sheet, **options)
    except NoSuchSheet:
        if not any(key(args.sheet) in map(key, sheet_names(x)) for x in _tables(args) if x != path):
            raise
        return reader(path, *rest, **options)
