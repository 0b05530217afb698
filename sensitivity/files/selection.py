"""Keeping the rows of a long table that ``--where`` or a recipe chooses."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from sensitivity._common.figures import counted, examples
from sensitivity.files.cells.table import Table
from sensitivity.files.numbers import clean, is_missing
from sensitivity.files.reading import RowChoice, left_out

Where = Mapping[str, object]

_HEADER_SEARCH_ROWS = 50
_DITTO_MARKS = ('"', "''", "〃", "”", "„")
_DATA = re.compile(r"\d{1,4}[./-]\d\d?([./-]\d{1,4})?( .*)?|\d+[.,]\d+")
LISTED_VALUES = 12


@functools.lru_cache(maxsize=2**16, typed=True)
def _key(text: str) -> str:
    return clean(text).casefold().replace("_", " ")


def key(text: object) -> str:
    """Return `text` in the form in which names and values are compared."""
    return _key(str(text))


def code_key(code: object) -> str:
    """Like `key`, and without the leading zeros that a spreadsheet may have dropped."""
    return key(code).lstrip("0") or "0" if key(code).isdigit() else key(code)


class Codes:
    """The codes in a file, which are found whatever their case or their leading zeros."""

    def __init__(self, codes: Sequence[str]) -> None:
        # The ways in which two codes may match, from the strictest.
        self._alike: dict[Callable[[object], str], dict[str, list[str]]] = {}
        for spelling in (str, key, code_key):
            self._alike[spelling] = {}
            for code in codes:
                self._alike[spelling].setdefault(spelling(code), []).append(code)

    def find(self, code: object) -> str | None:
        """Return the one code that matches, if there is one."""
        for spelling, codes in self._alike.items():
            found = codes.get(spelling(code), [])
            if len(found) == 1:
                return found[0]
        return None


def labels(cells: pd.Series) -> pd.Series:
    """Return a column of labels, cleaned, with each ditto mark read as the label above it."""
    cleaned = each_distinct(cells, clean)
    return cleaned.mask(cells.map(str.strip).isin(_DITTO_MARKS)).ffill().fillna("")


def select(table: Table, where: Where | None, settled: Mapping[str, RowChoice]) -> Table:
    """Drop the rows below the header that do not have the wanted values.

    A value of `where` may list several, as in ``261|262``. A column whose values are `settled` may
    hold no other.
    """
    if where is not None and not isinstance(where, Mapping):
        raise ValueError('where must be a mapping, such as {"commodity": "Maize"}.')
    asked = set(map(key, where or {}))
    cells = table.cells
    rules = {name: x for name, x in settled.items() if key(name) not in asked}
    for name, rule in (rules | dict(where or {})).items():
        found = labels(_below_header(cells, name))
        keys = each_distinct(found, key)
        blank = each_distinct(found, is_missing).astype(bool)
        spelled = found.groupby(keys, sort=False).first()
        if isinstance(rule, RowChoice):
            keep, skip = rule
            new = [x for k, x in spelled.items() if k and k not in map(key, keep + skip)]
            if new:
                raise ValueError(
                    f"{name} has a value that the recipe does not know: {examples(new)}. Add it "
                    "to keep or to skip."
                )
        else:
            keep = _listed(rule, set(spelled.index))
            skip = tuple(x for k, x in spelled.items() if k and k not in map(key, keep))
        wanted = keys.isin(list(map(key, keep)))
        if not wanted.any():
            choices = examples(found[~blank].unique().tolist(), 4 * LISTED_VALUES)
            raise ValueError(f"No row has {name} = {'|'.join(keep)!r}. Choose from {choices}.")
        kept = " or ".join(found[wanted].groupby(keys[wanted], sort=False).first())
        count = (blank & ~wanted).sum()
        unlabelled = f", of which {count:,} have no {name}" if count else ""
        text = (
            f"Kept {counted(wanted.sum(), 'row')} with {name} = {kept}, and left out "
            f"{(~wanted).sum():,}{unlabelled}."
        )
        left_out(table.notes, f"with another {name}", found.index[~wanted], text)
        table.account.chosen[str(name)] = RowChoice(keep, skip)
        cells = cells.drop(index=found.index[~wanted])
    return table.with_cells(cells)


def _listed(value: object, present: set[str]) -> tuple[str, ...]:
    """Return the values that one `where` lists. A bar that is part of a value parts nothing."""
    if key(value) in present or "|" not in str(value):
        return (str(value),)
    values = tuple(str(value).split("|"))
    absent = [x for x in values if key(x) not in present]
    if absent:
        return (absent[0],)  # so that the complaint names it
    return values


def has_rows(table: Table, name: str, value: str) -> bool:
    """Whether the table has such a column, and that value in it."""
    try:
        present = set(each_distinct(labels(_below_header(table.cells, name)), key))
    except ValueError:
        return False
    return key(_listed(value, present)[0]) in present


def each_distinct(cells: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """Like `Series.map`, but work out each distinct cell only once."""
    codes, distinct = pd.factorize(cells.to_numpy(object))
    results = pd.Series([function(cell) for cell in distinct], dtype=object)
    return results.take(codes).set_axis(cells.index)


def _below_header(cells: pd.DataFrame, name: str) -> pd.Series:
    """Return the column that has the header `name`, or that number, without its header."""
    head = cells.head(_HEADER_SEARCH_ROWS)
    # A row with a date or a decimal is data, whatever its words, unless dates run across it.
    is_data = head.map(lambda cell: bool(_DATA.fullmatch(clean(cell)))).sum(axis=1)
    is_header = (is_data == 0) | (is_data > head.shape[1] / 2) & (head.shape[1] > 4)
    rows, columns = (
        (head.map(key).eq(key(name)) & is_header.to_numpy()[:, None]).to_numpy().nonzero()
    )
    if rows.size:
        return cells.iloc[rows[0] + 1 :, columns[0]]
    widest = head.ne("").sum(axis=1).idxmax()
    if str(name).strip().isdigit() and int(name) in cells:
        return cells.loc[widest:, int(name)].iloc[int(is_header[widest]) :]
    if not is_header[widest]:
        raise ValueError(
            f"No column is named {name!r}, since the table has no header. Give the column's "
            "number, as in --where 2=Maize."
        )
    names = ", ".join(filter(None, head.loc[widest]))
    raise ValueError(f"No column is named {name!r}. Choose from {names}.")
