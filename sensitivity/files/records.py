"""Tables with a named column for each field: lists of items, and calibration targets."""

import dataclasses
import difflib
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from sensitivity._common.constants import YEARS, singular
from sensitivity.files.cells.reading import read_table
from sensitivity.files.cells.table import Table, Uncomputed
from sensitivity.files.names import RATES, canonical, time_unit_in
from sensitivity.files.numbers import (
    check_decimal,
    clean,
    decimal_mark,
    is_missing,
    is_number,
    parse_number,
)
from sensitivity.files.selection import Where, select
from sensitivity.files.text import naming
from spotinv_jax.fields import BASIC_FIELDS, INPUTS

_HEADER_SEARCH_ROWS = 50
_MISSPELT = 0.8
_TOTALS = ("total", "total:", "totals", "grand total", "sum")


@dataclasses.dataclass(frozen=True)
class Records:
    """A table's rows, labelled by their numbers in the file.

    Attributes
    ----------
    numbers
        The known columns. A cell that is empty or unreadable is NaN.
    extras
        The other columns, as typed.
    problems
        For each row with an unreadable cell, what is wrong with it.
    """

    numbers: pd.DataFrame
    extras: pd.DataFrame
    problems: dict[int, str]
    notes: list[str]


def read_records(
    path: Path,
    known: Sequence[str],
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    where: Where | None = None,
    time_unit: str | None = None,
) -> Records:
    """Read the columns named in `known` as numbers, and keep the others as text.

    A lead time whose header names its unit is converted to `time_unit`, or to that of its row.
    """
    check_decimal(decimal)
    with naming(path):
        table = read_table(path, lambda table: _known_counts(table, known).any(), sheet, encoding)
        table = select(table, where)
        counts = _known_counts(table, known)
        if not counts.any():
            raise ValueError(f"No header row was found. Name the columns: {', '.join(known)}.")
        header = table.cells.loc[counts.idxmax()]
        columns = _known_columns(header, known, table.notes)
        body, units = _body(table, header, columns)

        problems = _overfull_rows(table, header, body)
        numbers = {}
        for name, column in columns.items():
            cells = body[column]
            others = body[list(columns.values())].to_numpy().flat
            mark = decimal or decimal_mark(cells.drop(list(problems)), others, table.delimiter)
            in_percent = name in RATES and "%" in header[column] + "".join(units[column])
            numbers[name] = [
                _number(name, cell, mark, in_percent, row, problems) for row, cell in cells.items()
            ]

    if "lead_time" in columns:
        column = columns["lead_time"]
        named = time_unit_in(" ".join([header[column], *units[column]]))
        own = [c for c in body if canonical(header[c]) == "time_unit"]
        row_units = body[own[0]] if own and not time_unit else [time_unit or ""] * len(body)
        years = np.array([YEARS.get(singular(unit), np.nan) for unit in row_units])
        if named not in (None, "year") and np.isnan(years).any():
            del numbers["lead_time"], columns["lead_time"]
            table.notes.append(
                f"The column {header[column]!r} is NOT used, since the unit of time of the other "
                "fields is unknown. Give it with --time-unit, as in --time-unit year."
            )
        elif named:
            numbers["lead_time"] = list(
                numbers["lead_time"] * (YEARS[named] / np.nan_to_num(years, nan=1))
            )

    extras = body.drop(columns=list(columns.values()))
    extras.columns = [header[column].strip() or f"column {column}" for column in extras]
    absent = [name for name in known if name not in columns]
    for label in (label for label in extras if canonical(label) not in known):
        for name in difflib.get_close_matches(canonical(label), absent, 1, _MISSPELT):
            doubt = f"Unknown column {label!r}. Did you mean {name!r}?"
            if name in BASIC_FIELDS or name not in INPUTS:
                raise ValueError(f"{path}: {doubt} If not, rename it.")
            table.notes.append(f"{doubt} It is kept as text.")  # the table is whole without it
    return Records(pd.DataFrame(numbers, index=body.index), extras, problems, table.notes)


def _known_counts(table: Table, known: Sequence[str]) -> pd.Series:
    return (
        table.cells.head(_HEADER_SEARCH_ROWS)
        .map(lambda cell: canonical(clean(cell)) in known)
        .sum(axis=1)
    )


def _known_columns(header: pd.Series, known: Sequence[str], notes: list[str]) -> dict[str, int]:
    names = {column: canonical(clean(label)) for column, label in header.items()}
    levels = [column for column, name in names.items() if name in ("s", "S") and name in known]
    if len(levels) == 2 and names[levels[0]] == names[levels[1]]:
        names.update(zip(levels, ("s", "S"), strict=True))
        notes.append("Two columns have the same letter: took the first for s and the second for S.")
    columns: dict[str, int] = {}
    for column, name in names.items():
        if name in columns:
            raise ValueError(f"Columns {columns[name]} and {column} are both {name}. Keep one.")
        if name in known:
            columns[name] = column
    return columns


def _body(
    table: Table, header: pd.Series, columns: dict[str, int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the data rows, and the rows of units between them and the header."""
    below = table.cells.loc[header.name :].iloc[1:]
    fields = below[list(columns.values())]
    has_number = fields.map(lambda cell: is_number(cell) or isinstance(cell, Uncomputed))
    has_number = has_number.any(axis=1).astype(bool)
    if not has_number.any():
        raise ValueError("There are no rows of numbers under the header.")
    # A row of dashes is units, but a named item whose fields are all missing is data.
    has_words = ~fields.map(is_missing).all(axis=1) | below.map(is_missing).all(axis=1)
    is_units = (has_words & ~has_number).cummin()
    is_total = below.tail(1).map(lambda cell: clean(cell).lower() in _TOTALS).any(axis=1)
    skipped = (
        is_units | below.eq(header).all(axis=1) | is_total.reindex(below.index, fill_value=False)
    )
    if skipped.any():
        rows = ", ".join(map(str, below.index[skipped]))
        table.notes.append(f"Took these rows for units, headers or totals, not data: {rows}.")
    return below[~skipped], below[is_units]


def _overfull_rows(table: Table, header: pd.Series, body: pd.DataFrame) -> dict[int, str]:
    """Find rows that run past the header, as when a comma in a cell has no quotes."""
    last_named = header[header.map(str.strip) != ""].index[-1]
    spills = body.loc[:, last_named + 1 :].map(is_number).any(axis=1).astype(bool)
    problem = "The row has more cells than the header. Put quotes around cells that contain commas."
    return dict.fromkeys(body.index[spills], problem) if table.delimiter == "," else {}


def _number(
    name: str, cell: str, mark: str, in_percent: bool, row: int, problems: dict[int, str]
) -> float:
    value = parse_number(cell, mark)
    if isinstance(cell, Uncomputed):
        problems.setdefault(row, f"For {name}, {cell.problem}")
    elif "%" in cell and name not in RATES:
        problems.setdefault(row, f"{name} is {cell!r}, but only rates can be percentages.")
    elif math.isnan(value) and not is_missing(cell):
        problems.setdefault(row, f"{name} is {cell!r}, which is not a number.")
    else:
        return value / 100 if in_percent and "%" not in cell else value
    return math.nan
