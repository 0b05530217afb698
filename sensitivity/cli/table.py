"""``spotinv report`` for a table of items."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sensitivity._common.constants import REVERSION, SHORTAGE
from sensitivity._common.formatting import counted
from sensitivity.cli.console import (
    about_the_run,
    is_page,
    note,
    print_json,
    show_reading,
    write_page,
)
from sensitivity.cli.inputs import (
    INTEREST_ON_TOP,
    Given,
    field_list,
    flagged,
    mapping,
    model_options,
)
from sensitivity.cli.market import fill_market
from sensitivity.cli.options import flag
from sensitivity.cli.reading import asked_day, read, recipe_for
from sensitivity.cli.supply import supplies_by_row, with_supplies
from sensitivity.cli.usage import demands_by_row
from sensitivity.decisions.service import WAITING, waiting_cost
from sensitivity.files.items.doubts import by_rows, doubts
from sensitivity.files.items.records import Records, read_records
from sensitivity.files.items.seasons import parse_season
from sensitivity.files.items.single import is_item_file, item_as_records
from sensitivity.files.names import LABELS
from sensitivity.files.output import appending, as_csv, check_table_path
from sensitivity.files.reading import Doubt
from sensitivity.files.units.amounts import SHARE
from sensitivity.market.setting import NEED_A_PLAN, Setting
from sensitivity.reports.table import Items, solve_table
from spotinv_jax.extend import get_model
from spotinv_jax.fields import INPUTS, per_time


def _market(
    args: argparse.Namespace, records: Records, given: Given, planned: bool
) -> tuple[dict, float, list[str]]:
    """Return the fields that the price files give every row, any drift's error, and notes."""
    numbers = records.numbers
    for name in LABELS:
        texts = {getattr(labels, name) for labels in records.labels}
        if name == "time_unit" and len(texts) > 1:
            raise ValueError(
                "The items have different units of time, so one fit cannot serve them all."
            )
        given.texts |= {name: texts.pop()} if len(texts) == 1 else {}
    # Every column counts as stated. Its value is unknown unless all rows share it.
    stated = {n: x.iloc[0] if x.nunique(dropna=False) == 1 else np.nan for n, x in numbers.items()}
    given.offer({n: x for n, x in stated.items() if n not in (*SHORTAGE, SHARE)}, args.file.name)
    _, errors = fill_market(given, args, planned)
    taken = {name: value for name, value in given.values.items() if name not in numbers}
    notes = [f"{n} is {x:.6g} in every row, from the {given.sources[n]}." for n, x in taken.items()]
    if np.isnan(stated.get("premium", 0.0)):
        notes.append(
            "The rows have different premiums. Each is added to the curve in a plan, but to no fit."
        )
        if "y_bar" in taken:
            taken["y_bar"] = taken["y_bar"] + numbers["premium"].fillna(0.0)
    return taken, 0.0 if args.drift else errors.get("mu", 0.0), notes


def table_items(args: argparse.Namespace, records: Records) -> tuple[Items, list[str]]:
    """Return every row's fields, after any files of usage and of prices, and notes on those."""
    given, numbers, notes, seasons = Given(), records.numbers, list[str](), dict(records.seasons)
    if args.usage:
        found = demands_by_row(args, records)
        demands = {
            row: per_time(x.fields(), records.labels[row].years or 1) for row, x in found.items()
        }
        numbers = numbers.combine_first(pd.DataFrame.from_dict(demands, "index", float))
        if get_model(model_options(args)["model"]).exact:
            seasons = {row: x.seasons for row, x in found.items() if x.seasons} | seasons
        notes.append(f"{args.usage.name} gives the demand and its spread where the table does not.")
    if args.season:
        seasons = dict.fromkeys(numbers.index, parse_season(args.season))
    given.setting, supplies = Setting(asked_day(args)), supplies_by_row(args, records)
    dated = [*seasons, *(row for row, supply in supplies.items() if supply)]
    planned = numbers.filter(NEED_A_PLAN).notna().any(axis=1) | numbers.index.isin(dated)
    drift_error = 0.0
    if args.prices or args.forward:
        taken, drift_error, said = _market(args, records, given, planned.all())
        numbers, notes = numbers.assign(**taken), notes + said
    numbers = with_supplies(numbers, records, supplies, given.setting.day)
    given.require(supplied_later=list(numbers))
    if steady := {name: given.values[name] for name in ("mu", "sigma") if name not in numbers}:
        numbers = numbers.assign(**steady)
    elif (unknown := numbers.filter(["mu", "sigma", *REVERSION]).isna().all(axis=1)).any():
        numbers.loc[unknown & ~numbers.index.isin(list(records.problems)), ["mu", "sigma"]] = 0.0
        notes.append("Where mu and sigma are both empty, the price is taken to be steady.")
    if (driftless := numbers["mu"].isna() & numbers["sigma"].notna()).any():
        numbers.loc[driftless & ~numbers.index.isin(list(records.problems)), "mu"] = 0.0
        notes.append("Where mu is empty, the price is taken to have no drift.")
    if SHARE in numbers:
        in_money = numbers.pop(SHARE) * numbers["y_bar"]
        numbers["holding_cost"] = numbers["holding_cost"].fillna(in_money)
        notes.append(INTEREST_ON_TOP)
    if "stockout_cost" in numbers:
        unpriced = numbers["stockout_cost"].notna() & numbers.filter(SHORTAGE).isna().all(axis=1)
        if unpriced.any():
            numbers.loc[unpriced, "shortage_cost"] = waiting_cost(numbers)
            notes.append(WAITING)
    items = Items(numbers, planned, seasons, given.setting, drift_error, supplies)
    # The reading has its own doubts. These are about what the other files brought to each row.
    before = records.numbers.to_dict("index")
    later = {
        row: {
            n: x for n, x in doubts(values, labels).items() if n not in doubts(before[row], labels)
        }
        for (row, values), labels in zip(
            numbers.to_dict("index").items(), records.labels, strict=True
        )
    }
    return items, [*notes, *by_rows(later)]


def read_items_of(args: argparse.Namespace, path: Path | None = None) -> Records:
    """Read a table of items, or one item as a table. By default, it is the command's own file."""
    (stated, labels), path = flagged(args), path or args.file
    shared: dict[str, Any] = {"mapped": mapping(args), "labels": labels, "stated": stated}
    if is_item_file(path):
        recipe = recipe_for(args, "items")
        return item_as_records(path, encoding=args.encoding, recipe=recipe, **shared)
    shared["date_order"] = args.date_order
    return read(read_records, "items", path, args, tuple(INPUTS), **shared)


def run(args: argparse.Namespace) -> None:
    """Solve an item a row, and write the table or its overview."""
    for name in (
        name
        for name in ("plot", "current_rule", "what_if", "contract_size", "held")
        if getattr(args, name)
    ):
        raise ValueError(f"{flag(name)} is for one item, not a table. Give a .toml file or flags.")
    if args.output and not is_page(args.output):
        check_table_path(args.output)
    records = read_items_of(args)
    show_reading(records.reading)
    items, notes = table_items(args, records)
    if count := items.planned.sum():
        notes.append(
            f"{counted(count, 'item')} with a review period, a season or terms of supply "
            f"{'is' if count == 1 else 'are'} planned on dates. The cost of such an item is to the "
            "horizon in its row, and that of any other is for ever."
        )
    note(*notes)

    options = model_options(args)
    wrt = field_list(args.wrt, items.numbers)
    frame, summary, doubted = solve_table(records, items, wrt, **options)
    note(*doubted)
    if args.output and is_page(args.output):
        from sensitivity.reports.page import table_page

        plain = [text for text in notes if not isinstance(text, Doubt)]
        about = about_the_run(items.setting.day)
        write_page(args.output, table_page(args.file.name, frame, records.labels, plain, about))
    elif args.output:
        with appending(args.output, Path.unlink) as (append, file):
            append(frame)
        summary += f"; written to {file}"
    if args.json:
        print_json(
            {
                "model": options["model"],
                "as_of": str(about_the_run(items.setting.day).day),
                "items": frame.to_dict("records"),
            }
        )
    elif not args.output:
        print(as_csv(frame), end="")
    if items.setting.day is not None:
        note(f"This is as of {items.setting.day}.")
    note(f"{summary}.")
