"""The order list as a workbook: a few plain columns, and the inputs on a sheet of their own."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from openpyxl import Workbook
from openpyxl.utils import get_column_letter

from sensitivity.files.output import sheet_cell
from sensitivity.reports.about import About
from sensitivity.reports.order_lines import OrderLine
from sensitivity.reports.orders import OrderReport
from spotinv_jax.fields import INPUTS

_MONEY, _PRICE, _DAY = "#,##0.00", "#,##0.00###", "yyyy-mm-dd"
_QUANTITY, _WHOLE = "#,##0.0##", "#,##0"
_WIDEST = 90


class Sheet(NamedTuple):
    """A title, each header with the format of its numbers, and rows. Tuples are set in bold."""

    title: str
    columns: dict[str, str]
    rows: Sequence[Sequence[Any]]


def write_workbook(path: Path, report: OrderReport, about: About) -> None:
    """Write the list. Any sheet but the first is left out if it would be empty."""
    book = Workbook(write_only=True)
    for title, columns, rows in _sheets(report, about):
        if not rows and book.worksheets:
            continue
        sheet = book.create_sheet(title)
        sheet.freeze_panes, sheet.page_setup.orientation = "A2", "landscape"
        sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
        for i, cells in enumerate(zip(columns, *rows, strict=True), 1):
            width = max(len(f"{x:,.2f}" if isinstance(x, float) else str(x or "")) for x in cells)
            sheet.column_dimensions[get_column_letter(i)].width = min(width + 3, _WIDEST)
        for row in (tuple(columns), *rows):
            styles = (
                _WHOLE if style == _QUANTITY and isinstance(x, float) and x.is_integer() else style
                for x, style in zip(row, columns.values(), strict=True)
            )
            bold = isinstance(row, tuple)
            sheet.append([sheet_cell(sheet, x, bold, y) for x, y in zip(row, styles, strict=True)])
    book.save(path)


def _named(line: OrderLine) -> list[str]:
    return [line.who.supplier, line.who.key, line.who.description]


def _order_rows(report: OrderReport) -> Iterator[Sequence[Any]]:
    for order in report.by_supplier:
        for x in order.lines:
            name, unit, arrives = _named(x), x.labels.unit, x.arrives.item()
            urgent = [f"runs out on {gap.day}: see Expedite"] if (gap := x.shortfall) else []
            if x.order:
                price, note = x.value / x.order, "; ".join(urgent + x.remarks())
                yield [*name, x.order, unit, x.lots, price, x.value, order.currency, arrives, note]
            if x.take:
                price, note = (
                    x.request.params.contract_price,
                    "; ".join([*urgent, "on the contract"]),
                )
                yield [*name, x.take, unit, None, price, None, order.currency, arrives, note]
        note = f"and a fixed cost of {order.fixed_cost:,.2f}" if order.fixed_cost else ""
        yield order.supplier, "Subtotal", *[None] * 5, order.value, order.currency, None, note
    for currency, total in report.totals.items():
        yield None, "Total", *[None] * 5, total, currency, None, f"as of {report.day}"


def _sheets(report: OrderReport, about: About) -> Iterator[Sheet]:
    who = dict.fromkeys(["Supplier", "Item", "Description"], "")
    columns = {"Quantity": _QUANTITY, "Unit": "", "Lots": _WHOLE, "Price": _PRICE, "Value": _MONEY}
    columns |= {"Currency": "", "Arrives": _DAY, "Note": ""}
    # Whoever opens the workbook may never look past its first sheet.
    to_read = {"Expedite": report.urgent, "Doubts": about.doubts, "Not planned": report.not_planned}
    blanks = [None] * (len(who | columns) - 1)
    pointers = [(*blanks, f"Read the sheet {name}.") for name, rows in to_read.items() if rows]
    yield Sheet("Orders", who | columns, [*_order_rows(report), *pointers])
    urgent = [[*_named(x), gap.day.item(), x.advice(gap)] for x, gap in report.urgent]
    yield Sheet("Expedite", who | {"Runs out": _DAY, "What to do": ""}, urgent)
    yield Sheet(
        "Doubts", {"Check these before you send the orders": ""}, [[x] for x in about.doubts]
    )
    failed = [[x.supplier, x.key, x.description, x.row, why] for x, why in report.not_planned]
    yield Sheet("Not planned", who | {"Row": "", "Reason": ""}, failed)
    adjusted = [
        [*_named(x), x.adjustment, x.own, x.order, x.labels.unit]
        for x in report.lines
        if x.adjustment
    ]
    columns = {"Change": "", "Its own plan": _QUANTITY, "On the list": _QUANTITY, "Unit": ""}
    yield Sheet("Cut or topped up", who | columns, adjusted)
    columns = dict.fromkeys(["Amount", "Used", "Costs", "Easing it by 10% saves"], _MONEY)
    yield Sheet("Limits", {"Limit": ""} | columns, [list(x[:5]) for x in report.found.limits])
    if since := report.comparison:
        columns = dict.fromkeys(
            [since.day, "Now", "Stock", "Price", "Demand", "The rest"], _QUANTITY
        )
        moved = [[*_named(x), *map(float, change), x.labels.unit, ""] for x, change in since.moved]
        lists = {"new": since.new, "gone": since.gone, "could not be compared": since.not_compared}
        moved += [["", x, *[""] * 8, name] for name, keys in lists.items() for x in keys]
        yield Sheet("Changes", who | columns | {"Unit": "", "Note": ""}, moved)
    yield _inputs(report.lines, who)
    yield Sheet("Notes", {"Notes": ""}, [[x] for x in report.notes])


def _inputs(lines: Sequence[OrderLine], who: dict[str, str]) -> Sheet:
    def fields(line: OrderLine) -> dict[str, Any]:
        given = line.request.params.given() | {"review_period": line.request.calendar.period}
        if (level := line.request.service_level) is not None:
            given |= {"service_level": level, "shortage_cost": None}
        return given

    values = list(map(fields, lines))
    names = [name for name in INPUTS if any(x.get(name) is not None for x in values)]
    columns = {name: "0.0#%" if INPUTS[name].percent else "#,##0.0###" for name in names}
    rows = [
        [*_named(line), *vars(line.labels).values(), *map(x.get, names)]
        for line, x in zip(lines, values, strict=True)
    ]
    return Sheet(
        "Inputs", who | dict.fromkeys(["Unit", "Currency", "Time unit"], "") | columns, rows
    )
