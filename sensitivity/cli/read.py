"""The command that shows how a file is read, and keeps that as a recipe. It solves nothing."""

import argparse
from typing import Any

from sensitivity.cli.console import check_destination, ledger, note, print_json, print_sections
from sensitivity.cli.reading import asked_day, read, recipe_for
from sensitivity.cli.supply import read_forecast_file, read_list
from sensitivity.cli.table import read_items_of
from sensitivity.cli.usage import read_usage_file
from sensitivity.files.curves.reading import read_curves
from sensitivity.files.items.listing import ItemList
from sensitivity.files.names import LABELS
from sensitivity.files.prices import read_prices
from sensitivity.files.reading import Reading
from sensitivity.files.recipe import OPTIONS, as_toml
from sensitivity.files.supply.purchases import read_purchases
from sensitivity.files.supply.supplier_terms import read_suppliers
from sensitivity.files.writing import replacing

# The options that only some kinds of file take.
_ONLY_FOR = {
    ("column",): ("prices", "curves"),
    ("map",): ("items", "usage"),
    ("date_order",): ("usage", "prices", "curves", "items", "open-orders", "forecast", "purchases"),
    ("as_of",): ("usage", "curves"),
    ("fields", *LABELS): ("items",),
}


def _items(args: argparse.Namespace) -> tuple[Reading, dict[str, Any]]:
    records = read_items_of(args, args.path)
    items = ItemList.of(records)
    rows = [
        {"row": row, **fields, "problem": items.problems.get(row)}
        | (records.supplies[row].as_json() if records.supplies.get(row) else {})
        for row, fields in items.fields.to_dict("index").items()
    ]
    note(*(f"Row {row} cannot be read: {problem}" for row, problem in items.problems.items()))
    return records.reading, {"items": rows}


def _series(args: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """Read any other kind of file, and return its reading and its figures."""
    if args.kind == "usage":
        usage = read_usage_file(args.path, args)
        return usage.reading, {"period": usage.period, "totals": usage.quantities.sum().to_dict()}
    if args.kind == "forecast":
        forecast = read_forecast_file(args.path, args)
        totals = forecast.quantities.sum().to_dict()
        return forecast.reading, {"period": forecast.period, "totals": totals}
    if args.kind in ("breaks", "open-orders"):
        listed = read_list(args.kind, args.path, args)
        rows = [{"row": row, **x.as_json()} for row, x in listed.supplies.items()]
        return listed.reading, {"rows": rows}
    given = args.kind, args.path, args
    if args.kind == "suppliers":
        terms, reading = read(read_suppliers, *given)
        rows = [
            {"supplier": n, **{part: y.value for part, y in x.items()}} for n, x in terms.items()
        ]
        return reading, {"rows": rows}
    if args.kind == "purchases":
        log = read(read_purchases, *given, date_order=args.date_order)
        rows = [
            {"row": n, "date": str(log.days[n]), "quantity": x.value}
            for n, x in log.quantities.items()
        ]
        return log.reading, {"rows": rows}
    if args.kind == "prices":
        history = read(read_prices, *given, args.column, date_order=args.date_order)
        return history.reading, {"dates": history.dates.astype(str), "prices": history.prices}
    curves = read(
        read_curves, *given, args.column, date_order=args.date_order, as_of=asked_day(args)
    )
    quotes = curves.quotes.drop(columns="delivery").astype({"date": str})
    return curves.reading, {"quotes": quotes.to_dict("records")}


def run(args: argparse.Namespace) -> None:
    """Print the reading, and save it if that is asked for."""
    for options, kinds in _ONLY_FOR.items():
        if args.kind not in kinds and (used := [x for x in options if getattr(args, x)]):
            name = next(iter(args.fields)) if used[0] == "fields" else used[0]
            raise ValueError(f"--{name.replace('_', '-')} is for {' and '.join(kinds)}.")
    check_destination(args.save, args.path)
    reading, figures = (_items if args.kind == "items" else _series)(args)
    ledger.get().readings.append(reading)
    ledger.get().doubts.extend(reading.doubts)
    if args.save:
        before = recipe_for(args, args.kind)
        settled = dict(before.options) if before else {}
        settled |= {name: getattr(args, name) for name in OPTIONS if getattr(args, name)}
        with replacing(args.save) as draft:
            draft.path.write_text(
                as_toml(reading, settled, before.units if before else {}), "utf-8"
            )
        note(f"Wrote {draft}.")
    print_json(figures) if args.json else print_sections([str(reading.section())])
