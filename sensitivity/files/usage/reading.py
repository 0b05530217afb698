"""A record of usage, added up by period and by item."""

import dataclasses
import datetime
import functools
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from sensitivity._common.constants import YEARS
from sensitivity._common.figures import counted, examples, figure
from sensitivity.files.opening import opening
from sensitivity.files.prices import holds_dates
from sensitivity.files.reading import Doubt, Reading, left_out
from sensitivity.files.selection import LISTED_VALUES, Codes, Where
from sensitivity.files.units.parsing import Unit
from sensitivity.files.usage import periods
from sensitivity.files.usage.entries import entries_in
from spotinv_jax._core.display import Displayed, Section

# Returns and reversals come to at most this share of the issues. More are likely to be receipts.
_MOST_RETURNED = 0.2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Usage(Displayed):
    """What was used in each period, by one item or several.

    Attributes
    ----------
    quantities
        A row for each period, labelled by its first day, and a column for each item's code.
        NaN is a period with no record, or one that is not over.
    period
        ``"day"``, ``"week"``, ``"fortnight"``, ``"four weeks"``, ``"month"``, ``"quarter"`` or
        ``"year"``.
    notes
        What was left out and what was chosen in reading the file, as sentences.
    unit, units
        The name of the quantities' unit, if the file gives one. Where items differ in that,
        `units` has it by code.
    reading
        How the file was read, if it came from one.
    """

    quantities: pd.DataFrame
    period: str
    notes: tuple[str, ...] = ()
    unit: str = ""
    units: Mapping[str, str] | None = None
    reading: Reading | None = None

    @property
    def codes(self) -> list[str]:
        """The items' codes. A file that names no item has the one code ``""``."""
        return list(self.quantities)

    @functools.cached_property
    def _codes(self) -> Codes:
        return Codes(self.codes)

    def find(self, code: object) -> str | None:
        """Return the code that matches, whatever its case or a spreadsheet did to its zeros."""
        return self._codes.find(code)

    def __getitem__(self, code: object) -> "Usage":
        found = self.find(code)
        if found is None:
            raise KeyError(
                f"No item has the code {code!r}. Choose from {examples(self.codes, LISTED_VALUES)}."
            )
        unit = self.units[found] if self.units else self.unit
        one = self.quantities[found].to_frame()
        return dataclasses.replace(self, quantities=one, unit=unit, units=None)

    def __repr__(self) -> str:
        first = self.quantities.index[0]
        items = counted(len(self.codes), "item")
        span = counted(len(self.quantities), self.period)
        return f"Usage of {items} over {span} from {first:%Y-%m-%d}"

    def _sections(self) -> list[Section]:
        totals = {"item": self.codes, "total": self.quantities.sum().to_numpy()}
        return [Section.of_columns(repr(self), totals, self.notes)]


def read_usage(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    item: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    where: Where | None = None,
    date: str | None = None,
    as_of: str | datetime.date | np.datetime64 | None = None,
    recipe: str | os.PathLike[str] | None = None,
) -> Usage:
    """Read a log of issues, or totals by week or month, for one item or for many.

    In a log, a day with no row used nothing. A return is a negative row. Many items may have a
    column of codes, a column each, or a row each with the dates across.

    Parameters
    ----------
    path
        A text, Excel, Parquet or JSON file.
    column, item, date
        The headers of the quantities, of the items' codes and of the dates, if they are not plain.
    as_of
        The last day to count. Later rows are left out.
    date_order, decimal, sheet, encoding, where, recipe
        As in `read_prices`.

    Returns
    -------
    Usage
        Index it by a code for one item's.

    Raises
    ------
    ValueError
        If the file cannot be read, or could be read in two ways. The message names the remedy.
    """
    options = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "date_order": date_order}
    today = np.datetime64(str(as_of or datetime.date.today())).astype("datetime64[D]")
    with opening("usage", Path(path), holds_dates, where, recipe, **options) as file:
        named = (None if x is None else str(x) for x in (item, column, date))
        entries = entries_in(file, *named)
        notes = file.table.notes
        if as_of is not None:
            later = entries["date"].to_numpy("datetime64[D]") > today
            left_out(
                notes, f"dated after {today}", [f"row {x}" for x in entries.index[later].unique()]
            )
            if later.all():
                raise ValueError(f"All of it is dated after {today}. {periods.FORECAST}")
            entries = entries[~later]
        days, place = np.unique(entries["date"].to_numpy("datetime64[D]"), return_inverse=True)
        found = periods.find_periods(days)
        period = found.name
        edges = found.edges
        slots = found.slots[place]

        codes = entries["code"].to_numpy()
        written = entries["written"].to_numpy()
        quantity = _as_usage(entries["quantity"], notes, settled=bool(file.table.account.chosen))
        totals = quantity.groupby([slots, codes], sort=False).sum(min_count=1)
        every = totals.unstack(fill_value=0.0).reindex(range(len(edges) - 1), fill_value=0.0)
        every = every.set_axis(pd.DatetimeIndex(edges[:-1]))
        units, per = units_of(entries, notes)
        if per.time and per.time != period and period != "day":  # an average rate, and no total
            every = every.mul(np.diff(edges) / periods.DAY * YEARS["day"] / per.years, axis=0)
            notes.append(f"Took each figure for an average per {per.time}, as its header says.")
        elif per.time not in ("", period):
            raise ValueError(
                f"The header says per {per.time}, but the dates are not evenly spaced."
            )
        elif period == "month":
            every = periods.as_calendar_months(every, days, edges, notes)

        log = "a log, in which a day with no row used nothing"
        notes.append(f"Read the usage as {log if period == 'day' else f'totals by {period}'}.")
        every = periods.whole_periods(every, found, today, notes)
        if period != "day":
            first = pd.Series(slots[written]).groupby(codes[written]).min()
            every = periods.since_each_start(every, first, notes)
        reading = file.close(entries.index.nunique())
    shared = set(units.values())
    unit, by_code = (shared.pop(), None) if len(shared) == 1 else ("", units)
    return Usage(every, period, tuple(map(str, notes)), unit, by_code, reading)


def units_of(entries: pd.DataFrame, notes: list[str]) -> tuple[dict[str, str], Unit]:
    """Return the name of each item's unit, and a unit that has any period which all share."""
    names: dict[str, set[str]] = {}
    pairs = set(zip(entries["code"], entries["unit"], strict=True))
    for code, unit in pairs:
        names.setdefault(code, set()).update({unit.quantity or " ".join(unit.others)} - {""})
    timed = {unit._replace(scale=1.0, quantity="", others=()) for _, unit in pairs if unit.time}
    for several in (x for x in (*names.values(), {x.time for x in timed}) if len(x) > 1):
        raise ValueError(
            f"The quantities are in several units ({', '.join(sorted(several))}). Use one."
        )
    for word in sorted({" ".join(unit.others) for _, unit in pairs} - {""}):
        notes.append(
            Doubt(
                f"The word {word!r} beside the quantities is not known, and is taken for the name "
                "of their unit. If it is a period or a scale, write that in other words."
            )
        )
    return {code: next(iter(x), "") for code, x in names.items()}, next(iter(timed), Unit())


def _as_usage(quantity: pd.Series, notes: list[str], settled: bool) -> pd.Series:
    """Make the issues positive. A ledger books them as negative, and receipts as positive.

    If the user has chosen the rows, it is `settled` that those of the rarer sign are returns.
    """
    is_ledger = (quantity < 0).sum() > (quantity > 0).sum()
    quantity = -quantity if is_ledger else quantity
    issued = quantity[quantity > 0].sum()
    returned = -quantity[quantity < 0].sum()
    rarer = "positive" if is_ledger else "negative"
    count = int((quantity < 0).sum())
    if is_ledger:
        notes.append(
            "Most or all quantities are negative, so those are taken as issues from stock."
        )
    if count:
        notes.append(f"Took {counted(count, f'{rarer} row')} for returns.")
    if settled or not count:
        return quantity
    remedy = "Choose the kinds of row that are usage with --where, or keep those alone in the file."
    if returned > _MOST_RETURNED * issued and is_ledger:
        raise ValueError(
            f"Most quantities are negative, so the others may be receipts and not returns. {remedy}"
        )
    if returned > _MOST_RETURNED * issued or is_ledger:
        notes.append(
            Doubt(
                f"The {rarer} rows come to {figure(returned)}, against {figure(issued)} for the "
                f"others. They are taken for returns, but one sign may be receipts. {remedy}"
            )
        )
    return quantity
