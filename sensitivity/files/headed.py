"""Plain tables whose few columns are known by their headers: a row for each order, or supplier."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from sensitivity._common.figures import examples
from sensitivity.files.cells.table import Table, Uncomputed
from sensitivity.files.items.doubts import is_identifier
from sensitivity.files.items.rows import overfull_rows, split_rows
from sensitivity.files.names import canonical, unit_of
from sensitivity.files.numbers import clean, decimal_mark, is_missing, parse_number
from sensitivity.files.opening import Opened, opening
from sensitivity.files.reading import ColumnReading, Reading, distinct_headers
from sensitivity.files.recipe import UNUSED
from sensitivity.files.selection import Where, key
from sensitivity.files.units.amounts import Amount, cell_unit, split_amount
from sensitivity.files.units.parsing import UnitError, parse_unit

Patterns = Mapping[str, tuple[str, ...]]
"""The headers of each part. An earlier pattern counts before a later one."""
Namer = Callable[[Mapping[Hashable, str], Table, bool], dict[Hashable, str]]
"""Returns the part that each header plays. If it is strict, it refuses two for one part."""

QUANTITY = "(?:qty|quantity|volume)"
UNIT = "(?:base_|order_)?(?:unit|uom|unit_of_measure)"
_OF_AN_ORDER = re.compile(r"(?:^|_)(?:po|order|line|supplier|vendor|tier|break|document)(?:_|$)")
_HEADER_ROWS = 50
_LONGEST_HEADER = 200


def by_patterns(patterns: Patterns, headers: Mapping[Hashable, str], strict: bool) -> dict:
    """Return the part that each header plays."""
    found = {}
    for part, choices in patterns.items():
        for pattern in choices:
            columns = [c for c, x in headers.items() if re.fullmatch(pattern, canonical(x))]
            if strict and len(columns) > 1:
                first, second = (headers[c] for c in columns[:2])
                raise ValueError(f"Both {first!r} and {second!r} could be the {part}. Keep one.")
            if columns:
                found[columns[0]] = part
                break
    return found


@dataclasses.dataclass(frozen=True)
class Headed:
    """An open file, its row of headers, their distinct `names`, and the `parts` that they play."""

    file: Opened
    header: pd.Series
    names: Mapping[Hashable, str]
    parts: Mapping[Hashable, str]

    def column(self, part: str) -> Hashable | None:
        """Return the column that plays a part, if any does."""
        return next((column for column, x in self.parts.items() if x == part), None)

    def lacking(self, needed: str) -> ValueError:
        """Return the complaint that the file does not have what is `needed`."""
        return ValueError(
            f"The file needs {needed}, but its headers are "
            f"{examples(list(map(repr, self.names.values())), 20)}. Rename them, or give a recipe."
        )

    def body(self, numeric: list[Hashable]) -> pd.DataFrame:
        """Return the rows of data, which are told from the others by the `numeric` columns."""
        body, above = split_rows(self.file.table, self.header, numeric)
        for row in above.index[~above[numeric].map(is_missing).all(axis=1).astype(bool)]:
            raise ValueError(f"Row {row} has no number. If it has units, put them in the headers.")
        for row, problem in overfull_rows(self.file.table, self.header, body).items():
            raise ValueError(f"In row {row}: {problem}")
        return body

    def amounts(self, body: pd.DataFrame, part: str, field: str) -> dict[int, Amount]:
        """Return the filled cells of a part, in units such as those of the `field`."""
        column = self.column(part)
        if column is None:
            return {}
        header = self.names[column]
        file = self.file
        unit = file.unit_of(header) or unit_of(header)
        others = body.drop(columns=[c for c, x in self.parts.items() if "date" in x])
        return amounts_in(others, column, header, unit, field, file.decimal, file.table.delimiter)

    def texts(self, body: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that play no part but that of a code, under their headers."""
        used = [c for c, x in self.parts.items() if x != "item"]
        texts = body.drop(columns=used).map(clean)
        return texts.set_axis([self.parts.get(c, self.names[c]) for c in texts], axis=1)

    def close(self, body: pd.DataFrame) -> Reading:
        """Account for every column, and return the reading."""
        self.file.table.account.columns.extend(
            ColumnReading(name, self.parts.get(c), "", clean(body[c].iloc[0]))
            for c, name in self.names.items()
        )
        return self.file.close(len(body))


def amounts_in(
    body: pd.DataFrame,
    column: Hashable,
    header: str,
    unit: str,
    field: str,
    decimal: str | None,
    delimiter: str | None,
) -> dict[int, Amount]:
    """Read the filled cells of one column, or raise `ValueError` with the row of a bad one."""
    digits = body.map(lambda cell: split_amount(cell)[0])
    found = {}
    mark = decimal or decimal_mark(digits[column], digits.to_numpy().flat, delimiter)
    for row, cell in body[column].items():
        if isinstance(cell, Uncomputed):
            raise ValueError(f"In row {row}: for {header}, {cell.problem}")
        if is_missing(cell) and not cell.startswith("#"):  # a formula's error is no empty cell
            continue
        try:
            value = parse_number(digits.at[row, column], mark)
            if not 0 <= value < math.inf:
                raise UnitError("it must be a number, 0 or more")
            said = cell_unit(split_amount(cell)[1], field).under(parse_unit(f"in {unit}", field))
        except UnitError as error:
            raise ValueError(f"In row {row}: {header} is {cell!r}, but {error}.") from None
        found[row] = Amount(value, said)
    return found


@contextlib.contextmanager
def opening_headed(
    kind: str, path: Path, namer: Namer, where: Where | None, recipe: Any, **options: str | None
) -> Iterator[Headed]:
    """Open a table, and find its headers by the `namer` or by any recipe."""

    def named(cells: pd.Series, table: Table, strict: bool = False) -> dict[Hashable, str]:
        return namer(
            {c: clean(x) for c, x in cells.items() if len(x) < _LONGEST_HEADER}, table, strict
        )

    def scores(table: Table) -> pd.Series:
        return table.cells.head(_HEADER_ROWS).apply(lambda x: len(named(x, table)), axis=1)

    with opening(kind, path, lambda x: scores(x).any(), where, recipe, **options) as file:
        cells = file.table.cells
        if file.recipe:
            told = {key(header): part for header, part in file.recipe.columns.items()}
            counts = cells.head(_HEADER_ROWS).map(lambda x: key(x) in told).sum(axis=1)
        header = cells.loc[(counts if file.recipe else scores(file.table)).idxmax()]
        names = distinct_headers(header.map(clean).to_dict())
        if file.recipe:
            parts = {c: told.get(key(x), UNUSED) for c, x in names.items()}
        else:
            parts = named(header, file.table, strict=True)
        yield Headed(file, header, names, {c: x for c, x in parts.items() if x != UNUSED})


def names_items(header: str) -> bool:
    """Whether a header is that of the items' codes, and not of an order's or a supplier's."""
    return header == "item" or (
        is_identifier(header) and not _OF_AN_ORDER.search(canonical(header))
    )
