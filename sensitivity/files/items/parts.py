"""Giving each column of a table of items its part, by a recipe or else by its header."""

import re
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from sensitivity.files.items.columns import (
    Column,
    choose_columns,
    follow_recipe,
    misspellings,
    unknown_periods,
    with_implied_units,
)
from sensitivity.files.items.seasons import holds_factors
from sensitivity.files.items.sides import OF_UNIT, side_columns
from sensitivity.files.names import LABELS, canonical, heading
from sensitivity.files.numbers import meanings
from sensitivity.files.opening import Opened
from sensitivity.files.reading import Doubt, distinct_headers
from sensitivity.files.recipe import UNUSED, missing_column
from sensitivity.files.selection import key
from sensitivity.files.supply.cells import is_supply_part, supply_parts
from sensitivity.files.units import words
from sensitivity.files.units.amounts import (
    Amount,
    holds_amount,
    split_amount,
)
from sensitivity.files.units.parsing import tokens

_COUNTING = {"unit", "units", "qty", "quantity", "pcs", "pieces", "size", "count", "packs"}
_PAID = re.compile(r"\b(cost|costs|cogs|paid|buy|buying|purchase)\b")
_ONLY_PAID = re.compile(
    r"((av(era)?ge?|std|last|landed|net|our|unit|product|item|buy|purchase|paid|cost|cogs|of|goods|"
    r"sold|per|each)(_|$))+"
)
# A cost that is less than this share of a price is a part of it, such as freight, and no rival.
_LEAST_COST_SHARE = 0.15


def assign_parts(
    file: Opened,
    names: Mapping[Hashable, str],
    units: Mapping[Hashable, str],
    body: pd.DataFrame,
    known: Sequence[str],
    mapped: Mapping[str, str],
    stated: Mapping[str, Amount],
) -> tuple[dict[Hashable, Column], dict[Hashable, str]]:
    """Return the columns of the fields, and the part that any other column plays."""
    notes = file.table.notes
    sizes = body.map(_size)
    if file.recipe:
        if mapped:
            raise ValueError("--map and a recipe both choose columns. Edit the recipe instead.")
        by_name = {key(name): column for column, name in distinct_headers(names).items()}
        used = {header: x for header, x in file.recipe.columns.items() if x != UNUSED}
        for header in (x for x in used if key(x) not in by_name):
            raise missing_column(header, used[header], list(names.values()))
        parts = {by_name[key(header)]: part for header, part in used.items()}
        sides = {c: x for c, x in parts.items() if _stands_alone(x) or x.endswith(OF_UNIT)}
        fields = {c: x for c, x in parts.items() if c not in sides}
        columns = follow_recipe(file.recipe, names, units, known, fields)
        bare = {c: x for c, x in columns.items() if file.unit_of(x.label) is None}
        notes.extend(unknown_periods(bare.values(), known))
        return columns | with_implied_units(bare, sizes.max().fillna(0), notes), sides

    taken = {key(x) for x in mapped.values()}
    sides = {
        c: x for c, x in side_columns(names, body, known).items() if key(names[c]) not in taken
    }
    sides |= {
        c: "season"
        for c in names
        if canonical(names[c]) == "season" and body[c].map(holds_factors).any()
    }
    if "contract_price" in known:  # a table of targets has no supply
        free = {c: x for c, x in names.items() if key(x) not in taken}
        sides |= supply_parts(free, body)
    rest = {c: x for c, x in names.items() if c not in sides}
    wordy = [c for c in rest if not body[c].map(holds_amount).any()]
    columns = choose_columns(rest, units, known, mapped, stated, wordy)
    found = {x.heading.name for x in columns.values()}
    sides = {c: x for c, x in sides.items() if _stands_alone(x) or x.removesuffix(OF_UNIT) in found}
    unused = {c: x or f"column {c}" for c, x in rest.items() if c not in columns}
    absent = [x for x in known if x not in {*mapped, *(x.heading.field for x in columns.values())}]
    absent = [x for x in absent if not x.startswith("contract")]  # "Contract no" is no slip
    notes.extend(misspellings([x for x in unused.values() if not heading(x, known)], absent))
    notes.extend(unknown_periods(columns.values(), known))
    for column, x in columns.items():
        if x.heading.name == "y_bar" and not x.heading.own and "y_bar" not in mapped:
            notes.extend(_check_price_is_paid(x.label, sizes[column], unused, sizes, known))
    return with_implied_units(columns, sizes.max().fillna(0), notes), sides


def _stands_alone(part: str) -> bool:
    return part in (*LABELS, "season") or is_supply_part(part)


def check_price_is_for_one(
    columns: Mapping[Hashable, Column], names: Mapping[Hashable, str]
) -> None:
    """Ask about a price for a pack, if a column counts its units and the demand names none."""
    units = {x.heading.name: x.unit.quantity for x in columns.values()}
    pack = units.get("y_bar")
    if not pack or units.get("demand_rate") or pack not in words.MEASURES:
        return
    for column, header in names.items():
        found = {words.QUANTITIES[x][1] if x in words.QUANTITIES else x for x in tokens(header)}
        is_field = column in columns and columns[column].heading.name != "pack_size"
        if pack in found and found & _COUNTING and not is_field:
            raise ValueError(
                f"The price is for {pack}, and {header!r} says how many units are in each, so the "
                f"demand could be in either. Say --unit {pack}, or give the price of one unit."
            )


def _size(cell: str) -> float:
    """Return a cell's number under either decimal mark, for a rough comparison."""
    return min(map(abs, meanings(split_amount(cell)[0]).values()), default=float("nan"))


def _check_price_is_paid(
    label: str,
    prices: pd.Series,
    unused: Mapping[Hashable, str],
    sizes: pd.DataFrame,
    known: Sequence[str],
) -> list[Doubt]:
    """Ask about a price that has a lower cost beside it, since it may be the selling price."""
    found = []
    for column, other in unused.items():
        shares = (sizes[column] / prices).dropna()
        is_lower = len(shares) and shares.between(_LEAST_COST_SHARE, 1, "left").mean() > 0.5
        if (
            is_lower
            and _PAID.search(key(other))
            and not (_PAID.search(key(label)) or heading(other, known))
        ):
            text = (
                f"Both {label!r} and {other!r} could be y_bar, the price that you pay. Choose with "
                f'--map "y_bar={other}" or --map "y_bar={label}".'
            )
            if _ONLY_PAID.fullmatch(canonical(other)):
                raise ValueError(text)
            found.append(Doubt(text))
    return found
