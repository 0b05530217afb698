"""How results show themselves: as text at a prompt, and as tables in a notebook."""

import dataclasses
import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from tabulate import tabulate

_LINE_WIDTH = 92
_MOST_ROWS = 12


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Align `rows` in columns: the first `left` to the left, the others to the right."""
    sides = ["left" if i < left else "right" for i in range(len(rows[0]))]
    text = tabulate(
        rows, (), "plain", colalign=sides, disable_numparse=True, preserve_whitespace=True
    )
    return textwrap.indent(text, "  ")


def paragraph(text: str, bullet: str = "") -> str:
    """Wrap `text` to the width of the tables, hanging from `bullet`."""
    return textwrap.fill(bullet + text, _LINE_WIDTH, subsequent_indent=" " * len(bullet))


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

    @classmethod
    def of_columns(
        cls, title: str, columns: Mapping[str, Any], lines: Sequence[str] = ()
    ) -> "Section":
        """Show arrays side by side, flattened. Of many rows, show only the first and last."""
        arrays = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
        size = arrays[0].size
        half = _MOST_ROWS // 2
        shown = (
            range(size) if size <= _MOST_ROWS else [*range(half), None, *range(size - half, size)]
        )
        rows = [["..." if i is None else cell(x.flat[i]) for x in arrays] for i in shown]
        return cls(title, lines, tuple(columns), rows, left=0)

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

    def as_html(self) -> str:
        """Return it as markup, in which no text is live."""

        def tag(name: str, text: str, side: str = "left") -> str:
            # Notebooks would set whatever lies between two dollar signs as a formula.
            safe = html.escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")
            return f'<{name} style="text-align: {side}">{safe}</{name}>'

        def row(name: str, cells: Sequence[str]) -> str:
            sides = (
                tag(name, x, "left" if i < self.left else "right") for i, x in enumerate(cells)
            )
            return f"<tr>{''.join(sides)}</tr>"

        head = row("th", self.header) if self.header else ""
        body = head + "".join(row("td", x) for x in self.rows)
        lines, notes = ("".join(tag("p", text) for text in x) for x in (self.lines, self.notes))
        return tag("b", self.title) + lines + (f"<table>{body}</table>" if body else "") + notes


def cell(value: Any) -> str:
    """Write one value of a table."""
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)


class Displayed:
    """A result that shows its `_sections`. A dataclass needs ``repr=False`` to inherit this."""

    def _sections(self) -> Sequence[Section]:
        raise NotImplementedError

    def _shown(self) -> Sequence[Section]:
        try:
            return [section for section in self._sections() if section]
        except (TypeError, ValueError):
            if jax.tree_util.all_leaves([self]):
                raise
            # A pytree may hold tracers, gradients or anything else.
            return [
                Section(type(self).__name__, [f"{name}: {x!r}" for name, x in vars(self).items()])
            ]

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self._shown()))

    def _repr_html_(self) -> str:
        tables = "".join(f"<div>{section.as_html()}</div>" for section in self._shown())
        return f'<div class="tex2jax_ignore mathjax_ignore">{tables}</div>'
