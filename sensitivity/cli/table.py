"""``spotinv report`` for a table of items."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from sensitivity.cli.console import is_page, note, print_json, write_page
from sensitivity.cli.inputs import SHORTAGE, field_list, gather, model_options
from sensitivity.cli.market import fill_market
from sensitivity.cli.reading import read
from sensitivity.files.names import canonical
from sensitivity.files.output import appending, as_csv, check_table_path
from sensitivity.files.records import Records, read_records
from sensitivity.reports.table import solve_table
from spotinv_jax.fields import INPUTS


def _fields(args: argparse.Namespace, records: Records) -> tuple[pd.DataFrame, list[str]]:
    """Return every row's fields, after the flags and any price files, and notes on those."""
    given, numbers, notes = gather(args, None), records.numbers, []
    if SHORTAGE & given.values.keys():
        numbers = numbers.drop(columns=list(SHORTAGE - given.values.keys()), errors="ignore")
    numbers = numbers.assign(**given.values)
    if args.prices or args.forward:
        own = [column for column in records.extras if canonical(column) == "time_unit"]
        units = set(records.extras[own[0]]) if own and not args.time_unit else set()
        if len(units) > 1:
            raise ValueError(
                "The items have different units of time, so one fit cannot serve them all."
            )
        given.texts |= {"time_unit": units.pop()} if units else {}
        # Every column counts as stated. Its value is unknown unless all rows share it.
        stated = {
            n: x.iloc[0] if x.nunique(dropna=False) == 1 else np.nan for n, x in numbers.items()
        }
        given.offer({n: x for n, x in stated.items() if n not in SHORTAGE}, args.file.name)
        fill_market(given, args)
        taken = {name: value for name, value in given.values.items() if name not in numbers}
        numbers = numbers.assign(**taken)
        notes = [
            f"{n} is {x:.6g} in every row, from the {given.sources[n]}." for n, x in taken.items()
        ]
    given.require(supplied_later=list(numbers))
    return numbers, notes


def run(args: argparse.Namespace) -> None:
    """Solve an item a row, and write the table or its overview."""
    if args.plot or args.current_rule:
        option = "--plot" if args.plot else "--current-rule"
        raise ValueError(f"{option} is for one item, not a table. Give a .toml file or flags.")
    if args.output and not is_page(args.output):
        check_table_path(args.output)
    records = read(read_records, args.file, args, tuple(INPUTS), time_unit=args.time_unit)
    note(*records.notes)
    numbers, notes = _fields(args, records)
    note(*notes)

    options = model_options(args)
    frame, summary = solve_table(records, numbers, field_list(args.wrt, numbers), **options)
    if args.output and is_page(args.output):
        from sensitivity.reports.page import table_page

        labels = gather(args, None).labels
        write_page(args.output, table_page(args.file.name, frame, labels, [*records.notes, *notes]))
    elif args.output:
        with appending(args.output, Path.unlink) as (append, file):
            append(frame)
        summary += f"; written to {file}"
    if args.json:
        print_json({"model": options["model"], "items": frame.to_dict("records")})
    elif not args.output:
        print(as_csv(frame), end="")
    note(f"{summary}.")
