"""Adding the files of breaks, open orders and forecasts that a command names to its items."""

import argparse
import dataclasses
import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from sensitivity._common.figures import Labels
from sensitivity._common.formatting import examples
from sensitivity.cli.console import note, show_reading
from sensitivity.cli.inputs import Given
from sensitivity.cli.reading import read
from sensitivity.files.items.records import Records
from sensitivity.files.reading import Doubt
from sensitivity.files.supply.forecast import read_forecast, yearly_rates
from sensitivity.files.supply.lists import SupplyList, read_supply_list
from sensitivity.files.supply.supply import Supply
from sensitivity.files.text import naming
from sensitivity.files.units.conversion import factor
from sensitivity.files.units.parsing import Unit
from sensitivity.files.usage.reading import Usage
from sensitivity.market.supplied import fields_from

_LISTED_CODES = 50


def read_list(kind: str, path: Path, args: argparse.Namespace) -> SupplyList:
    """Read a file of ``"breaks"`` or ``"open-orders"`` under the command's options."""
    return read(read_supply_list, kind, path, args, kind, date_order=args.date_order)


def read_forecast_file(path: Path, args: argparse.Namespace) -> Usage:
    """Read a forecast under the command's options."""
    return read(read_forecast, "forecast", path, args, date_order=args.date_order)


def _lists(args: argparse.Namespace) -> dict[str, SupplyList]:
    """Return those that are given, by their names in a `Supply`, and say how they were read."""
    found = {
        name: read_list(name.replace("_", "-"), path, args)
        for name in ("breaks", "open_orders")
        if (path := getattr(args, name, None))
    }
    for each in found.values():
        show_reading(each.reading)
    return found


def _forecast(args: argparse.Namespace) -> Usage | None:
    if not getattr(args, "forecast", None):
        return None
    found = read_forecast_file(args.forecast, args)
    assert found.reading
    show_reading(found.reading)
    return found


def _with_forecast(supply: Supply, forecast: Usage, labels: Labels) -> Supply:
    scale = factor("stock", Unit(quantity=forecast.unit), labels)
    return dataclasses.replace(supply, forecast=scale * yearly_rates(forecast))


def _with_list(supply: Supply, name: str, listed: Supply) -> Supply:
    return dataclasses.replace(supply, **{name: getattr(listed, name)})


def add_supply(given: Given, args: argparse.Namespace) -> None:
    """Give one item what the files say of it. That replaces what the item itself says."""
    for name, found in _lists(args).items():
        given.supply = _with_list(given.supply, name, found.of_one(given.texts.get("name")))
    if forecast := _forecast(args):
        codes = forecast.codes
        with naming(args.forecast):
            if (
                code := codes[0] if len(codes) == 1 else forecast.find(given.texts.get("name"))
            ) is None:
                raise ValueError(
                    f"It holds several items ({examples(codes, _LISTED_CODES)}). Give the item one "
                    "of those as its name, or choose with --where."
                )
            given.supply = _with_forecast(given.supply, forecast[code], given.labels)


def supplies_by_row(args: argparse.Namespace, records: Records) -> dict[int, Supply]:
    """Match the files to a table's rows by their codes, and doubt the codes that match nothing."""
    supplies = dict(records.supplies)
    for name, found in _lists(args).items():
        listed, unmatched, repeated = found.by_row(records.extras)
        _doubt_codes(found.reading.file, unmatched, repeated * (name == "open_orders"))
        supplies |= {
            r: _with_list(supplies[r], name, x) for r, x in listed.items() if r in supplies
        }
    if not (forecast := _forecast(args)):
        return supplies
    matches = [cells.map(forecast.find) for _, cells in records.extras.items()]
    codes = max(matches, key=lambda x: x.nunique(), default=pd.Series(dtype=object)).dropna()
    if len(records.numbers) == len(forecast.codes) == 1 and codes.empty:
        codes = pd.Series(forecast.codes, records.numbers.index)
    if codes.empty:
        raise ValueError(
            f"No column of {args.file.name} holds the codes of {args.forecast.name} "
            f"({examples(forecast.codes) or 'it names none'})."
        )
    unmatched = sorted(set(forecast.codes) - set(codes))
    _doubt_codes(args.forecast.name, unmatched, list(codes[codes.duplicated()].unique()))
    if rows := list(records.numbers.index.difference(codes.index)):
        note(
            "These rows have no forecast, and keep their own demand: "
            f"{examples(rows, _LISTED_CODES)}."
        )
    for row, code in codes[codes.index.isin(list(supplies))].items():
        try:
            supplies[row] = _with_forecast(supplies[row], forecast[code], records.labels[row])
        except ValueError as error:
            records.problems.setdefault(row, f"In {args.forecast.name}, {error}")
    return supplies


def _doubt_codes(file: str, unmatched: list[str], repeated: list[str]) -> None:
    if unmatched:
        listed = examples(unmatched, _LISTED_CODES)
        note(Doubt(f"These codes in {file} match no item, and are not used: {listed}."))
    if repeated:
        note(
            Doubt(
                f"These items have several rows, and each gets all of {file}: {examples(repeated)}."
            )
        )


def with_supplies(
    numbers: pd.DataFrame, records: Records, supplies: dict[int, Supply], day: np.datetime64 | None
) -> pd.DataFrame:
    """Return the fields with any forecast's level, and with open orders that the stock lacks."""
    day, changes = np.datetime64(datetime.date.today()) if day is None else day, {}
    for row, supply in ((row, x) for row, x in supplies.items() if x):
        try:
            changes[row] = fields_from(
                supply, numbers.loc[row].dropna().to_dict(), records.labels[row], day
            )
        except ValueError as error:
            records.problems.setdefault(row, str(error))
    changed = pd.DataFrame.from_dict(changes, "index", float)
    return changed.combine_first(numbers)[list(dict.fromkeys([*numbers, *changed]))].reindex(
        numbers.index
    )
