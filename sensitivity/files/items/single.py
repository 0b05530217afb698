"""Reading one item from a TOML file."""

import dataclasses
import tomllib
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sensitivity._common.constants import SHORTAGE
from sensitivity._common.figures import Labels
from sensitivity.files.items.columns import choose_columns, in_own_names
from sensitivity.files.items.doubts import doubts
from sensitivity.files.items.records import Records
from sensitivity.files.items.seasons import parse_season, season_notes
from sensitivity.files.names import LABELS, canonical, heading
from sensitivity.files.reading import Account, ColumnReading, Reading
from sensitivity.files.recipe import UNUSED, load_recipe
from sensitivity.files.supply.cells import LISTS, parse_breaks, parse_open_orders
from sensitivity.files.supply.supply import NO_SUPPLY, Supply
from sensitivity.files.text import decode, naming, read_bytes
from sensitivity.files.units.amounts import Amount, as_read, overrule, parse_amount, settle
from spotinv_jax.fields import BOTH_GIVEN, INPUTS, suggest

TEXTS = ("name", "season", *LABELS)
_PLAIN_PUNCTUATION = str.maketrans("\u201c\u201d\u2018\u2019\u2212\u00a0", "\"\"''- ")


class ItemFile(NamedTuple):
    """An item's name and labels, its fields as written, notes, and each field's key and value.

    `one_time` is as for `convert`: the fields have their own names, and units only in those.
    """

    texts: dict[str, str]
    amounts: dict[str, Amount]
    one_time: bool
    notes: list[str]
    keys: dict[str, tuple[str, str]]
    supply: Supply = NO_SUPPLY


def is_item_file(path: Path) -> bool:
    """Whether `path` is one item, not a table."""
    return ".toml" in (suffix.lower() for suffix in path.suffixes)


def settle_item(
    path: Path | None,
    encoding: str | None,
    mapped: Mapping[str, str],
    labels: Labels,
    stated: Mapping[str, Amount],
    recipe: Any,
) -> tuple[dict[str, float], dict[str, str], Supply, Reading]:
    """Return the fields of any file and of what is `stated`, in one set of units.

    Return too the item's name and labels, its breaks and open orders, and the account of it all.
    """
    recipe = load_recipe(recipe, "items")
    options = dict(recipe.options) if recipe else {}
    if recipe:
        mapped = {
            x: name for name, x in recipe.columns.items() if x not in (UNUSED, *TEXTS, *LISTS)
        } | dict(mapped)
        mapped = {x: name for x, name in mapped.items() if canonical(name) != x}
    blank = ItemFile({}, {}, False, [], {})
    item = read_item(path, encoding or options.get("encoding"), mapped) if path else blank
    if item.amounts.keys() >= SHORTAGE:
        raise ValueError(BOTH_GIVEN)
    texts = item.texts | {name: options[name] for name in LABELS if name in options}
    texts |= {name: text for name, text in vars(labels).items() if text}
    used = overrule(item.amounts, stated)
    values, done = settle(
        used, Labels(**{x: texts[x] for x in LABELS if x in texts}), item.one_time
    )
    texts |= {name: text for name, text in vars(done.labels).items() if text}

    columns = [ColumnReading(name, name, "", text) for name, text in item.texts.items()]
    for name, (key, cell) in item.keys.items():
        is_used = used.get(name) is item.amounts[name]
        shown = as_read(name, cell, used[name], done) if is_used else ("", "overruled by a flag")
        columns.append(ColumnReading(key, name, *shown))
    for name in (x for x in LISTS if getattr(item.supply, x)):
        columns.append(ColumnReading(name, name, "", f"{len(getattr(item.supply, name))} of them"))
    reading = Account([*item.notes, *done.notes], columns).close("items", path or Path(), 1)
    if recipe and path:
        with naming(path):
            recipe.check(reading)
    return values, texts, item.supply.beside(item.amounts, used, done), reading


def item_as_records(path: Path | None, **options: Any) -> Records:
    """Return the item as a table of one row. The `options` are those of `settle_item`."""
    values, texts, supply, reading = settle_item(path, **options)
    labels = Labels(**{name: texts.pop(name) for name in LABELS if name in texts})
    seasons = {1: parse_season(texts.pop("season"))} if "season" in texts else {}
    reading = dataclasses.replace(
        reading,
        notes=(*reading.notes, *(season_notes(seasons[1]) if seasons else ())),
        doubts=(*reading.doubts, *map(str, doubts(values, labels).values())),
    )
    numbers, extras = (pd.DataFrame([x], [1]) for x in (values, texts))
    return Records(numbers, pd.Series({1: labels}), extras, {}, seasons, reading, {1: supply})


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        try:  # a word processor may have curled the quotes
            return tomllib.loads(text.translate(_PLAIN_PUNCTUATION))
        except tomllib.TOMLDecodeError:
            hint = 'Write a field a line, such as alpha = 0.08 or alpha = "8%"'
            raise ValueError(f"This is not valid TOML: {error}. {hint}.") from None


def read_item(
    path: Path, encoding: str | None = None, mapped: Mapping[str, str] | None = None
) -> ItemFile:
    """Read the file. Unlike a table, it may hold nothing but fields and labels."""
    with naming(path):
        data = read_bytes(path)
        text, notes = decode(data)
        if notes and encoding:  # TOML is UTF-8, so the option is only for one that is not
            text, notes = decode(data, encoding)
        entries = _parse_toml(text)
        texts = {}
        for key in [key for key in entries if canonical(key) in TEXTS]:
            if canonical(key) in texts:
                raise ValueError(f"{canonical(key)} is given twice.")
            texts[canonical(key)] = str(entries.pop(key))
        lists = {
            canonical(key).removeprefix("price_"): entries.pop(key)
            for key in list(entries)
            if canonical(key) in ("breaks", "price_breaks") or _is_open_orders(key, entries[key])
        }
        breaks = lists.get("breaks", [])
        due = lists.get("open_orders", [])
        supply = Supply(tuple(parse_breaks(breaks)), tuple(parse_open_orders(due)))
        keys: dict[Hashable, str] = {key: key for key in entries}
        own = [*map(canonical, entries)]
        if len(set(own)) < len(own):
            raise ValueError(f"{max(own, key=own.count)} is given twice.")
        columns = choose_columns(keys, {}, INPUTS, mapped or {})
        for key in (key for key in entries if key not in columns):
            said = heading(key, INPUTS)
            if not said:
                raise ValueError(
                    f"Unknown field {key!r}. {suggest(canonical(key), [*INPUTS, *TEXTS, *LISTS])}"
                )
            if said.field not in (mapped or {}):
                raise ValueError(f"{said.field} is given twice, once as {key!r}.")
        amounts = {
            x.heading.name: parse_amount(x.heading.field, entries[x.label], x.unit)
            for x in columns.values()
        }
    in_values = any(amounts[x.heading.name].unit.time != x.unit.time for x in columns.values())
    written = {x.heading.name: (x.label, str(entries[x.label])) for x in columns.values()}
    one_time = in_own_names(columns.values()) and not in_values
    return ItemFile(texts, amounts, one_time, notes, written, supply)


def _is_open_orders(key: str, value: Any) -> bool:
    """Under that key, a plain amount is the whole of what is on order."""
    is_list = isinstance(value, list | dict) or ":" in str(value)
    return canonical(key) == "open_orders" and is_list
