"""A forecast of the demand by month or by week, for one item or many."""

import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sensitivity._common.constants import YEAR
from sensitivity._common.figures import examples
from sensitivity.files.opening import opening
from sensitivity.files.prices import holds_dates
from sensitivity.files.reading import Doubt
from sensitivity.files.selection import Where
from sensitivity.files.usage import periods
from sensitivity.files.usage.entries import entries_in
from sensitivity.files.usage.reading import Usage, units_of

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_DAYS = {"four weeks": 28, "fortnight": 14, "week": 7, "day": 1}


def read_forecast(
    path: Path, *, where: Where | None = None, recipe: Any = None, **options: str | None
) -> Usage:
    """Read the demand in each period, in any layout that usage may have. NaN is no forecast."""
    with opening("forecast", path, holds_dates, where, recipe, **options) as file:
        entries = entries_in(file, None, None, None)
        notes = file.table.notes
        dates = pd.DatetimeIndex(entries["date"])
        if dates.year.max() < datetime.date.today().year - 50:  # "Jan-27" is read as past at first
            dates += pd.DateOffset(years=100)
        days, place = np.unique(dates.to_numpy("datetime64[D]"), return_inverse=True)
        found = periods.find_periods(days)
        if found.name == "day" and np.median(np.diff(days)) > periods.DAY:
            raise ValueError(
                "The dates are not evenly spaced. Give the demand by month or by week."
            )
        negative = entries["quantity"] < 0
        if negative.any():
            row = entries.index[negative][0]
            raise ValueError(f"In row {row}, a demand is negative. Write 0 if there is none.")
        keys = [found.slots[place], entries["code"].to_numpy()]
        written = entries["quantity"].where(entries["written"])
        twice = written.groupby(keys).count() > 1
        if twice.any():
            codes = [x for x in twice.index[twice].unique(1) if x]
            which = f" ({examples(codes)})" if codes else ""
            notes.append(Doubt(f"Some periods have several rows{which}, and those are added up."))
        every = written.groupby(keys, sort=False).sum(min_count=1).unstack()
        every = every.reindex(range(len(found.edges) - 1))
        every = every.set_axis(pd.DatetimeIndex(found.edges[:-1]))
        units, per = units_of(entries, notes)
        if per.time not in ("", found.name):
            every = every.mul(np.diff(found.edges) / YEAR / per.years, axis=0)
            notes.append(f"Took each figure for an average per {per.time}, as its header says.")
        if found.name == "day":
            every = every.fillna(0.0)
        gaps = every.isna().any()
        if gaps.any():
            which = f" for {examples(list(every.columns[gaps]))}" if any(every.columns) else ""
            notes.append(
                Doubt(
                    f"Some periods have no figure{which}. Each gets the mean of the others. If "
                    "nothing will be used, write 0."
                )
            )
        notes.append(f"Read the forecast as totals by {found.name}.")
        reading = file.close(entries.index.nunique())
    every = every.dropna(axis=1, how="all")
    return Usage(every, found.name, tuple(map(str, notes)), "", units, reading)


def yearly_rates(forecast: Usage) -> pd.Series:
    """Return one item's demand a year from each day on, and lastly from the forecast's end on.

    After its end, demand goes on at the mean of its last year. If it ends at zero, it stays there.
    """
    totals = forecast.quantities.iloc[:, 0]
    length = pd.DateOffset(
        months=_MONTHS.get(forecast.period, 0), days=_DAYS.get(forecast.period, 0)
    )
    edges = totals.index.append(totals.index[-1:] + length)
    years = np.diff(edges.to_numpy()) / YEAR
    rates = (totals / years).fillna(totals.sum() / years[totals.notna()].sum()).to_numpy()
    last_year = np.cumsum(years[::-1])[::-1] < 1.01
    ends = rates[-1] == 0 and (forecast.period != "day" or not rates[-14:].any())
    after = 0.0 if ends else np.average(rates, weights=years * last_year)
    return pd.Series([*rates, after], edges)
