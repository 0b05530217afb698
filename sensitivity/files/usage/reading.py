"""A record of usage, added up by period and by item."""

import dataclasses
import datetime
import os
from pathlib import Path

import numpy as np
import pandas as pd

from sensitivity._common.constants import YEARS
from sensitivity._common.formatting import counted, examples
from sensitivity.files.cells.reading import read_table
from sensitivity.files.prices import check_options, holds_dates
from sensitivity.files.selection import LISTED_VALUES, Where, key, select
from sensitivity.files.text import naming
from sensitivity.files.usage.entries import entries_in
from spotinv_jax._core.display import Displayed, Section

_DAY = np.timedelta64(1, "D")
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_LONGEST = 100 * 366
# A total this many standard deviations below the others is no slump, but a gap in the record.
_FAR_BELOW = 3.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Usage(Displayed):
    """What was used in each period, by one item or several.

    Attributes
    ----------
    quantities
        A row for each period, labelled by its first day, and a column for each item's code.
        NaN is a period with no record, or one that is not over.
    period
        ``"day"``, ``"week"``, ``"fortnight"``, ``"month"``, ``"quarter"`` or ``"year"``.
    notes
        What was left out and what was chosen in reading the file, as sentences.
    unit
        The name of the quantities' unit, if the file gives one.
    """

    quantities: pd.DataFrame
    period: str
    notes: tuple[str, ...] = ()
    unit: str = ""

    @property
    def codes(self) -> list[str]:
        """The items' codes. A file that names no item has the one code ``""``."""
        return list(self.quantities)

    def find(self, code: object) -> str | None:
        """Return the code that matches, whatever its case or a spreadsheet did to its zeros."""
        for alike in (str, key, lambda x: key(x).lstrip("0") if key(x).isdigit() else key(x)):
            if len(found := [each for each in self.codes if alike(each) == alike(code)]) == 1:
                return found[0]
        return None

    def __getitem__(self, code: object) -> "Usage":
        if (found := self.find(code)) is None:
            raise KeyError(
                f"No item has the code {code!r}. Choose from {examples(self.codes, LISTED_VALUES)}."
            )
        return dataclasses.replace(self, quantities=self.quantities[[found]])

    def __repr__(self) -> str:
        first, items = self.quantities.index[0], counted(len(self.codes), "item")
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
) -> Usage:
    """Read a log of issues, or totals by week or month, for one item or for many.

    In a log, a day with no row used nothing. A return is a negative row. Many items may have a
    column of codes, a column each, or a row each with the dates across.

    Parameters
    ----------
    path
        A text, Excel, Parquet or JSON file.
    column, item
        The headers of the quantities and of the items' codes, if they are not plain.
    date_order, decimal, sheet, encoding, where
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
    check_options(decimal, date_order)
    mapped = {role: str(x) for role, x in (("quantity", column), ("item", item)) if x is not None}
    with naming(path := Path(path)):
        table = select(read_table(path, holds_dates, sheet, encoding), where)
        entries, unit = entries_in(table, mapped, date_order, decimal)
        days, notes = entries["date"].to_numpy("datetime64[D]"), table.notes
        period, edges = _periods(np.unique(days))
        slots = np.searchsorted(edges, days, "right") - 1
        quantity = _as_usage(entries["quantity"], notes)
        totals = quantity.groupby([slots, entries["code"].to_numpy()], sort=False).sum(min_count=1)
        every = totals.unstack(fill_value=0.0).reindex(range(len(edges) - 1), fill_value=0.0)
        every = every.set_axis(pd.DatetimeIndex(edges[:-1]))
        if unit.time and unit.time != period and period != "day":  # an average rate, and no total
            every = every.mul(np.diff(edges) / _DAY * YEARS["day"] / unit.years, axis=0)
            notes.append(f"Took each figure for an average per {unit.time}, as its header says.")
        elif unit.time not in ("", period):
            raise ValueError(
                f"The header says per {unit.time}, but the dates are not evenly spaced."
            )
    kind = (
        "a log, in which a day with no row used nothing"
        if period == "day"
        else f"totals by {period}"
    )
    notes.append(f"Read the usage as {kind}.")
    return Usage(_known(every, period, edges, notes), period, tuple(notes), unit.quantity)


def _as_usage(quantity: pd.Series, notes: list[str]) -> pd.Series:
    """A ledger books an issue as negative."""
    if (quantity < 0).any() and not (quantity > 0).any():
        notes.append("All the quantities are negative, so each is taken as an issue from stock.")
        return -quantity
    if (quantity < 0).sum() > (quantity > 0).sum():
        raise ValueError(
            "Most quantities are negative, so the others may be receipts and not returns. Keep "
            "the issues and returns alone, with the issues positive."
        )
    if returns := int((quantity < 0).sum()):
        notes.append(f"Took {counted(returns, 'negative row')} for returns.")
    return quantity


def _periods(days: np.ndarray) -> tuple[str, np.ndarray]:
    """Return the kind of period, and the first day of each and of the one after the last."""
    if days.size < 3:
        raise ValueError(f"The record is too short: it has {counted(days.size, 'date')}.")
    if days[-1] - days[0] > _LONGEST * _DAY:
        raise ValueError(f"The dates run from {days[0]} to {days[-1]}. Is one a typing error?")
    months, gaps = days.astype("datetime64[M]"), np.diff(days) // _DAY
    into, left = (days - months) // _DAY, ((months + 1) - days) // _DAY
    # The last total may be dated on the day of the export.
    if np.ptp(into[:-1]) == 0 or np.all(left[:-1] <= 4):
        steps = np.diff(months).astype(int)
        name, size = next((n, x) for n, x in _MONTHS.items() if not np.any(steps[:-1] % x))
        first = months[0] - (size - 1) * bool(left[0] <= 4)
        if np.all(steps > 0):
            return name, np.arange(first, months[-1] + size + 1, size).astype("datetime64[D]")[
                : (months[-1] - first).astype(int) // size + 2
            ]
    if not np.any(gaps[:-1] % 7) and np.median(gaps) <= 14:
        name, size = ("week", 7) if np.any(gaps[:-1] % 14) else ("fortnight", 14)
        return name, days[0] + size * _DAY * np.arange(-((days[0] - days[-1]) // (size * _DAY)) + 2)
    # A log starts and ends on an issue, so it is short of one gap between issues.
    return "day", np.arange(days[0], days[-1] + (round(np.mean(gaps)) + 1) * _DAY)


def _known(every: pd.DataFrame, period: str, edges: np.ndarray, notes: list[str]) -> pd.DataFrame:
    """Blank the totals that are no record of a whole period."""
    ahead = edges[1:] > np.datetime64(datetime.date.today()) + _DAY * (period == "day")
    if period == "day" or ahead.sum() > 1:
        if (every[ahead] != 0).any(axis=None):
            notes.append(f"Warning: some of the usage is dated in the future, up to {edges[-2]}.")
        if period == "day":
            return every
    earlier, year = every.iloc[:-1], round(1 / (np.mean(np.diff(edges) / _DAY) * YEARS["day"]))
    last, usual = every.iloc[-1].sum(), earlier.sum(axis=1)
    if len(usual) > year + 3:  # allow for a season
        ratios = (usual / usual.shift(year)).replace(np.inf, np.nan).dropna()
        short = last / (usual.iloc[-year] or np.nan) < min(
            ratios.mean() - _FAR_BELOW * ratios.std(), 0.8
        )
    else:
        short = False
    short |= last < min(usual.mean() - _FAR_BELOW * usual.std(), 0.8 * usual.min())
    if ahead.sum() == 1 or short:
        notes.append(
            f"Left out the {period} from {edges[-2]}, which "
            f"{'seems' if not ahead[-1] else 'is'} unfinished."
        )
        every = earlier
    used = every.where(every != 0)
    gaps = (every == 0) & (used.mean() > _FAR_BELOW * used.std()) & ((every == 0).mean() < 0.2)
    if count := int((gaps | every.isna()).to_numpy().sum()):
        notes.append(
            f"Left out {counted(count, 'total')} with no record, where no use at all would "
            "be implausible."
        )
    return every.mask(gaps)
