"""Fitting a reverting price to a history, by exact likelihood over uneven gaps.

Over a gap dt, ln Y moves to θ + exp(-κ dt) (ln Y - θ), with normal noise of variance
σ² (1 - exp(-2κ dt)) / 2κ. Given κ, the best θ and σ are closed forms, so only κ is searched.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # its optimisers take half a second to load, so they do that on first use

from sensitivity._common.constants import YEAR

# Over T years, the likeliest κ is too high by about this much, divided by T.
_BIAS = 4.0
# The 5% point of the Dickey-Fuller statistic, for a regression with a constant.
_UNIT_ROOT_LIMIT = -2.86
# Spikes are blamed if κ and σ are these multiples of their values on month ends.
_SPIKY_RATE = 1.5
_SPIKY_SIGMA = 1.2
_FEWEST_MONTHS = 24
# In daily prices, a gap of up to this many days is a weekend or a holiday.
_LONGEST_CLOSURE = 5


class _Reversion(NamedTuple):
    kappa: float
    sigma: float
    kappa_error: float
    sigma_error: float


def is_month_end(dates: np.ndarray) -> np.ndarray:
    """Mark the last date of each month."""
    months = dates.astype("datetime64[M]")
    return np.append(months[1:] != months[:-1], True)[: len(dates)]


def unit_root_test(log_prices: np.ndarray) -> tuple[float, float]:
    """Regress each move on the level before it. Return the slope and Dickey and Fuller's t."""
    level = log_prices[:-1] - log_prices[:-1].mean()
    moves = np.diff(log_prices)
    if not np.ptp(level):
        return 0.0, 0.0
    pull = level @ moves / (level @ level)
    noise = np.std(moves - pull * level, ddof=2)
    return pull, pull * math.sqrt(level @ level) / max(noise, 1e-300)


def _profile(kappa: float, log_prices: np.ndarray, gaps: np.ndarray) -> tuple[float, float]:
    """Return the negative log likelihood at the best θ and σ for `kappa`, and that σ."""
    pull = -np.expm1(-kappa * gaps)
    variance = -np.expm1(-2 * kappa * gaps) / (2 * kappa)
    towards = np.diff(log_prices) + pull * log_prices[:-1]  # pull × θ, and noise
    theta = np.sum(pull * towards / variance) / np.sum(pull**2 / variance)
    squared = max(np.mean((towards - pull * theta) ** 2 / variance), 1e-300)
    return (gaps.size * math.log(squared) + np.sum(np.log(variance))) / 2, math.sqrt(squared)


def _gaps(dates: np.ndarray, log_prices: np.ndarray) -> np.ndarray:
    """Return the gaps in years, with days when the market was closed at their likeliest weight.

    A price moves less while its market is closed. At full weight, the weekdays' moves would
    overstate σ by up to a tenth, and κ by twice that.
    """
    calendar = np.diff(dates.astype("datetime64[s]")) / YEAR
    days = calendar * 365.25
    span = calendar.sum()
    if round(np.median(days), 1) != 1:
        return calendar

    def clock(weight: float) -> np.ndarray:
        closure = np.minimum(days, 1 + weight * (days - 1))
        gaps = np.where(days <= _LONGEST_CLOSURE, closure, days * (5 + 2 * weight) / 7)
        return gaps * span / gaps.sum()

    clocks = map(clock, np.linspace(1, 0, 11))
    return min(clocks, key=lambda gaps: _profile(1 / span, log_prices, gaps)[0])


def _likeliest(dates: np.ndarray, prices: np.ndarray) -> _Reversion | None:
    """Return the best fit, or None if it has a time constant longer than the history."""
    logs = np.log(prices)
    gaps = _gaps(dates, logs)
    grid = np.geomspace(0.5 / gaps.sum(), 3 / np.median(gaps), 40)
    best = int(np.argmin([_profile(kappa, logs, gaps)[0] for kappa in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)]
    kappa = scipy.optimize.minimize_scalar(lambda k: _profile(k, logs, gaps)[0], bounds=bounds).x
    if kappa * gaps.sum() < 1 or not np.ptp(logs):
        return None
    step = kappa / 10
    (down, low), (here, sigma), (up, high) = (
        _profile(kappa + h, logs, gaps) for h in (-step, 0, step)
    )
    kappa_error = step / math.sqrt(max(down - 2 * here + up, 1e-4))
    through_kappa = (high - low) / (2 * step) * kappa_error
    return _Reversion(
        kappa, sigma, kappa_error, math.hypot(sigma / math.sqrt(2 * gaps.size), through_kappa)
    )


def fit_reversion(dates: np.ndarray, prices: np.ndarray) -> tuple[dict[str, float], list[str]]:
    """Return the fields of an `Estimate` for a reverting price, and warnings."""
    gaps = np.diff(dates.astype("datetime64[s]")) / YEAR
    logs = np.log(prices)
    span = float(gaps.sum())
    fit = _likeliest(dates, prices)
    if fit is None:
        none = {"reversion_rate": 0.0, "raw_reversion_rate": 0.0, "half_life": math.inf}
        none |= {"long_run_price": float(prices[-1]), "long_run_price_error": math.inf}
        warning = "The history shows no reversion at all, so it is fitted as a random walk."
        return none | {"reversion_rate_error": _BIAS / span}, [warning]

    kappa = max(fit.kappa - _BIAS / span, fit.kappa / 2)  # so that it stays positive
    lift = fit.sigma**2 / (2 * kappa)
    level = math.exp(min(np.average((logs[1:] + logs[:-1]) / 2, weights=gaps) + lift, 300))
    # The mean's variance is σ²/κ²T, and doubt about κ raises the expected 1/κ².
    doubt = fit.kappa_error / fit.kappa
    of_mean = fit.sigma / kappa * math.sqrt((1 + 3 * doubt**2) / span)
    level_error = math.hypot(of_mean, lift * fit.kappa_error / kappa)
    found = {
        "mu": 0.0,
        "mu_error": 0.0,
        "sigma": fit.sigma,
        "sigma_error": fit.sigma_error,
        "reversion_rate": kappa,
        "reversion_rate_error": fit.kappa_error,
        "raw_reversion_rate": fit.kappa,
        "half_life": math.log(2) / kappa,
        "long_run_price": level,
        "long_run_price_error": level * level_error,
    }
    warnings = _like_a_walk(logs, span), _spikes(dates, prices, fit)
    return {name: float(value) for name, value in found.items()}, [w for w in warnings if w]


def _like_a_walk(log_prices: np.ndarray, span: float) -> str | None:
    if unit_root_test(log_prices)[1] < _UNIT_ROOT_LIMIT:
        return None
    return (
        f"This history cannot tell reversion from a random walk: over {span:.3g} years, a walk "
        "often seems to revert this much. Do not rely on the rate or on the long-run price."
    )


def _spikes(dates: np.ndarray, prices: np.ndarray, fit: _Reversion) -> str | None:
    ends = is_month_end(dates)
    monthly = _FEWEST_MONTHS <= ends.sum() <= ends.size / 3 and _likeliest(
        dates[ends], prices[ends]
    )
    if (
        not monthly
        or fit.kappa < _SPIKY_RATE * monthly.kappa
        or fit.sigma < _SPIKY_SIGMA * monthly.sigma
    ):
        return None
    return (
        f"Short spikes inflate the reversion rate and sigma: they are {fit.kappa:.3g} and "
        f"{fit.sigma:.2f} on all prices, but {monthly.kappa:.3g} and {monthly.sigma:.2f} on month "
        "ends. Unless you can buy on the days between spikes, use --month-ends."
    )
