"""The price process that fits a history."""

import dataclasses
import datetime
import math
from collections.abc import Sequence

import numpy as np

from sensitivity._common.constants import REVERSION, YEAR
from sensitivity._common.figures import counted
from sensitivity.files.history.outliers import find_outliers
from sensitivity.files.prices import PriceHistory
from sensitivity.fits.reversion import fit_reversion, is_month_end, unit_root_test
from spotinv_jax._core.display import Displayed, Section

_FEWEST_PRICES = 5
_FEW_RETURNS = 30
# A normal return is this many standard deviations from its mean twice in a billion.
_JUMP_SIZE = 6.0
_JUMP_SHARE = 0.1
# The 0.1% point of the Dickey-Fuller statistic, for a regression with a constant.
_UNIT_ROOT_LIMIT = -4.1


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate(Displayed):
    """The price process that fits a history. Rates are per year.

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
    reversion_rate, long_run_price, half_life
        Only in a fit of a reverting price, where `mu` is 0. The rate is corrected for its
        bias. If the history shows no reversion at all it is 0, and `mu` is the drift.
    reversion_rate_error, long_run_price_error, raw_reversion_rate
        Their standard errors, and the rate before that correction.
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
    reversion_rate: float | None = None
    reversion_rate_error: float | None = None
    long_run_price: float | None = None
    long_run_price_error: float | None = None
    half_life: float | None = None
    raw_reversion_rate: float | None = None

    def fields(self) -> dict[str, float]:
        """Return the fields of `Params` that the estimate gives."""
        names = "mu", "sigma", "y_bar", *(REVERSION if self.reversion_rate else ())
        return {name: getattr(self, name) for name in names}

    def rows(self) -> list[list[str]]:
        """Return the figures as the cells of a table."""
        rows = [["", "estimate", "standard error"]]
        if not self.reversion_rate:
            rows.append(["mu, per year", f"{self.mu:.4f}", f"{self.mu_error:.4f}"])
        rows.append(["sigma, per year", f"{self.sigma:.4f}", f"{self.sigma_error:.4f}"])
        if self.reversion_rate:
            rows += [
                [
                    "reversion_rate, per year",
                    f"{self.reversion_rate:.4f}",
                    f"{self.reversion_rate_error:.4f}",
                ],
                ["  before its correction for bias", f"{self.raw_reversion_rate:.4f}", ""],
                ["  half-life, in years", f"{self.half_life:.3g}", ""],
                [
                    "long_run_price",
                    f"{self.long_run_price:.5g}",
                    f"{self.long_run_price_error:.3g}",
                ],
            ]
        return [*rows, ["y_bar, the latest price", f"{self.y_bar:.10g}", ""]]

    def summary(self) -> str:
        """Return the figures as a table, without the warnings."""
        return str(dataclasses.replace(self._sections()[0], notes=()))

    def _sections(self) -> list[Section]:
        title = f"From {self.count} prices, {self.first} to {self.last}"
        header, *rows = self.rows()
        return [Section(title, (), header, rows, self.warnings)]


def estimate(
    history: PriceHistory,
    since: str | datetime.date | None = None,
    *,
    reverting: bool = False,
    month_ends: bool = False,
) -> Estimate:
    """Estimate μ and σ per year, from the prices on or after `since`.

    With log returns r over gaps dt that add up to T: ν = Σr / T, σ² = Σ(r - ν dt)² / T
    and μ = ν + σ²/2. Weighting each square by its own gap instead would overstate σ on
    daily data, because prices move little over a weekend.

    Parameters
    ----------
    history
        From `read_prices`.
    since
        The first date to use, such as ``"2020-06"``.
    reverting
        Fit a reverting price instead, by exact likelihood.
    month_ends
        Use only the last price of each month, so that short spikes count for less.

    Returns
    -------
    Estimate

    Raises
    ------
    ValueError
        If fewer than five prices are left, or they are not positive and in order of date.
    """
    dates, prices = checked_history(history)
    if since is not None:
        recent = dates >= parse_date("since", since)
        dates = dates[recent]
        prices = prices[recent]
    if month_ends:
        dates, prices = (x[is_month_end(dates)] for x in (dates, prices))
    if len(prices) < _FEWEST_PRICES:
        raise ValueError(
            f"The history is too short: it has {counted(len(prices), 'price')}"
            f"{f' since {since}' if since else ''}, and at least {_FEWEST_PRICES} are needed."
        )

    log_prices = np.log(prices)
    gaps = np.diff(dates.astype("datetime64[s]")) / YEAR
    span = gaps.sum()
    nu = (log_prices[-1] - log_prices[0]) / span
    surprises = np.diff(log_prices) - nu * gaps
    sigma = math.sqrt(np.sum(surprises**2) / span)
    sigma_error = sigma * math.sqrt(np.sum(gaps**2) / 2) / span
    jumps: Sequence[str | None] = find_outliers(dates, prices) or [_jumps(surprises, gaps, sigma)]
    checks = _too_short(gaps), *jumps, None if reverting else _mean_reversion(log_prices, gaps)
    walk = Estimate(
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
    if not reverting:
        return walk
    found, warnings = fit_reversion(dates, prices)
    return dataclasses.replace(walk, **found, warnings=(*walk.warnings, *warnings))  # type: ignore[arg-type]


def checked_history(history: PriceHistory) -> tuple[np.ndarray, np.ndarray]:
    """Return the dates and the prices as arrays, or raise if they are no history."""
    dates = np.asarray(history.dates, "datetime64")
    prices = np.asarray(history.prices, float)
    usable = dates.shape == prices.shape and np.all(dates[1:] > dates[:-1])
    if not usable or not np.all((prices > 0) & (prices < np.inf)):
        raise ValueError("A history needs one positive price for each date, oldest first.")
    return dates, prices


def parse_date(name: str, date: object) -> np.datetime64:
    """Read the option `name` as a date."""
    try:
        start = np.datetime64(str(date))
        if start < np.datetime64("10000"):  # 20200131 would be read as a year
            return start
    except ValueError:
        pass
    raise ValueError(f"{name} is {date!r}, but must be a date such as 2020, 2020-06 or 2020-06-30.")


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
        f"The price jumps, which the model does not: "
        f"{counted(jumps.size, 'move')} of over {_JUMP_SIZE:g} standard deviations made "
        f"{np.sum(jumps**2) / np.sum(surprises**2):.0%} of the variance. Check those dates, "
        "or start later with --since."
    )


def _mean_reversion(log_prices: np.ndarray, gaps: np.ndarray) -> str | None:
    pull, statistic = unit_root_test(log_prices)
    if gaps.size < _FEW_RETURNS or statistic >= _UNIT_ROOT_LIMIT:
        return None
    half_life = math.log(2) * gaps.mean() / -pull
    return (
        f"The price shows strong mean reversion (half-life about {half_life:.2g} years), which "
        "a geometric Brownian motion does not. sigma overstates its long-run risk, and mu is "
        "inflated by that. --reverting fits such a price."
    )
