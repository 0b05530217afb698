"""A file with a row for each supplier: the least value of an order, and its fixed cost."""

from pathlib import Path
from typing import Any, NamedTuple

from sensitivity.files.headed import Patterns, by_patterns, opening_headed
from sensitivity.files.numbers import clean
from sensitivity.files.reading import Doubt, Reading
from sensitivity.files.selection import Where, key
from sensitivity.files.units.amounts import Amount, holds_amount
from sensitivity.files.units.parsing import money_in

SUPPLIER = (
    "supplier|vendor|lieferant|fournisseur",
    "(?:supplier|vendor)_name",
    "(?:supplier|vendor)_(?:code|id|no|number)",
)
_LEAST = "(?:min|minimum|least)"
_COST = "(?:costs?|charge|fee)"
_HEADERS: Patterns = {
    "supplier": (*SUPPLIER, "name"),
    "least_value": (
        f"{_LEAST}_(?:order_|purchase_|po_)?(?:value|amount|spend)|mov",
        f"{_LEAST}(?:_order)?",
    ),
    "fixed_cost": (
        f"(?:(?:fixed|shared|joint)(?:_order|_fixed)?|order(?:ing)?|delivery|freight|shipping|transport)_{_COST}"
        f"(?:_per_(?:order|delivery))?|(?:freight|shipping|{_COST})_per_(?:order|delivery)|freight",
    ),
    "currency": ("currency",),
}


class SupplierTerms(NamedTuple):
    """By each supplier's name as typed, any ``least_value`` and any ``fixed_cost``."""

    terms: dict[str, dict[str, Amount]]
    reading: Reading


def read_suppliers(
    path: Path, *, where: Where | None = None, recipe: Any = None, **options: str | None
) -> SupplierTerms:
    """Read such a file. The `options` are those of `opening`."""
    with opening_headed(
        "suppliers",
        path,
        lambda x, _, strict: by_patterns(_HEADERS, x, strict),
        where,
        recipe,
        **options,
    ) as found:
        numeric = {c: x for c, x in found.parts.items() if x in ("least_value", "fixed_cost")}
        named = found.column("supplier")
        if named is None or not numeric:
            raise found.lacking("a supplier, and a minimum order value or a fixed cost")
        body = found.body(list(numeric))
        currency = found.column("currency")
        amounts = {part: found.amounts(body, part, "fixed_cost") for part in numeric.values()}
        terms = dict[str, dict[str, Amount]]()
        rows = dict[str, int]()
        for row, name in body[named].map(clean).items():
            if not name:
                raise ValueError(f"Row {row} names no supplier.")
            if rows.setdefault(key(name), row) != row:
                raise ValueError(f"{name} is in rows {rows[key(name)]} and {row}. Keep one.")
            terms[name] = {part: x[row] for part, x in amounts.items() if row in x}
            if currency is not None and (said := clean(body.at[row, currency])):
                money = (money_in(said.casefold()) or (said,))[0]
                for part, (value, unit) in terms[name].items():
                    terms[name][part] = Amount(value, unit._replace(money=unit.money or money))
        for column in () if found.file.recipe else body.columns.difference(list(found.parts)):
            if body[column].map(holds_amount).all():
                text = f"{found.names[column]!r} holds numbers, but is not known, and is not used."
                found.file.table.notes.append(Doubt(text))
        return SupplierTerms(terms, found.close(body))
