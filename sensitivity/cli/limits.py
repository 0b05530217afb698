"""The columns and options that tie a table's items together: suppliers, warehouses and limits."""

import argparse
import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from sensitivity._common.figures import Labels
from sensitivity._common.formatting import examples
from sensitivity.cli.console import note, show_reading
from sensitivity.cli.inputs import flagged_amount
from sensitivity.cli.reading import read
from sensitivity.files.headed import Patterns, amounts_in, by_patterns, names_items
from sensitivity.files.items.records import Records
from sensitivity.files.numbers import clean
from sensitivity.files.reading import Doubt
from sensitivity.files.selection import key
from sensitivity.files.supply.supplier_terms import SUPPLIER, read_suppliers
from sensitivity.files.text import naming
from sensitivity.files.units.amounts import Amount, settle
from sensitivity.ordering.limits import SharedLimits, Warehouse
from sensitivity.ordering.suppliers import Supplier
from sensitivity.reports.order_lines import Identity

_SPACE = "(?:space|volume|cube|m3|pallets?|pallet_(?:places|spaces)|footprint)"
ROLES: Patterns = {
    "supplier": SUPPLIER,
    "warehouse": ("warehouse|whse|depot", "(?:storage_)?location|site|plant|store"),
    "description": ("(?:item_|material_|product_)?(?:description|desc)|short_text", "name"),
    "unit_space": (f"{_SPACE}_(?:per_unit|each)|unit_{_SPACE}", "space"),
    "units_per_space": (f"(?:units|qty|quantity)_per_{_SPACE}",),
}
"""The columns of a table of items that only an order list uses."""


def role_columns(records: Records, mapped: Mapping[str, str]) -> dict[str, int]:
    """Return the place of each role's column among the table's extra ones."""
    headers: dict[Any, str] = dict(enumerate(map(str, records.extras.columns)))
    patterns = {role: x for role, x in ROLES.items() if role not in mapped}
    found = {role: c for c, role in by_patterns(patterns, headers, strict=True).items()}
    for role, wanted in ((n, x) for n, x in mapped.items() if key(x) != "none"):
        if len(matches := [c for c, x in headers.items() if key(x) == key(wanted)]) != 1:
            raise ValueError(f"--map {role}={wanted} names {len(matches)} columns.")
        found[role] = matches[0]
    unused = {x.column for x in records.reading.columns if x.field in (None, "rows")}
    others = [c for c, x in headers.items() if c not in found.values() and x in unused]
    codes = [c for c in others if names_items(headers[c])] or [found.get("description")]
    if (code := next((c for c in (*codes, *others) if c is not None), None)) is not None:
        found = {role: c for role, c in found.items() if c != code} | {"item": code}
    return found


def with_roles(records: Records, columns: Mapping[str, int]) -> Records:
    """Return the table with a reading that says what those columns were taken for."""
    roles = {records.extras.columns[c]: role for role, c in columns.items()}
    said = (x._replace(field=x.field or roles.get(x.column)) for x in records.reading.columns)
    return dataclasses.replace(
        records, reading=dataclasses.replace(records.reading, columns=tuple(said))
    )


def identities(records: Records, columns: Mapping[str, int]) -> list[Identity]:
    """Name each row. Names that differ only in their case are spelt as the first of them."""

    def cells(role: str) -> list[str]:
        if role not in columns:
            return [""] * len(records.extras)
        return list(records.extras.iloc[:, columns[role]].map(clean))

    def alike(names: list[str]) -> list[str]:
        first = {key(x): x for x in reversed(names)}
        return [first[key(x)] for x in names]

    rows = list(records.extras.index)
    items = [x or f"Row {row}" for row, x in zip(rows, cells("item"), strict=True)]
    suppliers, warehouses, keys = alike(cells("supplier")), alike(cells("warehouse")), items
    for more in (warehouses, suppliers, [f"row {row}" for row in rows]):
        counts = Counter(keys)
        keys = [f"{x} ({y})" if counts[x] > 1 and y else x for x, y in zip(keys, more, strict=True)]
    return list(map(Identity, rows, keys, items, cells("description"), suppliers, warehouses))


def _money(amount: Amount, labels: Sequence[Labels]) -> float:
    if len(currencies := sorted({x.currency for x in labels})) > 1:
        raise ValueError(
            f"The items are in several currencies ({', '.join(currencies)}), so one amount cannot "
            "hold for them all. Put them in one, or choose some with --where."
        )
    return settle({"fixed_cost": amount}, Labels(currency="".join(currencies)))[0]["fixed_cost"]


def _suppliers(
    args: argparse.Namespace, rows: Sequence[Identity], labels: Sequence[Labels], known: set[str]
) -> dict[str, Supplier]:
    terms, reading = read(read_suppliers, "suppliers", args.suppliers, args)
    show_reading(reading)
    if not any(key(name) in known for name in terms):
        raise ValueError(
            f"No item has a supplier of {args.suppliers.name} ({examples(list(terms))}). "
            "--map supplier=COLUMN says which column of the items holds them."
        )
    if unknown := [name for name in terms if key(name) not in known]:
        note(Doubt(f"These suppliers in {args.suppliers.name} have no item: {', '.join(unknown)}."))
    found = {}
    for name, amounts in terms.items():
        if own := tuple(i for i, x in enumerate(rows) if key(x.supplier) == key(name)):
            with naming(args.suppliers):
                money = {n: _money(x, [labels[i] for i in own]) for n, x in amounts.items()}
            found[rows[own[0]].supplier] = Supplier(own, **money)
    return found


def _unit_spaces(
    args: argparse.Namespace, records: Records, columns: Mapping[str, int]
) -> dict[int, float] | None:
    """Return what one unit of each row takes up, if a column says."""
    for role in (x for x in ("unit_space", "units_per_space") if x in columns):
        cells, header = (
            records.extras.iloc[:, [columns[role]]],
            records.extras.columns[columns[role]],
        )
        with naming(args.file):
            found = amounts_in(cells, header, header, "", "stock", args.decimal, None)
        if role == "unit_space":
            return {row: x.value for row, x in found.items()}
        return {row: 1 / x.value for row, x in found.items() if x.value}
    return None


def _warehouses(
    args: argparse.Namespace,
    rows: Sequence[Identity],
    labels: Sequence[Labels],
    spaces: Mapping[int, float] | None,
) -> dict[str, Warehouse]:
    found = {}
    for text in args.space:
        name, _, size = (x.strip() for x in text.rpartition("="))
        inside = [i for i, x in enumerate(rows) if not name or key(x.warehouse) == key(name)]
        if not inside or name in found:
            known = examples(sorted({x.warehouse for x in rows} - {""}), 20) or "none"
            raise ValueError(
                f"--space must name each warehouse once, but has {text}. The items' are {known}."
            )
        amount = flagged_amount("--space", size, "stock")
        assert amount
        if spaces is None:
            if len(units := sorted({labels[i].unit for i in inside})) > 1:
                raise ValueError(
                    f"The items are in several units ({', '.join(units)}), so --space needs a "
                    'column "Space per unit" or "Units per pallet".'
                )
            space = settle({"stock": amount}, Labels(unit=units[0]))[0]["stock"]
            found[name] = Warehouse(space, dict.fromkeys(inside, 1.0))
        elif lacking := [rows[i].key for i in inside if rows[i].row not in spaces]:
            raise ValueError(
                f"These items do not say what space they take: {examples(lacking)}. It may be 0."
            )
        else:
            space = amount.value * amount.unit.scale
            found[name] = Warehouse(space, {i: spaces[rows[i].row] for i in inside})
    return found


def shared_limits(
    args: argparse.Namespace, records: Records, columns: Mapping[str, int], rows: Sequence[Identity]
) -> SharedLimits:
    """Return the limits of the command, for those `rows` of the table that will be planned."""
    labels = [records.labels[x.row] for x in rows]
    budget, stock_value = (
        None if (x := flagged_amount(option, text)) is None else _money(x, labels)
        for option, text in (("--budget", args.budget), ("--stock-value", args.stock_value))
    )
    known = {key(x.supplier) for x in identities(records, columns)}
    return SharedLimits(
        budget,
        stock_value,
        _warehouses(args, rows, labels, _unit_spaces(args, records, columns)) if args.space else {},
        _suppliers(args, rows, labels, known) if args.suppliers else {},
    )
