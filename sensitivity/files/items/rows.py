"""Telling the rows of a table apart: the header, units, totals, and the items themselves."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from sensitivity.files.cells.table import Table
from sensitivity.files.names import heading
from sensitivity.files.numbers import is_missing, is_number, parse_number
from sensitivity.files.reading import left_out
from sensitivity.files.selection import key
from sensitivity.files.units.amounts import holds_amount, split_amount
from sensitivity.files.units.words import SCALES

_HEADER_SEARCH_ROWS = 50
_TOTAL = r"(?:grand |sub[ -]?)?totals?|sum|summe|zwischensumme|gesamt|sous-total|average|mean"
_ONLY_TOTAL = re.compile(rf"(?:{_TOTAL})\W*")
_HAS_TOTAL = re.compile(rf"\b(?:{_TOTAL})\b")


def header_scores(table: Table, known: Collection[str], mapped: Collection[str] = ()) -> pd.Series:
    """Count the fields that each of the first rows names."""
    names = set(map(key, mapped))
    head = table.cells.head(_HEADER_SEARCH_ROWS)
    return head.map(lambda x: len(x) < 200 and (bool(heading(x, known)) or key(x) in names)).sum(
        axis=1
    )


def split_rows(
    table: Table, header: pd.Series, columns: list[Hashable]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the items' rows, and the rows of units between them and the header."""
    below = table.cells.loc[header.name :].iloc[1:]
    fields = below[columns]
    has_number = (
        fields.map(lambda x: holds_amount(x) and key(x) not in SCALES).any(axis=1).astype(bool)
    )
    if not has_number.any():
        raise ValueError("There are no rows of numbers under the header.")
    # A row of dashes is units, but a named item whose fields are all missing is data.
    has_words = ~fields.map(is_missing).all(axis=1) | below.map(is_missing).all(axis=1)
    is_units = (has_words & ~has_number).cummin()
    skipped = is_units | below.eq(header).all(axis=1)
    skipped |= _totals(below[~skipped], columns).reindex(below.index, fill_value=False)
    if skipped.any():
        rows = ", ".join(map(str, below.index[skipped]))
        text = f"Took these rows for units, headers or totals, not data: {rows}."
        left_out(table.notes, "of units, headers or totals", below.index[skipped], text)
    return below[~skipped], below[is_units]


def _totals(rows: pd.DataFrame, columns: list[Hashable]) -> pd.Series:
    """Mark the rows that are called just a total, or that add up the items beside them.

    "Total Quartz 9000" is an oil, so the word alone is not enough.
    """
    found = (
        rows.map(lambda cell: bool(_ONLY_TOTAL.fullmatch(key(cell))))
        .any(axis=1)
        .to_numpy(copy=True)
    )
    names = [key(" ".join(cells)) for cells in rows.drop(columns=columns).to_numpy()]
    named = any(names)
    doubtful = [
        i
        for i, x in enumerate(names)
        if not found[i] and (_HAS_TOTAL.search(x) or (named and not x))
    ]
    if doubtful:
        digits = rows[columns].map(lambda cell: split_amount(cell)[0])
        tables = [digits.map(parse_number, decimal=mark).to_numpy(float) for mark in ".,"]
    for i in doubtful:
        group = np.cumsum(found) == np.cumsum(found)[i]
        place = np.arange(len(rows))
        later = min([j for j in doubtful if j > i], default=len(rows))
        beside = group & (place < i), group & (i < place) & (place < later), place != i
        found[i] = any(
            _adds_up(x[i], x[part & ~found], bool(names[i])) for part in beside for x in tables
        )
    return pd.Series(found, rows.index)


def _adds_up(row: np.ndarray, others: np.ndarray, called_total: bool) -> bool:
    """Whether `row` is the sum of `others`. One column of several rows will do, if it says so."""
    equal = np.isclose(np.nansum(others, axis=0), row, rtol=1e-3)[np.nan_to_num(row) != 0]
    several = len(others) > 1
    return bool(
        equal.any() and ((called_total and several) or (equal.all() and (called_total or several)))
    )


def overfull_rows(table: Table, header: pd.Series, body: pd.DataFrame) -> dict[int, str]:
    """Find rows that run past the header, as when a comma in a cell has no quotes."""
    last_named = header[header.map(str.strip) != ""].index[-1]
    spills = body.loc[:, last_named + 1 :].map(is_number).any(axis=1).astype(bool)
    problem = "The row has more cells than the header. Put quotes around cells that contain commas."
    return dict.fromkeys(body.index[spills], problem) if table.delimiter == "," else {}
