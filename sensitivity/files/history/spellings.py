"""Dates as people write them. The order of day and month is decided from the whole column."""

import calendar
import datetime
import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from sensitivity.files.numbers import clean

ORDERS = ("dmy", "mdy", "ymd")
Readings = dict[str, datetime.datetime]

# How month names begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|mrz|maer|mrt|maa",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|dic",
)
_TIME = re.compile(
    r"(?:t|,? )(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)?"
    r" ?(?:z|[a-z]{1,3}t|utc)? ?(?:[+-]\d\d:?(?:\d\d)?)?$"
)
_FILLER = re.compile(
    r"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|of|de)\b|(?<=\d)(?:st|nd|rd|th)\b"
)
_EXCEL_EPOCH = datetime.datetime(1899, 12, 30)
_UNIX_EPOCH = datetime.datetime(1970, 1, 1)
_YEARS = range(1000, 2200)
# One reading of a column beats another if its widest gap, in typical gaps, is this
# many times smaller: as when the 1st of each month would become twelve days of January.
_MORE_REGULAR = 10


def _year(digits: str) -> int:
    """Read a two-digit year as the latest such year that is not in the future."""
    if len(digits) != 2:
        return int(digits)
    latest = datetime.date.today().year + 1
    return latest - (latest - int(digits)) % 100


def _month_named(word: str) -> str:
    found = (str(month) for month, names in enumerate(_MONTHS, 1) if re.match(names, word))
    return next(found, "0")


def _candidates(text: str) -> dict[str, tuple[str, str, str]]:
    """Return (year, month, day) under each order. The key "" stands for any order."""
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        return {"": (match[1], match[2], match[3] or "1")}
    if match := re.fullmatch(r"(\d{4})[ -]?q([1-4])|q([1-4])[ /-]?(\d{4})", text):
        return {"": (match[1] or match[4], str(3 * int(match[2] or match[3]) - 2), "1")}
    text = re.sub(r"(?<=\d)[ -]?m(?=\d)", "-", text)
    if not re.fullmatch(r"[a-z\d ,./'-]+", text):
        return {}
    numbers, words = re.findall(r"\d+", text), re.findall("[a-z]+", text)
    if len(words) == 1 and len(numbers) in (1, 2):
        month, first, last = _month_named(words[0]), numbers[0], numbers[-1]
        if len(numbers) == 1:
            return {"": (first, month, "1")}
        return {"": (first, month, last) if len(first) == 4 else (last, month, first)}
    if words or not re.fullmatch(r"\d+(?:(?:[./-] ?| )\d+){1,2}\.?", text):
        return {}
    if len(numbers) == 2:
        month, year = sorted(numbers, key=len)
        return {"": (year, month, "1")} if len(year) == 4 and len(month) <= 2 else {}
    a, b, c = numbers
    if len(a) == 4:
        return {"": (a, b, c)}
    orders = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    return {order: parts for order, parts in orders.items() if len(parts[0]) in (2, 4)}


def readings(cell: str) -> Readings:
    """Return the moment that `cell` names under each order that can read it.

    A time zone is dropped, so that a daily price keeps its market's date.
    """
    text = unicodedata.normalize("NFKD", clean(cell).lower())
    text = re.sub("[年月]", "-", text.removesuffix("日")).removesuffix("-")
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    time = datetime.timedelta()
    if clock := _TIME.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        time = datetime.timedelta(hours=hour, minutes=int(clock[2]), seconds=int(clock[3] or 0))
        text = text[: clock.start()]
    found = {}
    for order, (year, month, day) in _candidates(_FILLER.sub("", text).strip(" ,")).items():
        y, m, d = _year(year), int(month), int(day)
        if y in _YEARS and 1 <= m <= 12 and 1 <= d <= calendar.monthrange(y, m)[1]:
            found[order] = datetime.datetime(y, m, d) + time
    return dict.fromkeys(ORDERS, found[""]) if "" in found else found


def counted_readings(cell: str) -> Readings:
    """Like `readings`, but also take a bare number for a year, Excel day or Unix time."""
    text = clean(cell)
    if re.fullmatch(r"\d{4}(\.0)?", text) and int(text[:4]) in _YEARS:
        moment = datetime.datetime(int(text[:4]), 1, 1)
    elif re.fullmatch(r"\d{5}([.,]\d+)?", text):
        moment = _EXCEL_EPOCH + datetime.timedelta(days=float(text.replace(",", ".")))
    elif re.fullmatch(r"\d{9,10}(\d{3})?", text):
        moment = _UNIX_EPOCH + datetime.timedelta(
            seconds=int(text[:-3] if len(text) > 10 else text)
        )
    else:
        return readings(cell)
    return dict.fromkeys(ORDERS, moment)


def _unevenness(moments: np.ndarray) -> float:
    gaps = np.diff(np.unique(moments)).astype(float)
    return gaps.max() / np.median(gaps) if gaps.size else 1.0


def resolve(
    cells: Mapping[int, str], found: Mapping[int, Readings], order: str | None
) -> np.ndarray:
    """Read every row's date under one order, which must be the only one that makes sense."""
    orders = [order] if order else list(ORDERS)
    for row, options in found.items():
        if not (orders := [each for each in orders if each in options]):
            raise ValueError(
                f"In row {row}, {cells[row]!r} does not follow the "
                f"{'given date order' if order else 'day-month order of the rows before it'}."
            )
    columns = {
        each: np.array([options[each] for options in found.values()], dtype="datetime64[s]")
        for each in orders
    }
    if all(np.array_equal(moments, columns[orders[0]]) for moments in columns.values()):
        return columns[orders[0]]

    # Dotted dates are never month first, and a history is evenly spaced and in order.
    if "dmy" in columns and all(re.match(r"\d+\. ?\d+\.", clean(cells[row])) for row in found):
        return columns["dmy"]
    unevenness = {each: _unevenness(moments) for each, moments in columns.items()}
    best = min(unevenness.values())
    orders = [each for each in orders if unevenness[each] < _MORE_REGULAR * best]
    if len(orders) > 1:
        orders = [each for each in orders if _is_sorted(columns[each])] or orders
    if orders[:2] != ["dmy", "mdy"] and "ymd" in orders and len(orders) > 1:
        # Two-digit years: a year that leaps with every row is really the day.
        orders = [min(orders, key=lambda each: np.ptp(columns[each]))]
    if len(orders) > 1:
        row = next(row for row, options in found.items() if len(set(options.values())) > 1)
        raise ValueError(
            f"Dates such as {cells[row]!r} could be day first or month first. "
            f"Give {' or '.join(f'--date-order {each}' for each in orders)}."
        )
    return columns[orders[0]]


def _is_sorted(moments: np.ndarray) -> bool:
    return bool(np.all(moments[1:] >= moments[:-1]) or np.all(moments[1:] <= moments[:-1]))
