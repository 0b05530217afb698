"""What each item is called, and which rows of another file are its own."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from sensitivity._common.figures import examples
from sensitivity.files.headed import Patterns, by_patterns, names_items
from sensitivity.files.items.records import Records
from sensitivity.files.numbers import clean
from sensitivity.files.reading import Reading
from sensitivity.files.selection import Codes, code_key, key
from sensitivity.files.supply.supplier_terms import SUPPLIER

LISTED_CODES = 50

_SPACE = "(?:space|volume|cube|m3|pallets?|pallet_(?:places|spaces)|footprint)"
ROLES: Patterns = {
    "supplier": SUPPLIER,
    "warehouse": ("warehouse|whse|depot", "(?:storage_)?location|site|plant|store"),
    "description": ("(?:item_|material_|product_)?(?:description|desc)|short_text", "name"),
    "unit_space": (f"{_SPACE}_(?:per_unit|each)|unit_{_SPACE}", "space"),
    "units_per_space": (f"(?:units|qty|quantity)_per_{_SPACE}",),
}
"""The columns of a table of items that are no fields, besides that of the items' codes."""


class Identity(NamedTuple):
    """What a row is called. Its `key` is unique, and finds it in a later list."""

    row: int
    key: str
    item: str
    description: str
    supplier: str
    warehouse: str

    @property
    def title(self) -> str:
        """The item's code, and any description."""
        return f"{self.key} {self.description}".strip()


def role_columns(records: Records, mapped: Mapping[str, str], strict: bool) -> dict[str, int]:
    """Return the place of each role's column among the table's extra ones.

    If it is `strict`, it refuses two columns for one role, and otherwise takes the first.
    """
    headers: dict[Any, str] = dict(enumerate(map(str, records.extras.columns)))
    patterns = {role: choices for role, choices in ROLES.items() if role not in mapped}
    found = {role: place for place, role in by_patterns(patterns, headers, strict).items()}
    for role, wanted in mapped.items():
        if role in ROLES and key(wanted) != "none":
            places = [place for place, header in headers.items() if key(header) == key(wanted)]
            if len(places) != 1:
                raise ValueError(f"--map {role}={wanted} names {len(places)} columns.")
            found[role] = places[0]

    unused = {x.column for x in records.reading.columns if x.field in (None, "rows")}
    free = [place for place, x in headers.items() if x in unused and place not in found.values()]
    candidates = [place for place in free if names_items(headers[place])]
    if "description" in found:
        candidates.append(found["description"])
    candidates += free
    if not candidates:
        return found
    others = {role: place for role, place in found.items() if place != candidates[0]}
    return others | {"item": candidates[0]}


def with_roles(records: Records, columns: Mapping[str, int]) -> Reading:
    """Return the table's reading, with what those columns were taken for."""
    roles = {records.extras.columns[place]: role for role, place in columns.items()}
    said = (x._replace(field=x.field or roles.get(x.column)) for x in records.reading.columns)
    return dataclasses.replace(records.reading, columns=tuple(said))


def identities(records: Records, columns: Mapping[str, int]) -> list[Identity]:
    """Name each row. Names that differ only in their case are spelt as the first of them."""

    def cells(role: str) -> list[str]:
        if role not in columns:
            return [""] * len(records.extras)
        return list(records.extras.iloc[:, columns[role]].map(clean))

    def alike(names: list[str]) -> list[str]:
        first = {key(name): name for name in reversed(names)}
        return [first[key(name)] for name in names]

    rows = list(records.extras.index)
    items = [code or f"Row {row}" for row, code in zip(rows, cells("item"), strict=True)]
    suppliers = alike(cells("supplier"))
    warehouses = alike(cells("warehouse"))
    keys = items
    for more in (warehouses, suppliers, [f"row {row}" for row in rows]):
        counts = Counter(keys)
        keys = [f"{x} ({y})" if counts[x] > 1 and y else x for x, y in zip(keys, more, strict=True)]
    return list(map(Identity, rows, keys, items, cells("description"), suppliers, warehouses))


class Join(NamedTuple):
    """Another file's `codes` by the rows that they match, and those that match none or several."""

    codes: pd.Series
    unmatched: list[str]
    repeated: list[str]


def join(
    items: pd.DataFrame, codes: Sequence[str], file: str, is_table: bool, title: str = ""
) -> Join:
    """Match a file's `codes` to the `items`, by whichever of their columns has most of them.

    A file of one item serves for a lone item, whatever they are called. It serves for a table of
    one row only if the two do not disagree on the code. If it has no code, the `title` of its
    figures may be one.
    """
    by_name = {code or title: code for code in codes if code or (title and len(codes) == 1)}
    known = Codes(list(by_name))
    columns = [cells.map(known.find).dropna().map(by_name) for _, cells in items.items()]
    found = max(columns, key=pd.Series.nunique, default=pd.Series())
    if found.empty and len(items) == len(codes) == 1:
        is_named = any(names_items(str(header)) for header in items)
        if not (is_table and is_named and codes[0]):
            found = pd.Series(codes, items.index)
    if found.empty and is_table:
        raise ValueError(
            f"No column of the items holds the codes of {file} "
            f"({examples(codes) or 'it names none'}). --map item=COLUMN says which they are."
        )
    if found.empty:
        raise ValueError(
            f"{file} holds several items ({examples(codes, LISTED_CODES)}). Give the item one of "
            "those as its name, or choose with --where or --map quantity=COLUMN."
        )
    unmatched = sorted(set(codes) - set(found)) if is_table else []
    return Join(found, unmatched, list(found[found.duplicated()].unique()))


def rows_by_code(texts: pd.DataFrame, items: pd.DataFrame) -> dict[str, list[int]]:
    """Group the rows of a list by the column of its `texts` that holds the codes of the `items`."""
    theirs = [set(cells.map(code_key)) - {""} for _, cells in items.items()]

    def merit(place: int) -> tuple[bool, int, int]:
        own = set(texts.iloc[:, place].map(code_key)) - {""}
        shared = max((len(own & codes) for codes in theirs), default=0)
        is_code = names_items(str(texts.columns[place]))
        return is_code and shared > 0, shared, len(own) if is_code else 0

    best = max(range(texts.shape[1]), key=merit, default=None)
    if best is None or not any(merit(best)):
        return {"": list(texts.index)}
    cells = texts.iloc[:, best]
    groups = [group for _, group in cells.groupby(cells.map(code_key), sort=False)]
    named = [group.iloc[0] for group in groups if group.iloc[0]]
    if len(named) == 1 and not merit(best)[1]:  # its code stands once, for all the rows
        return {named[0]: list(texts.index)}
    return {group.iloc[0] or "(no code)": list(group.index) for group in groups}
