"""The account of how a file was read: its columns, the rows left out, and any doubts."""

import collections
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sensitivity._common.figures import counted, examples
from spotinv_jax._core.display import Displayed, Section, table

_SHOWN_COLUMNS = 24


class Doubt(str):
    """A note that a number may be wrong, which says why and how to settle it."""

    __slots__ = ()


class LeftOut(str):
    """A note that so many `rows` were left out, for a `reason`."""

    reason: str
    rows: int


def left_out(notes: list[str], reason: str, rows: Sequence[object], text: str = "") -> None:
    """Note that `rows` were left out, if there are any. `text` replaces the usual sentence."""
    if len(rows):
        note = LeftOut(text or f"Left out {counted(len(rows), 'row')} {reason} ({examples(rows)}).")
        note.reason = reason
        note.rows = len(rows)
        notes.append(note)


class ColumnReading(NamedTuple):
    """What one column was taken for. `field` is None if it was not used."""

    column: str
    field: str | None = None
    unit: str = ""
    example: str = ""


class RowChoice(NamedTuple):
    """The values of one column whose rows are kept, and those whose rows are skipped."""

    keep: tuple[str, ...]
    skip: tuple[str, ...]


@dataclasses.dataclass
class Account:
    """What the steps of a reader have found so far."""

    notes: list[str] = dataclasses.field(default_factory=list)
    columns: list[ColumnReading] = dataclasses.field(default_factory=list)
    chosen: dict[str, RowChoice] = dataclasses.field(default_factory=dict)
    splits: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)

    def close(self, kind: str, path: Path, rows: int) -> "Reading":
        """Return the reading of a file from which so many `rows` were used."""
        notes = list(dict.fromkeys(self.notes))
        dropped = collections.Counter[str]()
        for note in notes:
            if isinstance(note, LeftOut):
                dropped[note.reason] += note.rows
        chooses = {name.casefold() for name in self.chosen}
        columns = (
            x._replace(field="rows") if not x.field and x.column.casefold() in chooses else x
            for x in self.columns
        )
        return Reading(
            kind=kind,
            file=path.name,
            rows=rows,
            columns=tuple(columns),
            left_out=dict(dropped),
            notes=tuple(str(x) for x in notes if not isinstance(x, Doubt)),
            doubts=tuple(str(x) for x in notes if isinstance(x, Doubt)),
            chosen=self.chosen,
            splits=self.splits,
        )


@dataclasses.dataclass(frozen=True, repr=False)
class Reading(Displayed):
    """How a file was read.

    Attributes
    ----------
    kind, file
        What it holds, such as ``"items"``, ``"usage"`` or ``"prices"``, and the file's name.
    rows, left_out
        How many rows were used, and how many were left out for each reason.
    columns
        For each: its header as ``column``, its ``field`` or None, the ``unit`` taken, and an
        ``example`` of a cell and what it became.
    notes, doubts
        What was chosen, and what may be wrong, as sentences.
    chosen
        For each column that chooses rows, the values to ``keep`` and to ``skip``.
    splits
        For each unused column that splits the rows of a record of usage, its values.
    """

    kind: str
    file: str
    rows: int
    columns: tuple[ColumnReading, ...]
    left_out: dict[str, int]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]
    chosen: Mapping[str, RowChoice]
    splits: Mapping[str, tuple[str, ...]]

    def as_json(self) -> dict[str, Any]:
        """Return the reading as data."""
        shown = "kind", "file", "rows", "left_out", "notes", "doubts"
        columns = [column._asdict() for column in self.columns]
        return {name: getattr(self, name) for name in shown} | {"columns": columns}

    def section(self) -> Section:
        """Return the columns as a table, with the notes under it."""
        used = [x for x in self.columns if x.field]
        rows = [[repr(x.column), f"as {_in_words(x)}", x.example] for x in used[:_SHOWN_COLUMNS]]
        notes = [f"{len(used) - len(rows):,} more columns are used."] if used[len(rows) :] else []
        unused = [repr(x.column) for x in self.columns if not x.field]
        if unused:
            notes.append(f"Not used: {examples(unused, _SHOWN_COLUMNS)}.")
        title = f"Read {counted(self.rows, 'row')} of {self.kind} from {self.file}"
        cells = [[f"{column} {field}", example] for column, field, example in rows]
        return Section(title, rows=cells, notes=[*notes, *self.notes], left=2)

    def as_text(self) -> str:
        """Return that table with each note on one line, as befits a log."""
        part = self.section()
        body = [table(part.rows, part.left)] if part.rows else []
        return "\n".join([f"{part.title}:", *body, *(f"  {note}" for note in part.notes)])

    def _sections(self) -> list[Section]:
        return [doubts_section(self.doubts), self.section()]


def _in_words(column: ColumnReading) -> str:
    field = "the choice of rows" if column.field == "rows" else str(column.field)
    return f"{field}, in {column.unit}" if column.unit else field


def doubts_section(doubts: Iterable[str]) -> Section:
    """Return the doubts as the part that leads a report."""
    return Section("Doubts: check these before you act", list(doubts))


def distinct_headers(headers: Mapping[Any, str]) -> dict[Any, str]:
    """Name each column by its header, or by its number if that is empty or stands twice."""
    counts = collections.Counter(text.casefold() for text in headers.values())
    return {
        column: text if text and counts[text.casefold()] == 1 else f"column {column}"
        for column, text in headers.items()
    }
