"""A reading kept as a small TOML file, which a person can edit and a reader can follow."""

import dataclasses
import json
import os
import tomllib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sensitivity._common.figures import examples
from sensitivity.files.names import LABELS
from sensitivity.files.reading import Reading, RowChoice
from sensitivity.files.selection import key
from sensitivity.files.text import decode, naming, read_bytes
from spotinv_jax.fields import suggest

VERSION = 1
KINDS: tuple[str, ...] = ("items", "usage", "prices", "curves", "breaks", "open-orders", "forecast")
KINDS += ("suppliers", "purchases")
OPTIONS = ("sheet", "encoding", "decimal", "date_order", *LABELS)
UNUSED = "none"
"""The field of a column that is not used."""

_ENTRIES = ("version", "kind", *OPTIONS, "columns", "units", "rows")


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to read one kind of file.

    Attributes
    ----------
    options
        Those of `OPTIONS` that are settled.
    columns, units
        The field of each header, and the unit of any that does not say it itself.
    rows
        The values to keep and to skip, in each column that chooses rows. Any other is refused.
    """

    kind: str
    options: Mapping[str, str]
    columns: Mapping[str, str]
    units: Mapping[str, str]
    rows: Mapping[str, RowChoice]

    def column_of(self, field: str) -> str | None:
        """Return the header of the column that is `field`, if there is one."""
        return next((header for header, x in self.columns.items() if x == field), None)

    def unit_of(self, header: str) -> str | None:
        """Return the unit that the recipe gives a column, if it gives one."""
        return next((x for name, x in self.units.items() if key(name) == key(header)), None)

    def check(self, reading: Reading) -> None:
        """Raise `ValueError` unless each column that the recipe names was read as it says."""
        found = {key(x.column): x.field or UNUSED for x in reading.columns}
        for header, field in self.columns.items():
            if key(header) not in found and field != UNUSED:
                raise missing_column(header, field, [x.column for x in reading.columns])
            if found.get(key(header), UNUSED) not in (field, "rows"):
                raise ValueError(
                    f"The recipe takes {header!r} for {field}, but it can only be read as "
                    f"{found[key(header)]}. Mend the recipe, or save it afresh."
                )


def missing_column(header: str, field: str, headers: list[str]) -> ValueError:
    """Return the complaint about a column that a recipe needs."""
    return ValueError(
        f"The recipe takes {field} from the column {header!r}, which is missing. The columns are "
        f"{examples([repr(x) for x in headers], 40)}."
    )


def load_recipe(source: "str | os.PathLike[str] | Recipe | None", kind: str = "") -> Recipe | None:
    """Read a recipe from its file, if there is one, and check that it is for that `kind`."""
    if source is None or isinstance(source, Recipe):
        return source
    with naming(path := Path(source)):
        try:
            entries = tomllib.loads(decode(read_bytes(path))[0])
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"This is not valid TOML: {error}.") from None
        if entries.get("version") != VERSION:
            raise ValueError(
                f"A recipe starts with version = {VERSION}, but this has "
                f"{entries.get('version', 'none')}. Write one with spotinv read --save, or upgrade."
            )
        for name in entries.keys() - set(_ENTRIES):
            raise ValueError(f"Unknown entry {name!r}. {suggest(name, _ENTRIES)}")
        if entries.get("kind") not in ([kind] if kind else KINDS):
            wanted = kind or " or ".join(KINDS)
            raise ValueError(f"kind is {entries.get('kind')!r}, but must be {wanted}.")
        columns, units = (_texts(name, entries.get(name, {})) for name in ("columns", "units"))
        for field, count in Counter(columns.values()).items():
            if count > 1 and field != UNUSED:
                raise ValueError(f"{count} columns are {field}, but only one can be.")
        for header in (x for x in units if key(x) not in map(key, columns)):
            raise ValueError(f"[units] names {header!r}, which is not among the [columns].")
        options = _texts("options", {name: entries[name] for name in OPTIONS if name in entries})
        return Recipe(entries["kind"], options, columns, units, _choices(entries.get("rows", {})))


def _texts(name: str, entries: Any) -> dict[str, str]:
    if not isinstance(entries, dict) or not all(isinstance(x, str) for x in entries.values()):
        raise ValueError(f'Each of the {name} must be a text in quotes, as in "Qty" = "quantity".')
    return entries


def _choices(entries: Any) -> dict[str, RowChoice]:
    fault = ValueError(
        'Write a choice of rows as [rows."Type"], with keep = [...] and skip = [...].'
    )
    if not isinstance(entries, dict):
        raise fault
    choices = {}
    for header, lists in entries.items():
        if not isinstance(lists, dict) or not {"keep"} <= lists.keys() <= {"keep", "skip"}:
            raise fault
        if not all(isinstance(values, list) for values in lists.values()):
            raise fault
        keep, skip = (tuple(map(str, lists.get(name, ()))) for name in RowChoice._fields)
        for value in set(map(key, keep)) & set(map(key, skip)):
            raise ValueError(f"Under {header!r}, {value!r} is both kept and skipped.")
        choices[header] = RowChoice(keep, skip)
    return choices


def as_toml(reading: Reading, options: Mapping[str, str], units: Mapping[str, str]) -> str:
    """Write a reading as a recipe, with the `options` and `units` that the user settled.

    The separator, the decimal mark and the order of dates are not kept unless they were given.
    They change whenever a spreadsheet saves the file, and an unclear one is refused anyway.
    """

    def quoted(value: Any) -> str:
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")

    lines = ["# How spotinv reads this kind of file. Edit it freely, and pass it with --recipe."]
    entries = {"version": VERSION, "kind": reading.kind, **options}
    lines += [f"{name} = {quoted(value)}" for name, value in entries.items()]
    lines += ["", f'[columns]  # the field of each, or "{UNUSED}"']
    # A column for each item or each contract comes and goes, so such columns are not kept.
    counts = Counter(x.field for x in reading.columns)
    for x in reading.columns:
        field = UNUSED if x.field in (None, "rows") else x.field
        if field == UNUSED or counts[field] == 1:
            example = f"  # {quoted(x.example)[1:-1]}" if x.example else ""
            lines.append(f"{quoted(x.column)} = {quoted(field)}{example}")
    lines += ["", '[units]  # in place of what a header says, as in "Lead time" = "days"']
    lines += [f"{quoted(header)} = {quoted(unit)}" for header, unit in units.items()]
    for header, (keep, skip) in reading.chosen.items():
        lines += ["", f"[rows.{quoted(header)}]  # any other value is refused"]
        lines += [f"keep = {quoted(keep)}", f"skip = {quoted(skip)}"]
    for header, values in reading.splits.items():
        lines += ["", "# To settle a doubt, take the # off these lines, and sort the values."]
        lines += [f"# [rows.{quoted(header)}]", f"# keep = {quoted(values)}", "# skip = []"]
    return "\n".join(lines) + "\n"
