"""Moves so large that they are more likely a typing error, or a change of unit."""

import numpy as np
import pandas as pd

from sensitivity._common.constants import YEAR
from sensitivity.files.reading import Doubt

# A move is suspect if it is a factor this large, and this many times the usual move nearby.
# Real gas and power prices do treble in a day, but only when they are already wild.
_SUSPECT = ((1.8, 25.0), (7.0, 6.0))
_NEARBY = 21
_LONG_GAP = 4
_MOST_WARNINGS = 3


class Outlier(Doubt):
    """A warning about one suspect move."""

    __slots__ = ()


def _sigma(moves: np.ndarray, gaps: np.ndarray) -> float:
    return float(np.sqrt(np.sum((moves - moves.sum() / gaps.sum() * gaps) ** 2) / gaps.sum()))


def find_outliers(dates: np.ndarray, prices: np.ndarray) -> list[Outlier]:
    """Describe the largest suspect moves, each with its date and the volatility without it."""
    moves = np.diff(np.log(prices))
    gaps = np.diff(dates.astype("datetime64[s]")) / YEAR
    if moves.size < 4:
        return []
    # A move over a long gap in the record counts for less. A weekend is not one.
    size = np.abs(moves) / np.sqrt(np.maximum(gaps / np.median(gaps) / _LONG_GAP, 1))
    usual = pd.Series(size).rolling(_NEARBY, min_periods=1, center=True).quantile(0.6, "lower")
    suspect = np.any(
        [(size > np.log(factor)) & (size > times * usual) for factor, times in _SUSPECT], axis=0
    )
    places = np.flatnonzero(suspect).tolist()[::-1]
    found = []
    while places and suspect.sum() < moves.size - 1:
        i = places.pop()
        factor = np.exp(abs(moves[i]))
        change = f"{factor:.3g} times {'higher' if moves[i] > 0 else 'lower'}"
        if places and abs(moves[i] + moves[places[-1]]) < abs(moves[i]) / 3:  # it comes back
            j = places.pop()
            span = f"on {dates[j]}" if j == i + 1 else f"from {dates[i + 1]} to {dates[j]}"
            what = f"The price {span} ({prices[i + 1]:g}) is about {change} than those around it"
            found.append((factor, f"{what}. Is it a typing error?"))
        elif i in (0, moves.size - 1):
            end = i + (i > 0)
            what = f"The price on {dates[end]} ({prices[end]:g}) is far from the one beside it"
            found.append((factor, f"{what}, by a factor of {factor:.3g}. Is it a typing error?"))
        else:
            what = f"On {dates[i + 1]} the price jumps to {change}"
            found.append(
                (factor, f"{what} ({prices[i]:g} to {prices[i + 1]:g}). Did the unit change?")
            )
    if not found:
        return []
    found.sort(reverse=True)
    without = "it" if len(found) == 1 else f"all {len(found)} such moves"
    effect = (
        f"Without {without}, sigma would be {_sigma(moves[~suspect], gaps[~suspect]):.3g} "
        f"and not {_sigma(moves, gaps):.3g}."
    )
    return [Outlier(f"{text} {effect}") for _, text in found[:_MOST_WARNINGS]]
