"""A log of review dates: checking it, and finding each row's place on a calendar."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spotinv_jax import Calendar, Params

COLUMNS = ("y_bar", "stock", "order_now")


def log_times(log: Any, calendar: Calendar) -> Float[np.ndarray, " date"] | None:
    """Return the time of each row on the `calendar`, or None if that is the same on every date."""
    if not (calendar.demand or calendar.forward or calendar.open_orders):
        return None
    frame = pd.DataFrame(log)
    if "time" in frame:
        times = pd.to_numeric(frame["time"], errors="coerce").to_numpy(float)
    elif "date" in frame:
        days = pd.to_datetime(frame["date"], errors="coerce", format="ISO8601")
        times = calendar.period * _reviews_since_the_first(days)
    else:
        raise ValueError(
            "The calendar has seasons, a curve or open orders, so the log needs the date of each "
            "row."
        )
    wrong = ~(times >= 0) | np.isinf(times)
    if wrong.any():
        needed = "time must be 0 or more" if "time" in frame else "date must be as in 2027-01-04"
        raise ValueError(f"In row {frame.index[wrong][0]} of the log, {needed}.")
    return times


def _reviews_since_the_first(days: pd.Series) -> Float[np.ndarray, " date"]:
    """Count in the usual gap between dates, which is the period in any unit of time."""
    distinct = days.dropna().drop_duplicates().sort_values()
    gaps = distinct.diff()
    counts = (gaps / gaps.median()).round().fillna(0).cumsum()
    return days.map(dict(zip(distinct, counts, strict=True))).to_numpy(float)


def calendar_from(calendar: Calendar, time: float) -> Calendar:
    """Return the calendar as it looks at a later `time`, with a horizon that is as far off."""
    moved = {}
    for name in ("demand", "open_orders"):
        pair = getattr(calendar, name)
        moved[name] = pair and (pair[0] - time, pair[1])
    if calendar.forward:
        maturities, prices = calendar.forward
        # Quotes that have expired go to the flat far end, so that the curve keeps its length.
        expired = np.sum(maturities <= time)
        beyond = max(maturities[-1], time) + calendar.period * np.arange(1, expired + 1)
        moved["forward"] = (
            np.append(maturities[expired:], beyond) - time,
            np.append(prices[expired:], np.full(expired, prices[-1])),
        )
    return calendar.replace(**moved)


def checked_log(log: Any, params: Params) -> pd.DataFrame:
    """Return the log's `COLUMNS`, or raise `ValueError`. Without prices, the item's serves."""
    frame = pd.DataFrame(log)
    missing = [name for name in COLUMNS[1:] if name not in frame]
    if missing:
        raise ValueError(
            f"The log has no {' or '.join(missing)}. It needs y_bar, stock and order_now for each "
            "review date, with an order_now of 0 where nothing was ordered."
        )
    frame = frame.assign(y_bar=frame.get("y_bar", params.y_bar))[list(COLUMNS)]
    frame = frame.apply(pd.to_numeric, errors="coerce").astype(float)
    for name, wrong, allowed in (
        ("y_bar", ~(frame["y_bar"] > 0), "above 0"),
        ("stock", frame["stock"].isna(), "a number"),
        ("order_now", ~(frame["order_now"] >= 0), "0 or more, with 0 for a wait"),
    ):
        wrong = wrong | np.isinf(frame[name])
        if wrong.any():
            raise ValueError(
                f"In row {frame.index[wrong][0]} of the log, {name} must be {allowed}."
            )
    if (frame["order_now"] > 0).sum() < 3:
        raise ValueError("The log needs at least three orders.")
    return frame
