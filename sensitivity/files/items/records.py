"""Tables with a named column for each field: lists of items, and calibration targets."""

import dataclasses
import functools
import math
import os
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from sensitivity._common.constants import SHORTAGE
from sensitivity._common.figures import Labels
from sensitivity.files.cells.table import Table
from sensitivity.files.items.columns import (
    Column,
    in_own_names,
)
from sensitivity.files.items.doubts import by_rows, doubts, is_identifier, repeated_items
from sensitivity.files.items.parts import assign_parts, check_price_is_for_one
from sensitivity.files.items.rows import header_scores, overfull_rows, split_rows
from sensitivity.files.items.seasons import Season, parse_season, season_notes
from sensitivity.files.items.values import read_amounts
from sensitivity.files.names import LABELS, heading
from sensitivity.files.numbers import is_missing
from sensitivity.files.opening import opening
from sensitivity.files.reading import ColumnReading, Reading, distinct_headers
from sensitivity.files.recipe import Recipe, load_recipe
from sensitivity.files.selection import Where, key
from sensitivity.files.supply.cells import is_supply_part, supplies_in
from sensitivity.files.supply.supply import NO_SUPPLY, Supply
from sensitivity.files.units.amounts import (
    SHARE,
    Amount,
    as_read,
    holds_amount,
    overrule,
    settle,
)
from sensitivity.files.units.conversion import Conversion
from sensitivity.files.units.parsing import UnitError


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
    supplies
        The breaks and the open orders of each row that could be read.
    """

    numbers: pd.DataFrame
    labels: pd.Series
    extras: pd.DataFrame
    problems: dict[int, str]
    seasons: dict[int, Season]
    reading: Reading
    supplies: dict[int, Supply]

    @functools.cached_property
    def values(self) -> dict[int, dict[str, float]]:
        """Each row's fields, without those that are empty."""
        return {
            row: {name: value for name, value in fields.items() if not math.isnan(value)}
            for row, fields in self.numbers.to_dict("index").items()
        }


def read_records(
    path: Path,
    known: Sequence[str],
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    where: Where | None = None,
    mapped: Mapping[str, str] | None = None,
    labels: Labels | None = None,
    stated: Mapping[str, Amount] | None = None,
    recipe: str | os.PathLike[str] | Recipe | None = None,
) -> Records:
    """Read the columns that stand for the fields `known`, and keep the others as text.

    `mapped` gives fields their columns. `labels` and the `stated` fields hold for every row.
    """
    mapped = mapped or {}
    stated = stated or {}
    recipe = load_recipe(recipe, "items")
    named = [*mapped.values(), *(recipe.columns if recipe else ())]
    shared = {name: x for name, x in recipe.options.items() if name in LABELS} if recipe else {}
    shared |= {name: text for name, text in vars(labels or Labels()).items() if text}

    def scores(table: Table) -> pd.Series:
        return header_scores(table, known, named)

    options = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "date_order": date_order}
    with opening("items", path, lambda x: scores(x).any(), where, recipe, **options) as file:
        table = file.table
        counts = scores(table)
        if not counts.any():
            raise ValueError(
                "No header is known as a field. Say which column is which, as in --map "
                f'"price=Preis", or name them: {", ".join(known)}.'
            )
        header = table.cells.loc[counts.idxmax()]
        names = {column: label.strip() for column, label in header.items()}
        wanted = set(map(key, named))
        likely = [c for c, x in names.items() if heading(x, known) or {key(x), str(c)} & wanted]
        body, unit_rows = split_rows(table, header, likely)
        units = {c: " ".join(x for x in unit_rows[c] if not is_missing(x)) for c in body}
        columns, sides = assign_parts(file, names, units, body, known, mapped, stated)

        if "unit" not in (*shared, *sides.values()):
            check_price_is_for_one(columns, names)
        problems = overfull_rows(table, header, body)
        amounts = read_amounts(table, body, columns, sides, file.decimal, problems)
        seasons = _seasons(body[[c for c in sides if sides[c] == "season"]], problems, table.notes)
        own = body[[c for c in sides if sides[c] in LABELS]].rename(columns=sides).map(str.strip)
        row_labels = {row: Labels(**dict(own.loc[row]) | shared) for row in body.index}
        rows, converted = _converted(amounts, columns, stated, row_labels, problems)
        if not rows and len(amounts) and len(set(problems.values())) == 1:
            raise ValueError(next(iter(problems.values())))
        row_labels |= {row: done.labels for row, done in converted.items()}
        parts = {c: x for c, x in sides.items() if is_supply_part(x)}
        marks = file.decimal, table.delimiter, file.date_order
        listed = supplies_in(body, names, parts, marks, problems) if parts else {}
        supplies = {}
        for row, done in converted.items():
            supply = listed.get(row, NO_SUPPLY).beside(
                amounts[row], overrule(amounts[row], stated), done
            )
            if supply.on_order == 0:  # the date is that of an order which has come
                due = tuple(x for x in supply.open_orders if x.quantity)
                supply = dataclasses.replace(supply, open_orders=due)
            supplies[row] = supply
        numbers = _as_table(rows, body.index, columns, stated)

        table.notes.extend(note for done in converted.values() for note in done.notes)
        table.notes.extend(by_rows({row: doubts(x, row_labels[row]) for row, x in rows.items()}))
        texts = [
            c
            for c in names
            if c not in columns and (is_identifier(names[c]) or not body[c].map(holds_amount).any())
        ]
        table.notes.extend(repeated_items(body[texts], [names[c] for c in texts], numbers))
        for column, name in distinct_headers(names).items():
            field = columns[column].heading.name if column in columns else sides.get(column)
            shown = (
                as_read(field, body.at[row, column], amounts[row][field], done)
                for row, done in converted.items()
                if column in columns
                and field in amounts[row].keys() & done.factors.keys() - stated.keys()
            )
            table.account.columns.append(ColumnReading(name, field, *next(shown, ())))
        reading = file.close(len(body))

    extras = body.drop(columns=[c for c, x in columns.items() if x.heading.own])
    extras.columns = [names[column] or f"column {column}" for column in extras]
    return Records(numbers, pd.Series(row_labels), extras, problems, seasons, reading, supplies)


def _converted(
    amounts: Mapping[int, Mapping[str, Amount]],
    columns: Mapping[Hashable, Column],
    stated: Mapping[str, Amount],
    labels: Mapping[int, Labels],
    problems: dict[int, str],
) -> tuple[dict[int, dict[str, float]], dict[int, Conversion]]:
    """Put each row in one set of units, and add to `problems` those that cannot be."""
    rows = {}
    converted = {}
    for row, found in amounts.items():
        in_cells = any(
            found[x.heading.name].unit.time != x.unit.time
            for x in columns.values()
            if x.heading.name in found
        )
        one_time = in_own_names(columns.values()) and not in_cells
        try:
            rows[row], converted[row] = settle(overrule(found, stated), labels[row], one_time)
        except UnitError as error:
            problems.setdefault(row, str(error))
    return rows, converted


def _as_table(
    rows: Mapping[int, Mapping[str, float]],
    index: pd.Index,
    columns: Mapping[Hashable, Column],
    stated: Mapping[str, Amount],
) -> pd.DataFrame:
    """Return the rows with a column for each field, even one whose cells are all empty."""
    numbers = pd.DataFrame.from_dict(rows, "index", float).reindex(index)
    overruled = SHORTAGE if SHORTAGE & stated.keys() else set()
    fields = [x.heading.field for x in columns.values() if x.heading.field not in overruled]
    fields = [name for name in fields if name != "contract_volume"]
    fields += [*numbers, "holding_cost"] if SHARE in numbers else list(numbers)
    return numbers.reindex(columns=list(dict.fromkeys(fields)))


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
