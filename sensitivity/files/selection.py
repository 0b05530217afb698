"""Keeping the rows of a long table that match ``--where``."""

import re
from collections.abc import Mapping

import pandas as pd

from sensitivity._common.formatting import counted, examples
from sensitivity.files.cells.table import Table
from sensitivity.files.numbers import clean, is_missing

Where = Mapping[str, object]

_HEADER_SEARCH_ROWS = 50
_DITTO_MARKS = ('"', "''", "〃", "”", "„")
_DATA = re.compile(r"\d{1,4}[./-]\d\d?([./-]\d{1,4})?( .*)?|\d+[.,]\d+")
LISTED_VALUES = 12


def key(text: object) -> str:
    """Return `text` in the form in which names and values are compared."""
    return clean(str(text)).casefold().replace("_", " ")


def labels(cells: pd.Series) -> pd.Series:
    """Return a column of labels, cleaned, with each ditto mark read as the label above it."""
    cleaned = cells.map(clean)
    return cleaned.mask(cells.map(str.strip).isin(_DITTO_MARKS)).ffill().fillna("")


def select(table: Table, where: Where | None) -> Table:
    """Drop the rows below the header that do not have the wanted values."""
    if where is not None and not isinstance(where, Mapping):
        raise ValueError('where must be a mapping, such as {"commodity": "Maize"}.')
    cells = table.cells
    for name, value in (where or {}).items():
        found = labels(_below_header(cells, name))
        wanted, blank = found.map(key) == key(value), found.map(is_missing)
        if not wanted.any():
            choices = examples(found[~blank].unique().tolist(), 4 * LISTED_VALUES)
            raise ValueError(f"No row has {name} = {value!r}. Choose from {choices}.")
        unlabelled = f", of which {blank.sum():,} have no {name}" if blank.any() else ""
        table.notes.append(
            f"Kept {counted(wanted.sum(), 'row')} with {name} = {found[wanted].iloc[0]}, and "
            f"left out {(~wanted).sum():,}{unlabelled}."
        )
        cells = cells.drop(index=found.index[~wanted])
    return table.with_cells(cells)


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
