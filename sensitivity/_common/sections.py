"""One part of a report, which the terminal and the page each lay out in their own way."""

import dataclasses
from collections.abc import Sequence

from sensitivity._common.formatting import paragraph, table


@dataclasses.dataclass(frozen=True)
class Section:
    """A title, then sentences, a table and notes, any of which may be empty.

    The first `left` columns hold words, and the others figures. `marked` is a row to stress.
    """

    title: str
    lines: Sequence[str] = ()
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    left: int = 1
    marked: int | None = None

    def __bool__(self) -> bool:
        return bool(self.lines or self.rows or self.notes)

    def __str__(self) -> str:
        if not self:
            return ""
        cells = [*([self.header] if self.header else []), *self.rows]
        lines, notes = (
            [paragraph(text, "  ") for text in part] for part in (self.lines, self.notes)
        )
        body = table(cells, self.left) if cells else ""
        return "\n".join(filter(None, [self.title, *lines, body, *notes]))
