"""Drift and volatility from a price history."""

import dataclasses
import datetime
import math

import numpy as np

from sensitivity.files.history.slips import YEAR, find_slips
from sensitivity.files.prices import PriceHistory
from sensitivity.formatting import counted, paragraph, table

_FEWEST_PRICES = 5
_FEW_RETURNS = 30
# A normal return is this many standard deviations from its mean twice in a billion.
_JUMP_SIZE = 6.0
_JUMP_SHARE = 0.1
# The 0.1% point of the Dickey-Fuller statistic, for a regression with a constant.
_UNIT_ROOT_LIMIT = -4.1


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The geometric Brownian motion that fits a history. Rates are per year.

    Attributes
    ----------
    y_bar
        The latest price.
    mu_error, sigma_error
        Standard errors, if the price really is such a motion.
    count, first, last
        How many prices were used, and the dates of the first and the last.
    warnings
        The ways in which the history plainly is not such a motion, as sentences.
    """

    mu: float
    sigma: float
    y_bar: float
    mu_error: float
    sigma_error: float
    count: int
    first: np.datetime64
    last: np.datetime64
    warnings: tuple[str, ...]

    def summary(self) -> str:
        """Return the figures as a table, without the warnings."""
        rows = [
            ["", "estimate", "standard error"],
            ["mu, per year", f"{self.mu:.4f}", f"{self.mu_error:.4f}"],
            ["sigma, per year", f"{self.sigma:.4f}", f"{self.sigma_error:.4f}"],
            ["y_bar, the latest price", f"{self.y_bar:.10g}", ""],
        ]
        return f"From {self.count} prices, {self.first} to {self.last}\n{table(rows)}"

    def __str__(self) -> str:
        return "\n".join([self.summary(), *map(paragraph, self.warnings)])


def estimate(history: PriceHistory, since: str | datetime.date | None = None) -> Estimate:
    """Estimate μ and σ per year, from the prices on or after `since`.

    With log returns r over gaps dt that add up to T: ν = Σr / T, σ² = Σ(r - ν dt)² / T
    and μ = ν + σ²/2. Weighting each square by its own gap instead would overstate σ on
    daily data, because prices move little over a weekend.
    """
    dates, prices = np.asarray(history.dates, "datetime64"), np.asarray(history.prices, float)
    usable = dates.shape == prices.shape and np.all(dates[1:] > dates[:-1])
    if not usable or not np.all((prices > 0) & (prices < np.inf)):
        raise ValueError("A history needs one positive price for each date, oldest first.")
    if since is not None:
        recent = dates >= _parse_since(since)
        dates, prices = dates[recent], prices[recent]
    if len(prices) < _FEWEST_PRICES:
        raise ValueError(
            f"The history is too short: it has {counted(len(prices), 'price')}"
            f"{f' since {since}' if since else ''}, and at least {_FEWEST_PRICES} are needed."
        )

    log_prices, gaps = np.log(prices), np.diff(dates.astype("datetime64[s]")) / YEAR
    span = gaps.sum()
    nu = (log_prices[-1] - log_prices[0]) / span
    surprises = np.diff(log_prices) - nu * gaps
    sigma = math.sqrt(np.sum(surprises**2) / span)
    sigma_error = sigma * math.sqrt(np.sum(gaps**2) / 2) / span
    jumps = find_slips(dates, prices) or [_jumps(surprises, gaps, sigma)]
    checks = _too_short(gaps), *jumps, _mean_reversion(log_prices, gaps)
    return Estimate(
        mu=float(nu + sigma**2 / 2),
        sigma=sigma,
        y_bar=float(prices[-1]),
        mu_error=sigma * math.sqrt(1 / span + sigma_error**2),
        sigma_error=float(sigma_error),
        count=len(prices),
        first=dates[0],
        last=dates[-1],
        warnings=tuple(filter(None, checks)),
    )


def _parse_since(since: str | datetime.date) -> np.datetime64:
    try:
        start = np.datetime64(str(since))
        if start < np.datetime64("10000"):  # 20200131 would be read as a year
            return start
    except ValueError:
        pass
    raise ValueError(f"since is {since!r}, but must be a date such as 2020, 2020-06 or 2020-06-30.")


def _too_short(gaps: np.ndarray) -> str | None:
    if gaps.size >= _FEW_RETURNS and gaps.sum() >= 1:
        return None
    return (
        f"The history is short ({gaps.size + 1} prices over {gaps.sum():.2g} years), so sigma "
        "is rough and mu means little."
    )


def _jumps(surprises: np.ndarray, gaps: np.ndarray, sigma: float) -> str | None:
    expected = sigma * np.sqrt(np.maximum(gaps, np.median(gaps)))
    jumps = surprises[np.abs(surprises) > _JUMP_SIZE * expected]
    if np.sum(jumps**2) <= _JUMP_SHARE * np.sum(surprises**2):
        return None
    return (
        f"The price jumps, which a geometric Brownian motion does not: "
        f"{counted(jumps.size, 'move')} of over {_JUMP_SIZE:g} standard deviations made "
        f"{np.sum(jumps**2) / np.sum(surprises**2):.0%} of the variance. Check those dates, "
        "or start later with --since."
    )


def _mean_reversion(log_prices: np.ndarray, gaps: np.ndarray) -> str | None:
    """Regress each move on the level before it: the Dickey-Fuller test."""
    level, moves = log_prices[:-1] - log_prices[:-1].mean(), np.diff(log_prices)
    if moves.size < _FEW_RETURNS or not np.ptp(level):
        return None
    pull = level @ moves / (level @ level)
    noise = np.std(moves - pull * level, ddof=2)
    if pull >= _UNIT_ROOT_LIMIT * noise / math.sqrt(level @ level):
        return None
    half_life = math.log(2) * gaps.mean() / -pull
    return (
        f"The price shows strong mean reversion (half-life about {half_life:.2g} years), which "
        "a geometric Brownian motion does not. sigma overstates its long-run risk, and mu is "
        "inflated by that."
    )
