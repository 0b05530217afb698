"""Columns that are no field, but say something of one: its unit, or the item's own units."""

import re
from collections.abc import Collection, Hashable, Mapping

import pandas as pd

from sensitivity.files.names import LABELS, NEED_A_PERIOD, canonical, heading
from sensitivity.files.numbers import clean, is_missing
from sensitivity.files.selection import key
from sensitivity.files.units import words
from sensitivity.files.units.amounts import holds_amount
from sensitivity.files.units.parsing import (
    Dimension,
    Unit,
    is_unit_word,
    money_in,
    parse_unit,
    tokens,
)

OF_UNIT = "_unit"
"""A column that holds the unit of a field has the field's name and this, as in lead_time_unit."""

_UNIT_NAME = re.compile(r"((base|stock(ing)?|inventory)_)?(unit|uom|u_?m|unit_of_measure(_code)?)")
_SAYS_UNIT = re.compile(
    r"(.*?)\W*\b(units?(?: of measure)?|uom|u/?m|per|basis|period|frequency|currency|"
    r"qty|quantity)\W*"
)
# After these, a header may hold other things than units, as "Price basis" holds "FOB".
_MAY_SAY_UNIT = ("basis", "period", "frequency", "qty", "quantity")
_COUNT = re.compile(r"\d{1,3}([.,' ]?000)*(\.0+)?")


def side_columns(
    headers: Mapping[Hashable, str], body: pd.DataFrame, known: Collection[str]
) -> dict[Hashable, str]:
    """Return the part that each such column plays: one of `LABELS`, or a field's unit."""
    numeric = [c for c in body if body[c].map(holds_amount).any()]
    fields = {c: x for c in numeric if (x := heading(headers[c], known))}
    found: dict[Hashable, str] = {}
    for place, (column, header) in enumerate(headers.items()):
        cells = [key(x) for x in body[column].unique() if says_something(x)]
        before = fields.get(list(headers)[place - 1]) if place else None
        said = _SAYS_UNIT.fullmatch(key(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", header)))
        in_time = bool(cells) and all(_is_time(x) for x in cells)
        name = canonical(header)
        if name in LABELS or _UNIT_NAME.fullmatch(name):
            if in_time and name != "time_unit" and before and Dimension.of(before.field).rate:
                found[column] = before.name + OF_UNIT
            elif name in LABELS or "unit" not in found.values():
                found[column] = name if name in LABELS else "unit"
        elif cells and (said or in_time):
            owner = heading(said[1], known) if said and said[1] else None
            stands_alone = said and not said[1] and said[2] not in ("qty", "quantity")
            # Under any other header, periods count only beside a field that is missing one.
            lacks_period = before and before.field in NEED_A_PERIOD and not before.unit
            if not owner and (stands_alone or (in_time and lacks_period)):
                owner = before
            others = [x for c, x in fields.items() if c != column]
            if owner and any(x.name == owner.name for x in others):
                counts = Dimension.of(owner.field).quantity < 0 and "per unit" not in key(header)
                surely = said is not None and said[2] not in _MAY_SAY_UNIT
                if all(_is_unit(x, counts, surely) for x in cells):
                    found[column] = owner.name + OF_UNIT
    return found


def _is_time(cell: str) -> bool:
    found = [x for x in tokens(cell) if x not in ("per", *words.WORKING, *words.FILLERS)]
    return len(found) == 1 and (found[0] in words.TIMES or found[0] == "m")


def _is_unit(cell: str, may_count: bool, named_as_one: bool) -> bool:
    """Whether a cell could be a unit. Under a header such as "Price unit", any word is."""
    if _COUNT.fullmatch(cell):
        return may_count
    if named_as_one:
        return any(x.isalpha() or money_in(x) for x in tokens(cell))
    return any(
        is_unit_word(x) or x in words.QUANTITIES or x in words.ANY_QUANTITY for x in tokens(cell)
    ) or _is_time(cell)


def says_something(cell: str) -> bool:
    """Whether a cell of such a column is filled. Here "W" is a week, and no withheld figure."""
    return not is_missing(cell) or key(cell) == "w"


def unit_beside(cell: str, field: str) -> Unit:
    """Read such a cell as a unit of `field`. Beside a price, 100 means per 100."""
    text = clean(cell).removesuffix(".0")
    found = tokens(text)
    per = Dimension.of(field).quantity < 0 and "per" not in found
    is_money = any(len(x) > 1 and money_in(x) for x in found) or any(x in "$€£¥₹" for x in found)
    return parse_unit(f"per {text}" if per and not is_money and "%" not in text else text, field)
