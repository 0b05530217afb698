"""Reading one item from a TOML file."""

import tomllib
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sensitivity.files.items.columns import choose_columns, in_own_names
from sensitivity.files.names import LABELS, canonical, heading
from sensitivity.files.text import decode, naming, read_bytes
from sensitivity.files.units.amounts import Amount, parse_amount
from spotinv_jax.fields import INPUTS, suggest

TEXTS = ("name", "season", *LABELS)
_PLAIN_PUNCTUATION = str.maketrans("\u201c\u201d\u2018\u2019\u2212\u00a0", "\"\"''- ")


class ItemFile(NamedTuple):
    """An item's name and labels, its fields as written, and notes on the reading.

    `one_time` is as for `convert`: the fields have their own names, and units only in those.
    """

    texts: dict[str, str]
    amounts: dict[str, Amount]
    one_time: bool
    notes: list[str]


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
        text, notes = decode(data := read_bytes(path))
        if notes and encoding:  # TOML is UTF-8, so the option is only for one that is not
            text, notes = decode(data, encoding)
        entries, texts = _parse_toml(text), {}
        for key in [key for key in entries if canonical(key) in TEXTS]:
            if canonical(key) in texts:
                raise ValueError(f"{canonical(key)} is given twice.")
            texts[canonical(key)] = str(entries.pop(key))
        keys: dict[Hashable, str] = {key: key for key in entries}
        if len(set(own := [*map(canonical, entries)])) < len(own):
            raise ValueError(f"{max(own, key=own.count)} is given twice.")
        columns = choose_columns(keys, {}, INPUTS, mapped or {})
        for key in (key for key in entries if key not in columns):
            if not (said := heading(key, INPUTS)):
                raise ValueError(
                    f"Unknown field {key!r}. {suggest(canonical(key), [*INPUTS, *TEXTS])}"
                )
            if said.field not in (mapped or {}):
                raise ValueError(f"{said.field} is given twice, once as {key!r}.")
        amounts = {
            x.heading.name: parse_amount(x.heading.field, entries[x.label], x.unit)
            for x in columns.values()
        }
    in_values = any(amounts[x.heading.name].unit.time != x.unit.time for x in columns.values())
    return ItemFile(texts, amounts, in_own_names(columns.values()) and not in_values, notes)
