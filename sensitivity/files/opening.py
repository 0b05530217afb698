"""The first and last steps of every reader: the table under its options, and the account of it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sensitivity.files.cells.reading import read_table
from sensitivity.files.cells.table import Table
from sensitivity.files.history.spellings import ORDERS
from sensitivity.files.numbers import check_decimal
from sensitivity.files.reading import Reading
from sensitivity.files.recipe import Recipe, load_recipe
from sensitivity.files.selection import Where, select
from sensitivity.files.text import naming


@dataclasses.dataclass(frozen=True)
class Opened:
    """The chosen rows of a file, and the options under which to read them."""

    kind: str
    path: Path
    table: Table
    recipe: Recipe | None
    decimal: str | None
    date_order: str | None

    def column_of(self, field: str, given: Any = None) -> Any:
        """Return the column that is `given` for a field, or else the recipe's, or else None."""
        return self.recipe.column_of(field) if given is None and self.recipe else given

    def unit_of(self, header: str) -> str | None:
        """Return the unit that any recipe gives a column."""
        return self.recipe.unit_of(header) if self.recipe else None

    def close(self, rows: int) -> Reading:
        """Return the reading, or raise `ValueError` if it strays from the recipe."""
        reading = self.table.account.close(self.kind, self.path, rows)
        if self.recipe:
            self.recipe.check(reading)
        return reading


@contextlib.contextmanager
def opening(
    kind: str,
    path: Path,
    fits: Callable[[Table], bool],
    where: Where | None,
    recipe: Any,
    **given: str | None,
) -> Iterator[Opened]:
    """Open a table, and put the file's name before any complaint about it.

    The options that are `given`, and `where`, count before those of the recipe.
    """
    recipe = load_recipe(recipe, kind)
    options = dict(recipe.options) if recipe else {}
    options |= {name: value for name, value in given.items() if value is not None}
    decimal = options.get("decimal")
    order = options.get("date_order")
    check_decimal(decimal)
    if order not in (None, *ORDERS):
        raise ValueError(f"date_order is {order!r}, but must be one of {', '.join(ORDERS)}.")
    with naming(path):
        table = read_table(path, fits, options.get("sheet"), options.get("encoding"))
        table = select(table, where, recipe.rows if recipe else {})
        yield Opened(kind, path, table, recipe, decimal, order)
