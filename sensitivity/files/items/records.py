"""Tables with a named column for each field: lists of items, and calibration targets."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from sensitivity._common.constants import SHORTAGE
from sensitivity._common.figures import Labels
from sensitivity.files.cells.reading import read_table
from sensitivity.files.cells.table import Table, Uncomputed
from sensitivity.files.items.columns import (
    Column,
    choose_columns,
    describe,
    in_own_names,
    misspellings,
)
from sensitivity.files.items.rows import header_scores, overfull_rows, split_rows
from sensitivity.files.items.seasons import Season, holds_factors, parse_season, season_notes
from sensitivity.files.names import LABELS, canonical, heading
from sensitivity.files.numbers import check_decimal, decimal_mark, is_missing, parse_number
from sensitivity.files.selection import Where, key, select
from sensitivity.files.text import naming
from sensitivity.files.units.amounts import (
    SHARE,
    Amount,
    cell_unit,
    holds_amount,
    overrule,
    settle,
    split_amount,
)
from sensitivity.files.units.parsing import UnitError

_LABEL_NAMES = {name: name for name in LABELS} | dict.fromkeys(["uom", "unit_of_measure"], "unit")
_IDENTIFIERS = {"sku", "id", "code", "item", "no", "number", "name", "part", "article", "material"}


@dataclasses.dataclass(frozen=True)
class Records:
    """A table's rows, labelled by their numbers in the file.

    Attributes
    ----------
    numbers
        The fields, each row in one set of units. A cell that is empty or unreadable is NaN.
    labels
        The names of each row's units.
    extras
        All columns but those with a field's own name, as typed.
    problems
        For each row with an unreadable cell, what is wrong with it.
    seasons
        The monthly factors of each row that has any.
    """

    numbers: pd.DataFrame
    labels: pd.Series
    extras: pd.DataFrame
    problems: dict[int, str]
    notes: list[str]
    seasons: dict[int, Season]


def read_records(
    path: Path,
    known: Sequence[str],
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    where: Where | None = None,
    mapped: Mapping[str, str] | None = None,
    labels: Labels | None = None,
    stated: Mapping[str, Amount] | None = None,
) -> Records:
    """Read the columns that stand for the fields `known`, and keep the others as text.

    `mapped` gives fields their columns. `labels` and the `stated` fields hold for every row.
    """
    check_decimal(decimal)
    mapped, stated = mapped or {}, stated or {}

    def scores(table: Table) -> pd.Series:
        return header_scores(table, known, mapped.values())

    with naming(path):
        table = select(read_table(path, lambda table: scores(table).any(), sheet, encoding), where)
        if not (counts := scores(table)).any():
            raise ValueError(f"No header row was found. Name the columns: {', '.join(known)}.")
        header = table.cells.loc[counts.idxmax()]
        names = {column: label.strip() for column, label in header.items()}
        wanted = set(map(key, mapped.values()))
        likely = [c for c, x in names.items() if heading(x, known) or {key(x), str(c)} & wanted]
        body, unit_rows = split_rows(table, header, likely)
        numeric = [c for c in body if body[c].map(holds_amount).any()]
        units = {c: " ".join(x for x in unit_rows[c] if not is_missing(x)) for c in body}
        columns = choose_columns(names, units, known, mapped, stated, set(names) - set(numeric))

        unused = {c: names[c] or f"column {c}" for c in names if c not in columns}
        taken = {x.heading.field for x in columns.values()} | mapped.keys()
        strange = [x for x in unused.values() if not heading(x, known)]
        seasonal = [
            c
            for c in unused
            if canonical(names[c]) == "season" and body[c].map(holds_factors).any()
        ]
        idle = [
            x
            for c, x in unused.items()
            if c in numeric and c not in seasonal and not _identifies(x)
        ]
        table.notes.extend(describe(columns.values(), idle))
        table.notes.extend(misspellings(strange, [name for name in known if name not in taken]))

        problems = overfull_rows(table, header, body)
        amounts = _amounts(table, body, columns, decimal, problems)
        seasons = _seasons(body[seasonal], problems, table.notes)
    own = {_LABEL_NAMES[n]: body[c] for c in unused if (n := canonical(names[c])) in _LABEL_NAMES}
    shared = {name: text for name, text in vars(labels or Labels()).items() if text}
    rows, row_labels, notes = {}, {}, dict[str, None]()
    for row, found in amounts.items():
        row_labels[row] = Labels(**{name: x[row].strip() for name, x in own.items()} | shared)
        in_cells = any(
            found[x.heading.name].unit.time != x.unit.time
            for x in columns.values()
            if x.heading.name in found
        )
        one_time = in_own_names(columns.values()) and not in_cells
        try:
            rows[row], done = settle(overrule(found, stated), row_labels[row], one_time)
            row_labels[row], notes = done.labels, notes | dict.fromkeys(done.notes)
        except UnitError as error:
            problems.setdefault(row, str(error))
    if not rows and len(amounts) and len(set(problems.values())) == 1:
        raise ValueError(f"{path}: {next(iter(problems.values()))}")

    numbers = pd.DataFrame.from_dict(rows, "index", float).reindex(body.index)
    fields = [x.heading.field for x in columns.values()]
    fields = [
        *dict.fromkeys(
            [*(x for x in fields if x not in SHORTAGE or not SHORTAGE & stated.keys()), *numbers]
        )
    ]
    extras = body.drop(columns=[c for c, x in columns.items() if x.heading.own])
    extras.columns = [names[column] or f"column {column}" for column in extras]
    numbers = numbers.reindex(
        columns=fields + ["holding_cost"] * (SHARE in fields and "holding_cost" not in fields)
    )
    return Records(
        numbers, pd.Series(row_labels), extras, problems, [*table.notes, *notes], seasons
    )


def _seasons(cells: pd.DataFrame, problems: dict[int, str], notes: list[str]) -> dict[int, Season]:
    """Return each row's factors, and add to `problems` those that cannot be read."""
    if len(cells.columns) > 1:
        raise ValueError("season is given twice.")
    found: dict[int, Season] = {}
    for (row, _), cell in cells.stack().items():
        try:
            found |= {} if is_missing(cell) else {row: parse_season(cell)}
        except ValueError as error:
            problems.setdefault(row, str(error))
    notes.extend(dict.fromkeys(text for season in found.values() for text in season_notes(season)))
    return found


def _identifies(label: str) -> bool:
    """Whether a header is that of a code or a name, which may well be a number."""
    return canonical(label).rpartition("_")[2] in _IDENTIFIERS


def _amounts(
    table: Table,
    body: pd.DataFrame,
    columns: Mapping[Hashable, Column],
    decimal: str | None,
    problems: dict[int, str],
) -> dict[int, dict[str, Amount]]:
    """Return each row's numbers with their units, and add to `problems` what cannot be read."""
    split = body[list(columns)].map(split_amount)
    digits = split.map(lambda parts: parts[0])
    found: dict[int, dict[str, Amount]] = {row: {} for row in body.index}
    for column, (_, said, unit) in columns.items():
        readable = digits[column].drop(list(problems))
        mark = decimal or decimal_mark(readable, digits.to_numpy().flat, table.delimiter)
        for row, (number, text) in split[column].items():
            cell, value = body.at[row, column], parse_number(number, mark)
            if isinstance(cell, Uncomputed):
                problems.setdefault(row, f"For {said.field}, {cell.problem}")
            elif not math.isnan(value):
                try:
                    found[row][said.name] = Amount(value, cell_unit(text, said.field).under(unit))
                except UnitError as error:
                    problems.setdefault(row, f"{said.field} is {cell!r}, but {error}.")
            elif not is_missing(cell):
                problems.setdefault(row, f"{said.field} is {cell!r}, which is not a number.")
    return found
