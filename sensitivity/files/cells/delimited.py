"""Splitting text into cells, so that a stray quote mark cannot swallow a line."""

import collections
import csv
import itertools
import re
from collections.abc import Iterator

from sensitivity._common.figures import counted, examples
from sensitivity.files.cells.table import Table

_DELIMITERS = ["\t", ";", ",", "|"]
_SNIFFED_LINES = 200
_LONGEST_CELL = 200  # lines


def read_delimited(text: str) -> Table:
    """Read CSV and its relatives. Each row is labelled by the line on which it starts."""
    declared = re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    lines = text.split("\n")
    sample = list(itertools.islice(filter(str.strip, lines), _SNIFFED_LINES))
    delimiter = declared[1] if declared else _sniff(sample)
    padded = 2 * text.count(f"{delimiter} ") > text.count(delimiter) or f'{delimiter} "' in text
    splitter = _Splitter(delimiter, padded, sample)
    try:
        table = Table.of(dict(splitter.rows(lines)), delimiter)
    except csv.Error as error:
        raise ValueError(f"Cannot split the text into cells ({error}).") from None
    if splitter.strays:
        table.notes.append(
            f"Took a lone quote mark for an inch or ditto mark in "
            f"{counted(len(splitter.strays), 'row')} ({examples(splitter.strays)})."
        )
    return table


def _split_alone(line: str, delimiter: str) -> list[str]:
    """Split one line. A quote mark counts only if it is closed at the end of its cell."""
    mark = re.escape(delimiter)
    cell = rf'{mark}(?: *"((?:[^"]|"")*+)" *(?={mark}|$)|([^{mark}]*))'
    cells = re.findall(cell, delimiter + line)
    return [quoted.replace('""', '"') or plain for quoted, plain in cells]


def _sniff(lines: list[str]) -> str:
    import clevercsv  # it takes a while to load, and only CSV files need it

    dialect = clevercsv.Detector().detect("\n".join(lines), delimiters=_DELIMITERS)
    return (dialect and dialect.delimiter) or ","


class _Splitter:
    """Reads rows by the usual rules, except where those would merge what look like rows."""

    def __init__(self, delimiter: str, padded: bool, sample: list[str]) -> None:
        self.delimiter = delimiter
        self.padded = padded
        widths = collections.Counter(len(_split_alone(line, delimiter)) for line in sample)
        self.width = max(widths, key=lambda width: (widths[width], width), default=1)
        self.strays: list[int] = []

    def rows(self, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
        """Yield each row with its line number."""
        start = 0
        while start < len(lines):
            if '"' in lines[start]:
                cells, count = self._quoted(lines, start)
            else:
                cells = self._plain(lines[start])
                count = 1
            yield start + 1, cells
            start += count

    def _plain(self, line: str) -> list[str]:
        cells = line.split(self.delimiter)
        return [cell.lstrip(" ") for cell in cells] if self.padded else cells

    def _is_row(self, line: str) -> bool:
        # A wide row may leave off a cell or two at its end.
        return len(_split_alone(line, self.delimiter)) >= max(2, self.width - self.width // 4)

    def _quoted(self, lines: list[str], start: int) -> tuple[list[str], int]:
        """Return the row that starts on this line, and how many lines it takes."""
        end = min(start + _LONGEST_CELL, len(lines))
        ahead = itertools.chain((lines[i] + "\n" for i in range(start, end)), [""])
        reader = csv.reader(ahead, delimiter=self.delimiter, skipinitialspace=self.padded)
        cells = next(reader)
        count = reader.line_num
        if count == 1:
            # Two ditto marks in a row read as one quoted cell, and shift the cells after them.
            literal = self._plain(lines[start])
            if len(cells) < len(literal) == self.width and literal.count('"') > 1:
                self.strays.append(start + 1)
                return literal, 1
            return cells, 1
        if start + count <= end:
            first, *inner, last = map(self._is_row, lines[start : start + count])
            if not any(inner) and not (first and last):
                return cells, count
        self.strays.append(start + 1)
        return _split_alone(lines[start], self.delimiter), 1
