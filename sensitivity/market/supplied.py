"""Putting an item's breaks, open orders and forecast on its calendar."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sensitivity._common.constants import YEAR
from sensitivity._common.figures import Labels, figure
from sensitivity.files.reading import Doubt
from sensitivity.files.supply.supply import Supply
from sensitivity.files.units.amounts import Amount
from sensitivity.files.units.conversion import factor

Pair = tuple[np.ndarray, np.ndarray]

_HOUR = np.timedelta64(1, "h")
# A forecast should start within this time of the day, and last at least this long, in years.
_LATEST_START, _SHORTEST = 45 / 365.25, 0.25


def day_at(day: np.datetime64, years: float) -> np.datetime64:
    """Return the day that has begun so many `years` after the start of `day`."""
    return (day + round(years * (YEAR / _HOUR)) * _HOUR).astype("datetime64[D]")


def open_orders_on(
    day: np.datetime64, supply: Supply, labels: Labels, notes: list[str]
) -> Pair | None:
    """Return the open orders as a `Calendar` takes them. One that is overdue arrives today."""
    times, sizes, year = [], supply.quantities_due(labels), 1 / labels.years_or_one()
    in_years = Labels(labels.unit, labels.currency, labels.time_unit or "year")
    for (due, _), size in zip(supply.open_orders, sizes, strict=True):
        if isinstance(due, Amount):
            times.append(due.value * factor("lead_time", due.unit, in_years))
        else:
            times.append((due - day) / YEAR * year)
        if times[-1] < 0 and size:
            notes.append(
                Doubt(
                    f"The open order of {labels.quantity(size, digits=9)} was due on "
                    f"{day_at(day, times[-1] / year)}, and is overdue. It is taken to arrive "
                    "today. Ask the supplier, and give its new date."
                )
            )
        if not size and supply.on_order is None:
            notes.append(
                Doubt("An order has a due date but no quantity, so it counts for nothing.")
            )
    if times and (undated := (supply.on_order or 0.0) - sum(sizes)) > 1e-6 * sum(sizes):
        notes.append(
            f"{labels.quantity(undated, digits=9)} on order have no due date, and count as "
            "on the shelf."
        )
    return (np.maximum(times, 0.0), np.array(sizes)) if any(sizes) else None


def _ahead(forecast: pd.Series, day: np.datetime64) -> tuple[np.ndarray, np.ndarray]:
    """Return the years from `day` to each period of a forecast that is not over, and its rate."""
    starts = (forecast.index.to_numpy("datetime64[h]") - day) / YEAR
    if starts[-1] <= 0:
        raise ValueError(
            f"The forecast ends on {forecast.index[-1]:%Y-%m-%d}, and the day is {day}. Give a "
            "later one, or give past demand with --usage."
        )
    kept = np.append(starts[1:] > 0, True)
    return starts[kept], forecast.to_numpy()[kept]


def fields_from(
    supply: Supply, fields: Mapping[str, float], labels: Labels, day: np.datetime64
) -> dict[str, float]:
    """Return those of an item's `fields` that its supply changes.

    Open orders join a stock that lacks them. The demand is the forecast's mean over the coming
    periods that have any, so that the item's spread is that of such a period.
    """
    changes = {}
    if more := supply.uncounted(labels):
        changes["stock"] = fields.get("stock", 0.0) + more
    if supply.forecast is not None:
        starts, rates = _ahead(supply.forecast, day)
        lengths = np.diff(starts.clip(0)) * (rates[:-1] > 0)
        level = lengths @ rates[:-1] / (lengths.sum() or 1) * labels.years_or_one()
        changes["demand_rate"] = float(level) or fields.get("demand_rate", 1.0)
    return changes


def forecast_on(
    day: np.datetime64, forecast: pd.Series, rate: float, year: float, notes: list[str]
) -> Pair:
    """Return a forecast as factors of the demand `rate`. Its first period starts today."""
    starts, rates = _ahead(forecast, day)
    end = f"{forecast.index[-1] - pd.Timedelta(days=1):%Y-%m-%d}"
    if starts[0] > _LATEST_START:
        text = (
            f"The forecast starts on {day_at(day, starts[0])}. Its first figure holds until then."
        )
        notes.append(Doubt(text))
    if rates[-1] == 0:
        notes.append("The forecast ends at zero, so stock that is left then is worth nothing.")
    elif starts[-1] < _SHORTEST:
        notes.append(
            Doubt(
                f"The forecast ends on {end}. After that, demand stays at its mean, "
                f"{figure(rates[-1])} a year."
            )
        )
    changes = np.append(True, np.diff(rates) != 0)
    return np.append(0.0, starts[1:])[changes] * year, rates[changes] / year / rate
