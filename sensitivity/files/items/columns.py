"""Deciding which column, or which key, is which field."""

import difflib
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

from sensitivity._common.constants import STOCK_PARTS
from sensitivity.files.names import Heading, canonical, heading, unit_of
from sensitivity.files.selection import key
from sensitivity.files.units.parsing import Unit, UnitError, is_unit_word, tokens
from spotinv_jax.fields import BASIC_FIELDS, INPUTS, suggest

_MISSPELT = 0.8
# Only our own results have this column. Their fields are final, whatever was carried beside them.
_OUR_RESULTS = "time_between_orders"


class Column(NamedTuple):
    """A column that is used: its header, what that stands for, and its unit."""

    label: str
    heading: Heading
    unit: Unit


def choose_columns(
    labels: Mapping[Hashable, str],
    units: Mapping[Hashable, str],
    known: Collection[str],
    mapped: Mapping[str, str],
    stated: Collection[str] = (),
    wordy: Collection[Hashable] = (),
) -> dict[Hashable, Column]:
    """Return the columns to use. What is `mapped` counts first, then own names, then everyday ones.

    Fields that are `stated` elsewhere need no column, and `wordy` columns hold no numbers.
    """
    chosen = _mapped(labels, known, mapped)
    found = {c: heading(x, known) for c, x in labels.items() if c not in chosen}
    names = {c: x for c, x in found.items() if x and x.name not in mapped and x.field not in mapped}
    levels = [c for c, x in names.items() if x.name in ("s", "S")]
    if len(levels) == 2 and names[levels[0]].name == names[levels[1]].name:
        names |= {c: names[c]._replace(name=n) for c, n in zip(levels, "sS", strict=True)}
    own = {x.name for x in names.values() if x.own}
    for column, x in names.items():
        needless = x.field in stated or x.name in own or (x.name == "on_hand" and "stock" in own)
        if x.own or not (needless or column in wordy or _OUR_RESULTS in labels.values()):
            chosen[column] = x
    columns = _with_units(chosen, labels, units)
    if any(x.heading.name == "stock" and not x.heading.own for x in columns.values()) or (
        "stock" in own and any(x and x.name == "on_hand" for x in found.values())
    ):  # the whole is given, beside its parts
        columns = {
            c: x
            for c, x in columns.items()
            if x.heading.name not in STOCK_PARTS or x.heading.name in mapped
        }
    return columns


def _mapped(
    labels: Mapping[Hashable, str], known: Collection[str], mapped: Mapping[str, str]
) -> dict[Hashable, Heading]:
    chosen = {}
    for name, wanted in mapped.items():
        if key(wanted) in ("", "none"):
            continue
        matches = [c for c, label in labels.items() if key(label) == key(wanted)]
        matches = matches or [c for c, x in labels.items() if canonical(x) == canonical(wanted)]
        matches = matches or [c for c in labels if str(c) == wanted.strip()]
        if len(matches) != 1:
            listing = suggest(wanted, filter(None, labels.values()))
            raise ValueError(f"--map {name}={wanted} names {len(matches)} columns. {listing}")
        if matches[0] in chosen:
            raise ValueError(f"--map gives the column {wanted!r} to two fields.")
        label, field = labels[matches[0]], Heading(name, "", False).field
        said = heading(label, [field]) or heading(label, known)
        chosen[matches[0]] = Heading(name, said.unit if said else _unit_words(label, field), False)
    return chosen


def _unit_words(label: str, field: str) -> str:
    """Return those words of an unknown header that are units, as "wks" in "Delay wks"."""
    bracketed = unit_of(label)
    words = [x for x in tokens(label.replace(bracketed, "")) if is_unit_word(x)]
    return f"{' '.join(words)} {bracketed}"


def _with_units(
    chosen: Mapping[Hashable, Heading],
    labels: Mapping[Hashable, str],
    units: Mapping[Hashable, str],
) -> dict[Hashable, Column]:
    """Keep one column for each name: the only one whose unit suits it."""
    columns: dict[Hashable, Column] = {}
    for name in dict.fromkeys(x.name for x in chosen.values()):
        fitting, faults = {}, []
        for column, x in ((c, x) for c, x in chosen.items() if x.name == name):
            try:
                fitting[column] = Column(labels[column], x, x.parse(units.get(column, "")))
            except UnitError as error:
                said = f"{labels[column]} {units.get(column, '')}".strip()
                faults.append(f"{said!r} would be {x.field}, but {error}")
        if not fitting:
            raise ValueError(f"{faults[0]}. Mend its unit, or leave it out with --map {name}=none.")
        if len(fitting) > 1:
            first, second, *_ = (x.label for x in fitting.values())
            choice = first if key(first) != key(second) else next(iter(fitting))
            raise ValueError(
                f"Both {first!r} and {second!r} could be {name}. Keep one, or choose with "
                f'--map "{name}={choice}".'
            )
        columns |= fitting
    return {column: columns[column] for column in labels if column in columns}


def misspellings(labels: Collection[str], absent: Collection[str]) -> list[str]:
    """Note each of `labels` that is nearly an `absent` field, or raise if it matters."""
    notes = []
    for label in labels:
        for name in difflib.get_close_matches(canonical(label), absent, 1, _MISSPELT):
            doubt = f"Unknown column {label!r}. Did you mean {name!r}?"
            if name in BASIC_FIELDS or name not in INPUTS:
                raise ValueError(f'{doubt} Say --map "{name}={label}", or else --map {name}=none.')
            notes.append(f"{doubt} It is kept as text.")  # the table is whole without it
    return notes


def describe(columns: Collection[Column], unused: Collection[str]) -> list[str]:
    """Say in one note which column became which field, and which hold numbers but are not used."""
    read = [
        f"{x.label!r} as {x.heading.name.replace('on_', 'stock on ')}"
        for x in columns
        if not x.heading.own or x.unit != Unit()
    ]
    parts = [f"Read {', '.join(read)}."] * bool(read)
    parts += [f"Not used: {', '.join(map(repr, unused))}. --map FIELD=COLUMN uses one."] * bool(
        unused
    )
    return [" ".join(parts)] if parts else []


def in_own_names(columns: Collection[Column]) -> bool:
    """Whether every field that an item needs has its own name, if it is there."""
    needed = BASIC_FIELDS.keys() - {"stock"}
    return all(x.heading.own for x in columns if x.heading.name in needed)
