"""A table with the contracts across, and a row for each day."""

import datetime
from collections.abc import Hashable

import pandas as pd

from sensitivity._common.figures import counted
from sensitivity.files.cells.table import Table
from sensitivity.files.curves.deliveries import (
    Delivery,
    is_whole_date,
    label_reader,
    parse_delivery,
    whole_days,
)
from sensitivity.files.history import spellings, values
from sensitivity.files.history.layout import TableLayout
from sensitivity.files.names import unit_of
from sensitivity.files.numbers import clean, is_number
from sensitivity.files.reading import left_out

_SAMPLED_ROWS = 150
_HEADER_SEARCH_ROWS = 20


def contracts_row(table: Table, today: datetime.date) -> tuple[Hashable, list[int]] | None:
    """Find a header that names a contract over each of several columns of prices."""
    for row, cells in list(table.cells.head(_HEADER_SEARCH_ROWS).iterrows())[::-1]:
        named = [
            c
            for c, x in cells.items()
            if (parse_delivery(x, today) and not (is_number(x) and len(clean(x)) < 6))
            or is_whole_date(x, today)
        ]
        below = table.cells.loc[row:, named].iloc[1:_SAMPLED_ROWS]
        priced = below.map(lambda x: is_number(x) and not is_whole_date(x, today)).any().sum()
        if len(named) > 1 and priced > 1 and not any(map(is_number, cells.drop(named))):
            return row, named
    return None


def read_across(
    table: Table, today: datetime.date, order: str | None, decimal: str | None
) -> pd.DataFrame | None:
    """Read a table with the contracts across, and a row for each day."""
    found = contracts_row(table, today)
    if not found:
        return None
    row, named = found
    cells = table.cells
    header = cells.loc[row]
    body = cells.loc[row:].iloc[1:]
    body = body[body[named].map(is_number).any(axis=1)]
    dated = body.drop(columns=named).map(lambda cell: is_whole_date(cell, today))
    days = pd.Series([None] * len(body), body.index, object)
    used: dict[int, tuple[str, ...]] = {}
    if dated.to_numpy().any():
        column = dated.sum().idxmax()
        left_out(table.notes, "with no date", [f"row {x}" for x in body.index[~dated[column]]])
        body = body[dated[column]]
        days = whole_days(body[column], order, table.notes)
        used[column] = "date", "", f"{clean(body[column].iloc[-1])} → {days.iloc[-1]}"
    elif len(body) > 1:
        raise ValueError("The contracts run across, but the rows have no dates. Keep one row.")
    layout = TableLayout(0, spellings.meanings, body[:0], cells.loc[[row]], body, body[:0])
    labels = pd.Series({c: clean(header[c]) for c in named})
    whole = (
        whole_days(labels[labels.map(lambda x: is_whole_date(x, today))], order, table.notes)
        if any(is_whole_date(x, today) for x in labels)
        else {}
    )
    parts = []
    read = label_reader(labels[[c not in whole for c in named]], today)
    for c in named:
        prices = values.prices_in(table, layout, body, c, decimal).dropna()
        quoted = days[prices.index]
        deliveries = [
            Delivery(whole[c]) if c in whole else read(labels[c], day or today) for day in quoted
        ]
        used[c] = "price", "", f"{labels[c]} → {deliveries[-1]}" if deliveries else ""
        parts.append(
            pd.DataFrame(
                {
                    "day": quoted,
                    "delivery": pd.Series(deliveries, prices.index, object),
                    "label": labels[c],
                    "price": prices,
                }
            )
        )
    quotes = pd.concat(parts)
    missing = len(body) * len(named) - len(quotes)
    if missing:
        table.notes.append(f"Left out {counted(missing, 'cell')} with no price.")
    quotes.attrs["unit"] = unit_of(labels.iloc[0])
    quotes.attrs["header"] = labels.iloc[0]
    values.account_for(table, layout, used)
    return quotes
