"""Deciding which column, or which key, is which field."""

import difflib
import re
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

from sensitivity._common.constants import STOCK_PARTS
from sensitivity.files.names import NEED_A_PERIOD, Heading, canonical, heading, unit_of
from sensitivity.files.reading import Doubt
from sensitivity.files.recipe import UNUSED, Recipe
from sensitivity.files.selection import key
from sensitivity.files.units import words
from sensitivity.files.units.parsing import Unit, UnitError, is_unit_word, tokens
from spotinv_jax.fields import BASIC_FIELDS, INPUTS, suggest

_MISSPELT = 0.8
# Only our own results have this column. Their fields are final, whatever was carried beside them.
_OUR_RESULTS = "time_between_orders"
_A_SHARE = re.compile(r"(holding|carry\w*)\b.*\b(rate|ratio|factor|fraction|decimal)\b")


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


def follow_recipe(
    recipe: Recipe,
    labels: Mapping[Hashable, str],
    units: Mapping[Hashable, str],
    known: Collection[str],
    parts: Mapping[Hashable, str],
) -> dict[Hashable, Column]:
    """Return the columns whose `parts` in the recipe are fields. No other is used."""
    chosen = {}
    for column, name in parts.items():
        said = Heading(name, "", False)
        if said.field not in known:
            raise ValueError(
                f"The recipe names the field {name!r}. {suggest(name, [*known, UNUSED])}"
            )
        said = _as_field(name, labels[column], known)
        own = heading(labels[column], known) == said._replace(own=True)
        unit = recipe.unit_of(labels[column])
        chosen[column] = said._replace(own=own, unit=said.unit if unit is None else unit)
    return _with_units(chosen, labels, units)


def _as_field(name: str, label: str, known: Collection[str]) -> Heading:
    """Return what a header says, given that its column is the field `name`."""
    said = heading(label, [Heading(name, "", False).field]) or heading(label, known)
    return Heading(name, said.unit if said else _unit_words(label), False)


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
        chosen[matches[0]] = _as_field(name, labels[matches[0]], known)
    return chosen


def _unit_words(label: str) -> str:
    """Return those words of an unknown header that are units, as "90 days" in "Sold 90 days"."""
    bracketed = unit_of(label)
    found = [_period_in(x) for x in tokens(label.replace(bracketed, ""))]
    kept = [
        word
        for word, following in zip(found, [*found[1:], ""], strict=True)
        if is_unit_word(word)
        or word.endswith("ly")
        or (word.isdigit() and following in words.TIMES)
    ]
    return f"{' '.join(kept)} {bracketed}"


def _period_in(word: str) -> str:
    """Return the period with which a compound starts, as in "Wochenbedarf", or else the word."""
    stems = (
        x for x in words.TIMES if len(x) > 3 and word.startswith(x) and word not in words.TIMES
    )
    return next(stems, word)


def unknown_periods(columns: Collection[Column], known: Collection[str]) -> list[Doubt]:
    """Doubt a rate or a time whose header is not understood, and names no period that is."""
    return [
        Doubt(
            f"No period is known in the header {x.label!r}, so {x.heading.field} is taken in the "
            'item\'s unit of time. If it is not, add one to the header, as in "(per week)", or '
            "give it under [units] in a recipe."
        )
        for x in columns
        if x.heading.field in NEED_A_PERIOD and not (x.unit.time or heading(x.label, known))
    ]


def with_implied_units(
    columns: Mapping[Hashable, Column], largest: Mapping[Hashable, float], notes: list[str]
) -> dict[Hashable, Column]:
    """Complete everyday headers that say less than they mean.

    A spread has the period of the mean beside it, and a carrying rate is a share.
    """
    found = dict(columns)
    units = {x.heading.name: x.unit for x in columns.values()}
    demand = units.get("demand_rate", Unit())
    lead = units.get("lead_time", Unit())
    for column, (label, said, unit) in columns.items():
        if said.name == "demand_sd" and not said.own and demand.time and not unit.time:
            unit = unit._replace(time=demand.time, years=demand.years)
            notes.append(
                f"{label!r} names no period, so it is taken per {unit.time}, as demand is."
            )
        if said.name == "lead_time_sd" and not said.own and lead.time and not unit.time:
            unit = unit._replace(time=lead.time, years=lead.years)
            notes.append(f"{label!r} names no unit, so it is taken in {unit.time}s too.")
        is_bare = not (unit.share or unit.money or unit.quantity) and largest[column] <= 1
        if said.name == "holding_cost" and is_bare and _A_SHARE.search(key(label)):
            unit = unit._replace(share=True)
            notes.append(
                Doubt(
                    f"{label!r} is taken as a fraction of the price, so that 0.2 is 20%. If it is "
                    "money for each unit, name its currency in the header."
                )
            )
        found[column] = Column(label, said, unit)
    return found


def _with_units(
    chosen: Mapping[Hashable, Heading],
    labels: Mapping[Hashable, str],
    units: Mapping[Hashable, str],
) -> dict[Hashable, Column]:
    """Keep one column for each name: the only one whose unit suits it."""
    columns: dict[Hashable, Column] = {}
    for name in dict.fromkeys(x.name for x in chosen.values()):
        fitting = {}
        faults = []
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


def misspellings(labels: Collection[str], absent: Collection[str]) -> list[Doubt]:
    """Note each of `labels` that is nearly an `absent` field, or raise if it matters."""
    notes = []
    for label in labels:
        for name in difflib.get_close_matches(canonical(label), absent, 1, _MISSPELT):
            doubt = f"Unknown column {label!r}. Did you mean {name!r}?"
            if name in BASIC_FIELDS or name not in INPUTS:
                raise ValueError(f'{doubt} Say --map "{name}={label}", or else --map {name}=none.')
            notes.append(Doubt(f"{doubt} It is kept as text."))  # the table is whole without it
    return notes


def in_own_names(columns: Collection[Column]) -> bool:
    """Whether every field that an item needs has its own name, if it is there."""
    needed = BASIC_FIELDS.keys() - {"stock"}
    return all(x.heading.own for x in columns if x.heading.name in needed)
