"""Reading breaks and open orders from a TOML file's values, or from the cells of a table."""

import datetime
import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sensitivity.files.history import spellings
from sensitivity.files.names import canonical, unit_of
from sensitivity.files.numbers import clean, decimal_mark, is_missing, parse_number
from sensitivity.files.supply.supply import Break, OpenOrder, Supply
from sensitivity.files.units.amounts import Amount, cell_unit, parse_amount, split_amount
from sensitivity.files.units.parsing import Unit, UnitError, parse_unit

LISTS = ("breaks", "open_orders")
"""The keys of a TOML file that hold lists."""

_QTY = "(?:qty|quantity|volume)"
_TIER = "(?:price_)?(?:break|tier|scale)"
_ORDER = "(?:po|order|open_order|open_po|purchase_order)"
# The headers of each part, once any number is taken out of them.
_PARTS = {
    "break_quantity": rf"{_TIER}_(?:min_)?(?:{_QTY}|from|at)|(?:min_)?{_QTY}_{_TIER}",
    "break_price": rf"{_TIER}_(?:unit_)?(?:price|cost)|price_at_{_TIER}",
    "break_discount": rf"{_TIER}_discount|discount_(?:at_)?{_TIER}|{_QTY}_discount",
    "due_date": rf"(?:{_ORDER}_|next_)?(?:due|eta|(?:expected_)?(?:delivery|arrival|receipt))"
    "(?:_date|_on)?|(?:expected|promised|confirmed)_date",
    "due_quantity": rf"(?:open|due|outstanding|open_{_ORDER}|po)_{_QTY}|{_QTY}_(?:due|open)",
    "breaks": rf"(?:price_|{_QTY}_)?breaks",
}
# These are parts only if they have a number, as in "Qty 2" beside "Price 2".
_NUMBERED = {"break_quantity": rf"(?:min_|from_)?{_QTY}", "break_price": "(?:unit_)?price"}
_NUMBERED |= {"break_discount": "discount"}
_PRICE_FROM = re.compile(
    r"(?i)(?:unit )?price ?(?:(?:from|at|for|@|≥|>=) ?(\d[\d.,]*[^()+]*)\+?|(\d[\d.,]*[^()+]*)\+)"
)
_PART = re.compile(rf"(?:{'|'.join(_PARTS)}|price_from)(?:_\d+)?")
_SHARE = Unit(scale=0.01, share=True)
_read_date = spellings.in_the_future(spellings.counted_meanings)


def is_supply_part(part: str) -> bool:
    """Whether a recipe's word for a column is one such as ``break_price_2``."""
    return bool(_PART.fullmatch(part))


def supply_parts(headers: Mapping[Hashable, str], body: pd.DataFrame) -> dict[Hashable, str]:
    """Return the part that each column of breaks or of open orders plays."""
    found = {}
    loose = {}
    for column, header in headers.items():
        words = re.sub(r"(?<=[a-z])(?=\d)", "_", canonical(header)).split("_")
        number = "".join(f"_{x}" for x in words if x.isdigit())
        name = "_".join(x for x in words if not x.isdigit())
        part = next((x for x, pattern in _PARTS.items() if re.fullmatch(pattern, name)), None)
        if _PRICE_FROM.fullmatch(header.replace(unit_of(header), "").strip()):
            found[column] = f"price_from_{column}"
        elif part and (part != "due_date" or body[column].map(_may_be_due).any()):
            found[column] = part + number
        elif re.fullmatch(_TIER, name):
            loose[column] = ("", number)
        elif number and (like := [x for x, y in _NUMBERED.items() if re.fullmatch(y, name)]):
            loose[column] = (like[0], number)
    # A vaguer header counts only where it makes a pair of a quantity and a price.
    every = {*found.values(), *(part + number for part, number in loose.values())}
    for column, (part, number) in loose.items():
        sized = f"break_quantity{number}" in every
        priced = bool({f"break_price{number}", f"break_discount{number}"} & every)
        if not part and sized != priced:
            found[column] = ("break_price" if sized else "break_quantity") + number
        elif (
            part and ((sized and priced) or number in every) and part + number not in found.values()
        ):
            found[column] = part + number
    if not any(x.startswith("due_date") for x in found.values()):
        return {column: x for column, x in found.items() if not x.startswith("due_")}
    return found


def _may_be_due(cell: str) -> bool:
    return bool(_read_date(cell))


def due_days(
    cells: pd.Series, order: str | None, what: str = "due date"
) -> dict[Hashable, np.datetime64]:
    """Return the day in each cell that has one, or raise if the column could be read two ways."""
    found = {row: x for row, cell in cells.items() if (x := _read_date(cell))}
    orders = set([order] if order else spellings.ORDERS).intersection(*found.values())
    if not orders:
        raise ValueError(f"The {what}s are not all in one order. Write them as in 2027-03-15.")
    orders = orders - {"ymd"} or orders
    for row, options in found.items():
        days = sorted({options[x].date().isoformat() for x in orders})
        if len(days) > 1:
            raise ValueError(
                f"The {what} {cells[row]!r} could be {' or '.join(days)}. Give --date-order, or "
                "write it as in 2027-03-15."
            )
    return {row: np.datetime64(options[min(orders)].date()) for row, options in found.items()}


def _wait(text: Any) -> Amount:
    try:
        return parse_amount("lead_time", text)
    except ValueError:
        raise ValueError(
            f"An open order is due {text!r}, but that must be a date such as 2027-03-15, or a time "
            'such as "6 weeks".'
        ) from None


def supplies_in(
    body: pd.DataFrame,
    headers: Mapping[Hashable, str],
    parts: Mapping[Hashable, str],
    marks: tuple[str | None, str | None, str | None],
    problems: dict[int, str],
) -> dict[int, Supply]:
    """Return each row's breaks and open orders, and add to `problems` what cannot be read.

    The `marks` are the stated decimal mark, the file's delimiter, and the stated order of dates.
    """
    decimal, delimiter, date_order = marks
    by_part = {part: column for column, part in parts.items()}
    if len(by_part) < len(parts):
        twice = [headers[c] for c, x in parts.items() if list(parts.values()).count(x) > 1]
        raise ValueError(
            f"Both {twice[0]!r} and {twice[1]!r} say the same. Keep one, or number them."
        )
    dated = {c: due_days(body[c], date_order) for c, x in parts.items() if x.startswith("due_date")}
    digits = body.drop(columns=list(dated)).map(lambda cell: split_amount(cell)[0])
    decimals = {
        c: decimal or decimal_mark(digits[c], digits.to_numpy().flat, delimiter)
        for c, x in parts.items()
        if c not in dated and x != "breaks"
    }

    def amount(row: int, part: str, field: str) -> Amount | None:
        column = by_part.get(part)
        if column is None or is_missing(cell := body.at[row, column]):
            return None
        number, words = split_amount(cell)
        value = parse_number(number, decimals[column])
        if math.isnan(value):
            raise ValueError(f"{headers[column]} is {cell!r}, which is not a number.")
        if "%" in words or (part.startswith("break_discount") and "%" in headers[column]):
            return Amount(value, _SHARE)
        if part.startswith("break_discount"):
            return _discount(value)
        try:
            said = parse_unit(f"in {unit_of(headers[column])}", field)
            return Amount(value, cell_unit(words, field).under(said))
        except UnitError as error:
            raise ValueError(f"{headers[column]} is {cell!r}, but {error}.") from None

    def of_row(row: int) -> Supply:
        breaks = []
        orders = []
        for number in sorted({re.sub(r"\D", "", x) for x in by_part}, key=lambda x: int(x or 0)):
            n = f"_{number}" if number else ""
            size = amount(row, f"break_quantity{n}", "stock")
            due = by_part.get(f"due_date{n}")
            price = amount(row, f"break_price{n}", "y_bar") or amount(row, f"break_discount{n}", "")
            from_header = amount(row, f"price_from{n}", "y_bar")
            if from_header:
                breaks.append(Break(_quantity_in(headers[by_part[f"price_from{n}"]]), from_header))
            if size and price and (size.value or price.value):
                breaks.append(Break(size, price))
            elif (size and size.value) or (price and price.value):
                raise ValueError(f"Break{n.replace('_', ' ')} needs both a quantity and a price.")
            size = amount(row, f"due_quantity{n}", "stock")
            if due is not None and not is_missing(cell := body.at[row, due]):
                if size or f"due_quantity{n}" not in by_part:
                    orders.append(OpenOrder(dated[due].get(row) or _wait(cell), size))
                else:
                    raise ValueError(f"The order that is due {cell} has no quantity.")
            elif size and size.value:
                raise ValueError(f"The open order of {size.value:g} has no due date.")
        if "breaks" in by_part and not is_missing(cell := body.at[row, by_part["breaks"]]):
            breaks += parse_breaks(cell)
        return Supply(tuple(breaks), tuple(orders))

    found = {}
    for row in body.index:
        try:
            found[row] = of_row(row)
        except ValueError as error:
            problems.setdefault(row, str(error))
    return found


def _quantity_in(header: str) -> Amount:
    found = _PRICE_FROM.fullmatch(header.replace(unit_of(header), "").strip())
    assert found
    return parse_amount("stock", (found[1] or found[2]).strip())


def _discount(value: float) -> Amount:
    """A bare discount is a fraction. From 1 up, it may have been meant as a percentage."""
    if abs(value) >= 1:
        raise ValueError(
            f'A discount of {value:g} would be 100% or more. Write a percentage as in "2%".'
        )
    return Amount(value, Unit(share=True))


def _pairs(name: str, value: Any, example: str) -> list[Any]:
    """Return the entries of a list of pairs or of tables, of a table, or of "1: 2; 3: 4"."""
    if isinstance(value, str):
        value = [
            re.split(r"\s*[:=@→]\s*", x.strip()) for x in re.split(r"[;|\n]|, ", value) if x.strip()
        ]
    if isinstance(value, dict):
        is_lists = value and all(isinstance(x, list) for x in value.values())
        if is_lists and len(set(map(len, value.values()))) == 1:
            return [dict(zip(value, x, strict=True)) for x in zip(*value.values(), strict=True)]
        value = list(value.items())
    if isinstance(value, list) and all(
        isinstance(x, list | tuple | dict) and len(x) == 2 for x in value
    ):
        return value
    raise ValueError(f"Cannot read {name}. Write pairs, as in {name} = {example}.")


def _named(entry: Any, name: str, first: str, second: str) -> tuple[Any, Any, str]:
    """Return the two values of a pair or a table, and the key of the second."""
    if not isinstance(entry, dict):
        return entry[0], entry[1], ""
    keys = [
        next((x for x in entry if re.search(like, canonical(x))), "") for like in (first, second)
    ]
    if "" in keys or keys[0] == keys[1]:
        wanted = " and a ".join(like.split("|")[0] for like in (first, second))
        raise ValueError(f"Each of the {name} needs a {wanted}, but one has {', '.join(entry)}.")
    return entry[keys[0]], entry[keys[1]], keys[1]


def parse_breaks(value: Any) -> list[Break]:
    """Read pairs of a quantity and a price, or a discount such as "2%"."""
    found = []
    for entry in _pairs("breaks", value, '[[20, 1415], [60, "4%"]]'):
        size, price, key = _named(
            entry, "breaks", "quantity|quantit|qty|from|min", "price|discount|off"
        )
        if str(price).strip().endswith("%"):
            each = Amount(parse_amount("premium", str(price).strip()[:-1]).value, _SHARE)
        else:
            each = parse_amount("y_bar", price)
            each = _discount(each.value) if key and "price" not in key.lower() else each
        found.append(Break(parse_amount("stock", size), each))
    return found


def parse_open_orders(value: Any) -> list[OpenOrder]:
    """Read pairs of a day, or a time from today, and a quantity."""
    found = []
    for entry in _pairs("open_orders", value, '[[2027-03-15, 100], ["6 weeks", 40]]'):
        due, size, _ = _named(
            entry, "open_orders", "due|date|eta|time|arriv", "quantity|quantit|qty"
        )
        due, size = (size, due) if isinstance(size, datetime.date) else (due, size)
        is_text = isinstance(due, str | datetime.date)
        day = due_days(pd.Series([clean(str(due))]), None).get(0) if is_text else None
        found.append(OpenOrder(day or _wait(due), parse_amount("stock", size)))
    return found
