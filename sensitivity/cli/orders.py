"""``spotinv orders``: this review's order list, by supplier."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from sensitivity._common.constants import YEARS
from sensitivity._common.formatting import examples
from sensitivity.cli.console import (
    about_the_run,
    as_json,
    as_text,
    check_destination,
    is_page,
    note,
    show_reading,
    write_page,
)
from sensitivity.cli.inputs import model_options
from sensitivity.cli.limits import ROLES, identities, role_columns, shared_limits, with_roles
from sensitivity.cli.market import check_market_options
from sensitivity.cli.reading import supply_files
from sensitivity.cli.table import read_items_of, table_items
from sensitivity.files.items.records import Records
from sensitivity.files.names import canonical
from sensitivity.files.reading import Doubt
from sensitivity.files.supply.last_list import read_last_list
from sensitivity.files.writing import replacing
from sensitivity.market.setting import Dated
from sensitivity.ordering.api import best_list, with_shares
from sensitivity.ordering.menus import Request
from sensitivity.reports.about import About
from sensitivity.reports.order_lines import Identity, OrderLine, SinceLast
from sensitivity.reports.orders import OrderReport
from sensitivity.reports.table import Items, row_on_calendar
from spotinv_jax._core.display import Section

_FORMATS = (".html", ".htm", ".xlsx", ".json", ".txt")
_WEEKLY = "An item with no review_period is taken to be reviewed every week."
_NO_DRIFT = (
    "The history's drift is too uncertain to act on, so none is used (--drift history uses it)."
)


def _check_outputs(args: argparse.Namespace) -> None:
    inputs = args.file, args.prices, args.forward, args.usage, args.last, *supply_files(args)
    for path in args.output:
        check_destination(path, *inputs)
        if path.suffix.lower() not in _FORMATS:
            raise ValueError(
                f"Cannot tell the format of {path}. End it in .html, .xlsx, .json or .txt."
            )


def _reviewed(records: Records) -> list[str]:
    """Give a week to each row that has no review period, and return a note if there is one."""
    given = records.numbers.get("review_period", pd.Series(np.nan, records.numbers.index))
    week = records.labels.map(lambda x: YEARS["week"] / (x.years or 1.0))
    records.numbers["review_period"] = given.fillna(week)
    return [_WEEKLY] if given.isna().any() else []


def _request(row: int, records: Records, items: Items) -> tuple[Request, Dated]:
    """Return one row, ready to plan, or raise `ValueError`."""
    if row in records.problems:
        raise ValueError(records.problems[row])
    fields = items.numbers.loc[row].dropna()
    fields["stock"] = fields.get("stock", 0.0)
    if items.drift_error:
        fields["mu"] = 0.0
    params, dated = row_on_calendar(row, fields, items, records.labels[row])
    return Request(params, dated.calendar, fields.get("service_level")), dated


def _by_items(said: Mapping[str, Sequence[str]]) -> list[str]:
    """Return each thing that was said once, with its items unless it was said of them all."""
    keys: dict[str, list[str]] = {}
    for item, texts in said.items():
        for text in texts:
            keys.setdefault(text, []).append(item)
    return [
        text if len(x) == len(said) > 1 else type(text)(f"{examples(x, 20)}: {text}")
        for text, x in keys.items()
    ]


def _report(args: argparse.Namespace) -> OrderReport:
    pairs = {text: canonical(text.partition("=")[0]) for text in args.map}
    mapped = {role: text.partition("=")[2] for text, role in pairs.items() if role in ROLES}
    args.map = [text for text, role in pairs.items() if role not in ROLES]
    last, resolution = args.last and read_last_list(args.last), model_options(args)["resolution"]
    records = read_items_of(args)
    records = with_roles(records, columns := role_columns(records, mapped))
    show_reading(records.reading)
    notes = _reviewed(records)
    items, said = table_items(args, records)
    note(*(notes := [*notes, *said, *([_NO_DRIFT] if items.drift_error else [])]))

    everyone, posed, failed = identities(records, columns), {}, dict[Identity, str]()
    for who in everyone:
        try:
            posed[who] = _request(who.row, records, items)
        except ValueError as error:
            failed[who] = str(error)
    limits = shared_limits(args, records, columns, rows := list(posed))
    requests = with_shares([request for request, _ in posed.values()], limits)
    found = best_list(requests, limits, args.time_limit, resolution, progress=True)
    failed |= {rows[i]: problem for i, problem in found.problems.items()}
    figures = np.transpose([found.quantities, found.values, found.takes, found.own]).tolist()
    lines = [
        OrderLine(who, records.labels[who.row], requests[i], posed[who][1], *figures[i])
        for i, who in enumerate(rows)
        if who not in failed
    ]

    later = _by_items(
        {x.key: [*posed[x][1].notes, *found.cautions.get(i, ())] for i, x in enumerate(rows)}
    )
    later += map(Doubt, found.notes)
    if failed and (limits.stock_value is not None or limits.warehouses):
        later.append(
            Doubt("The stock of the rows that could not be planned counts towards no limit.")
        )
    note(*later)
    return OrderReport(
        about_the_run(items.setting.day).day,
        found,
        lines,
        sorted(failed.items()),
        last and SinceLast.of(lines, [x.key for x in everyone], last, resolution),
        [text for text in notes + later if not isinstance(text, Doubt)],
    )


def _text(report: OrderReport) -> str:
    head = Section(f"Order list, as of {report.day}", report.headline())
    return as_text(map(str, [head, *report.sections()]))


def _write(path: Path, report: OrderReport, about: About) -> None:
    if is_page(path):
        from sensitivity.reports.page import orders_page

        return write_page(path, orders_page(report, about))
    with replacing(path) as draft:
        if path.suffix.lower() == ".xlsx":
            from sensitivity.reports.workbook import write_workbook

            write_workbook(draft.path, report, about)
        else:
            text = as_json(report.as_json()) if path.suffix.lower() == ".json" else _text(report)
            draft.path.write_text(f"{text}\n", "utf-8")
    note(f"Wrote {draft}.")


def run(args: argparse.Namespace) -> None:
    """Plan every row on one date, choose the orders, and write the list."""
    check_market_options(args)
    _check_outputs(args)
    report = _report(args)
    for path in args.output:
        _write(path, report, about_the_run(report.day))
    print(as_json(report.as_json()) if args.json else _text(report))
