"""Choosing the columns of a record of usage, and doubting the others that split its rows."""

import re
from collections.abc import Callable, Collection

import pandas as pd

from sensitivity._common.figures import examples, figure
from sensitivity.files.cells.table import Table
from sensitivity.files.history import spellings
from sensitivity.files.history.layout import TableLayout
from sensitivity.files.names import unit_of
from sensitivity.files.numbers import is_missing, is_number, meanings
from sensitivity.files.reading import Doubt
from sensitivity.files.selection import LISTED_VALUES, each_distinct, key, labels
from sensitivity.files.units import words

_QUANTITY = re.compile(
    r"\b(quantity|qty|usage|used|issued?|issues|consum\w+|demand|units|sold|out|menge|verbrauch)\b"
)
_NOT_USED = re.compile(
    r"\b(price|cost|value|amount|balance|stock|on hand|received|receipts?|no|number|id|year|"
    r"month|week|day)\b"
)
_A_LEVEL = re.compile(
    r"\b(balance|on.?hand|level|closing|opening|remaining|soh|bestand|(meter )?reading|received|"
    r"receipts?|price|cost)\b|^(total |in |current |ending )?(stock|inventory)( qty| quantity)?$"
)
_ITEM = "item|sku|part|article|artikel|material|product|commodity|ingredient|component|stock"
_NAMING = r"code|no|nr|number|#|id|name|description|desc"
_PLAINLY_ITEM = re.compile(rf"(?!stock$)({_ITEM})\W*({_NAMING})?\W*")
# Failing that, a header is tried against these in turn, though it may be the code of anything.
_CODES = (
    re.compile(r"\b(sku|code|part|article|artikel|material)\b"),
    re.compile(r"\b(item|product|commodity|name|description)\b"),
)
_UNIT = re.compile(r"(\w+ )?(unit|uom|u/?m|unit of measure( code)?|einheit|bun)")
_PLAINLY_UNIT = re.compile(
    r"((base|stock|stocking|entry|issue|qty|quantity) )?(unit|uom|unit of (measure|entry))"
)
_RECEIPTS = re.compile(r"receipts?|received|purchases?|in|goods in|inbound|deliver(y|ies)|grn")
_A_MEASURE = re.compile(r"\b(price|cost|value|amount|balance|on hand|total|weight)\b")
_OF_THE_DATE = re.compile(
    r"(\w+ )?(year|quarter|month|week|wk|day|weekday|period|time|hour)( \w+)?"
)


def named(layout: TableLayout, wanted: str) -> int:
    """Return the column with that header, or that number."""
    for column in layout.body:
        names = (*layout.labels(column), layout.name(column), str(column), f"column {column}")
        if key(wanted) in map(key, names):
            return column
    listing = examples([layout.name(c) for c in layout.body], 4 * LISTED_VALUES)
    raise ValueError(f"No column is named {wanted!r}. Choose from {listing}.")


def code_column(layout: TableLayout, numeric: Collection[int]) -> int | None:
    """Return the column that tells items apart. In a wide table, "Item 1" heads quantities."""
    names = {c: key(layout.name(c)) for c in layout.body if c != layout.date_column}

    def first(matches: Callable[[str], object]) -> int | None:
        found = [c for c, name in names.items() if matches(name)]
        return (
            found[0] if found and (found[0] not in numeric or len(found) < len(numeric)) else None
        )

    plain = first(_PLAINLY_ITEM.fullmatch)
    code = first(_CODES[0].search) or first(_CODES[1].search)
    if plain and code and not _PLAINLY_ITEM.fullmatch(names[code]):
        # Of two columns that say the same, such as a code and a name, the code is the better.
        pairs = layout.body[[plain, code]].drop_duplicates()
        return code if pairs.nunique().eq(len(pairs)).all() else plain
    return code or plain


def quantity_columns(layout: TableLayout, numeric: list[int], code: int | None) -> list[int]:
    """Return the one column of quantities, or in a wide table that of each item."""
    names = {c: key(x := layout.name(c)).replace(key(unit_of(x)), "") for c in numeric}
    possible = [c for c in numeric if not _NOT_USED.search(names[c]) or _QUANTITY.search(names[c])]
    possible = [
        c for c in possible if not spellings.SUMMARY.fullmatch(names[c].strip())
    ] or possible
    plain = [c for c in possible if _QUANTITY.search(names[c]) and not _NOT_USED.search(names[c])]
    for candidates in (numeric, plain, possible):
        if len(candidates) == 1:
            return candidates
    if not numeric:
        raise ValueError("No column beside the dates holds quantities.")
    if code or plain or not possible:
        listing = examples([repr(layout.name(c)) for c in numeric], LISTED_VALUES)
        raise ValueError(
            f"Several columns could be the usage: {listing}. Choose with --map quantity=COLUMN."
        )
    return possible


def doubt_a_level(table: Table, header: str) -> None:
    """Doubt a column of quantities whose header says that it holds something else."""
    if _A_LEVEL.search(key(header.replace(unit_of(header), "")).strip()):
        table.notes.append(
            Doubt(
                f"{header!r} is taken for what was used, but its header suggests a level of stock, "
                f'a receipt or a price. If it is usage, say --map "quantity={header}".'
            )
        )


def unit_column(layout: TableLayout, others: Collection[int], quantity: int) -> int | None:
    """Return the column of the quantities' units, by its header or by what it holds."""

    def holds_units(column: int) -> bool:
        cells = {key(x) for x in layout.body[column].unique() if not is_missing(x)}
        known = {x for x in cells if x in words.QUANTITIES or x in words.ANY_QUANTITY}
        name = key(layout.name(column))
        if _PLAINLY_UNIT.fullmatch(name) or (known and _UNIT.fullmatch(name)):
            return True
        return bool(known) and known == cells and max(map(len, cells)) > 1

    found = filter(holds_units, others)
    return min(found, key=lambda c: (c < quantity, abs(c - quantity)), default=None)


def check_no_receipts(layout: TableLayout, columns: Collection[int]) -> None:
    """Refuse rows that are plainly receipts, among others that are not."""
    for column in columns:
        kinds = each_distinct(layout.body[column], key).unique()
        if len(kinds) > 1 and (receipts := [x for x in kinds if _RECEIPTS.fullmatch(x)]):
            other = next(x for x in kinds if x not in receipts)
            raise ValueError(
                f"The rows with {layout.name(column)} = {receipts[0]!r} are no usage. Choose those "
                f'that are, as in --where "{layout.name(column)}={other}".'
            )


def doubt_splits(
    table: Table, layout: TableLayout, rows: pd.DataFrame, entries: pd.DataFrame, unused: list[int]
) -> None:
    """Doubt each unused column that sorts an item's rows into groups, such as a kind or a site.

    No list of words can tell a receipt from an issue in every system, so the totals are shown.
    """
    for column in unused:
        name = layout.name(column)
        values = labels(rows[column]).reindex(entries.index)
        groups = each_distinct(values, key)
        present = [x for x in groups.unique() if x]
        splits_an_item = (groups.groupby(entries["code"].to_numpy()).nunique() > 1).any()
        is_a_group = groups.nunique() <= max(len(rows) / 2, 2)
        if not splits_an_item or not is_a_group or _is_a_figure(name, present):
            continue
        totals = entries["quantity"].groupby(groups.to_numpy()).sum()
        totals = totals.sort_values(key=abs, ascending=False)
        spelled = values.groupby(groups.to_numpy()).first()
        listing = [f"{spelled[x] or '(empty)'} {figure(total)}" for x, total in totals.items()]
        more = "; ..." if listing[LISTED_VALUES:] else ""
        commonest = spelled[groups[groups != ""].mode()[0]]
        table.account.splits[name] = tuple(spelled[totals.index])
        table.notes.append(
            Doubt(
                f"{name!r} splits the rows, but all are added up. Its totals are: "
                f"{'; '.join(listing[:LISTED_VALUES])}{more}. Keep the usage alone with "
                f'--where "{name}={commonest}" (join several values with |), or if it names the '
                f'items, say --map "item={name}".'
            )
        )


def _is_a_figure(header: str, values: list[str]) -> bool:
    """Whether a column holds a price, a date or the like, and so names no group of rows."""
    if all(map(is_number, values)):
        whole = all(any(y % 1 == 0 for y in meanings(x).values()) for x in values)
        is_measure = _A_MEASURE.search(key(header)) or _QUANTITY.search(key(header))
        if not whole or is_measure or len(values) > 2 * LISTED_VALUES:
            return True
    is_dated = all(not is_number(x) and spellings.meanings(x) for x in values)
    return is_dated or bool(_OF_THE_DATE.fullmatch(key(header)))
