"""Reading the cells of a table of items into amounts, and accounting for its columns."""

import math
from collections.abc import Hashable, Mapping

import pandas as pd

from sensitivity.files.cells.table import Table, Uncomputed
from sensitivity.files.items.columns import Column
from sensitivity.files.items.sides import OF_UNIT, says_something, unit_beside
from sensitivity.files.numbers import decimal_mark, is_missing, parse_number
from sensitivity.files.reading import Doubt
from sensitivity.files.units.amounts import Amount, cell_unit, split_amount
from sensitivity.files.units.parsing import Unit, UnitError
from spotinv_jax.fields import SUPPLY

# Planning systems write 0 in these where there is no such rule.
_ZERO_IS_NONE = ("max_order", "min_order", "pack_size", "review_period")
_ZERO_IS_NO_SUPPLY = (SUPPLY.keys() - {"truck_cost", "stockout_cost"}) | {"contract_volume"}


def read_amounts(
    table: Table,
    body: pd.DataFrame,
    columns: Mapping[Hashable, Column],
    sides: Mapping[Hashable, str],
    decimal: str | None,
    problems: dict[int, str],
) -> dict[int, dict[str, Amount]]:
    """Return each row's numbers with their units, and add to `problems` what cannot be read."""
    split = body[list(columns)].map(split_amount)
    digits = split.map(lambda parts: parts[0])
    found: dict[int, dict[str, Amount]] = {row: {} for row in body.index}
    for column, (label, said, unit) in columns.items():
        readable = digits[column].drop(list(problems))
        mark = decimal or decimal_mark(readable, digits.to_numpy().flat, table.delimiter)
        beside = [c for c, part in sides.items() if part == said.name + OF_UNIT]
        faults = {}
        for row, (number, text) in split[column].items():
            cell = body.at[row, column]
            value = parse_number(number, mark)
            if isinstance(cell, Uncomputed):
                faults[row] = f"For {said.field}, {cell.problem}"
            elif value == 0 and (
                said.name in _ZERO_IS_NO_SUPPLY or (said.name in _ZERO_IS_NONE and not said.own)
            ):
                table.notes.append(f"Under {label!r}, 0 is taken to mean that there is no rule.")
            elif not math.isnan(value):
                try:
                    whole = cell_unit(text, said.field)
                    for other in (x for x in body.loc[row, beside] if says_something(x)):
                        cell = f"{cell} {other}"
                        whole = _together(whole, unit_beside(other, said.field))
                    found[row][said.name] = Amount(value, whole.under(unit))
                except UnitError as error:
                    faults[row] = f"{said.field} is {cell!r}, but {error}."
            elif not is_missing(cell):
                faults[row] = f"{said.field} is {cell!r}, which is not a number."
        if len(faults) > len(body) / 2:
            table.notes.append(
                Doubt(
                    f"Most cells under {label!r} cannot be read: {next(iter(faults.values()))} If "
                    f"that column is something else, leave it out with --map {said.name}=none."
                )
            )
        for row, fault in faults.items():
            problems.setdefault(row, fault)
    for amounts in found.values():
        if "truck_size" not in amounts and amounts.get("truck_cost", Amount(1)).value == 0:
            del amounts["truck_cost"]
    return found


def _together(own: Unit, beside: Unit) -> Unit:
    """Join two parts of one unit, such as a currency in a cell and the count that it is for."""
    return own._replace(scale=1.0).under(beside)._replace(scale=own.scale * beside.scale)
