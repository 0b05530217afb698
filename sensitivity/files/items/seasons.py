"""Reading an item's `season`: twelve monthly factors of its demand, from January on."""

import re

import numpy as np

Season = tuple[float, ...]

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?%?"
# A mean outside these bounds is more likely shares of the year, or quantities, than factors.
_LEAST_MEAN = 0.5
_MOST_MEAN = 2.0
_ABOUT_ONE = 0.02


def _words(text: str) -> list[str]:
    """Split at semicolons, bars or spaces, so that a comma may be a decimal mark, or at commas."""
    text = text.strip().strip("[]()").replace(" %", "%")
    spaced = re.split(r"\s*[;|]\s*|,?\s+", text)
    return (
        [word.replace(",", ".") for word in spaced]
        if len(spaced) == 12
        else re.split(r"[\s,;|]+", text)
    )


def holds_factors(text: str) -> bool:
    """Whether a cell is a list of numbers, and no word such as "winter"."""
    return sum(bool(re.fullmatch(_NUMBER, word)) for word in _words(text)) > 2


def parse_season(text: str) -> Season:
    """Return the factors, or raise `ValueError` and say what is wrong with them."""
    words = _words(text)
    if len(words) != 12 or not all(re.fullmatch(_NUMBER, word) for word in words):
        raise ValueError(
            f"season is {text!r}, but must be twelve numbers: a factor of the demand for each "
            "month, from January on."
        )
    factors = tuple(float(word.rstrip("%")) / 100 ** word.endswith("%") for word in words)
    if min(factors) < 0:
        raise ValueError(f"season has the factor {min(factors):g}, but none may be negative.")
    if not _LEAST_MEAN <= np.mean(factors) <= _MOST_MEAN:
        raise ValueError(
            f"The factors of season have a mean of {np.mean(factors):.3g}, but each multiplies the "
            "demand, so a usual month is 1. Divide them by their mean."
        )
    return factors


def season_notes(season: Season) -> list[str]:
    """Say so if the factors change a year's demand."""
    mean = np.mean(season)
    text = (
        f"The factors of season have a mean of {mean:.3g}, so a year uses that many times the "
        "demand."
    )
    return [text] if abs(mean - 1) > _ABOUT_ONE else []
