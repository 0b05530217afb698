"""What a back-test is run on: the item, the prices, the days, and the options."""

import dataclasses
import datetime
import math
import numbers
from collections.abc import Iterable, Sequence

import numpy as np

from sensitivity._common.constants import REVERSION, YEAR, YEARS
from sensitivity._common.figures import counted, examples
from sensitivity.backtests import replay
from sensitivity.backtests.actual import Actual
from sensitivity.cases.case import Case, settle_one
from sensitivity.decisions.calendars import Setting
from sensitivity.decisions.fixed_policies import Levels
from sensitivity.decisions.rows import priced_item
from sensitivity.files.curves.reading import Curves, ForwardCurve
from sensitivity.files.prices import PriceHistory
from sensitivity.fits.prices import checked_history, estimate, parse_date
from spotinv_jax import Params
from spotinv_jax.extend import Numeric
from spotinv_jax.fields import per_time

FITTED = ("mu", "sigma", *REVERSION)
NEEDS_CURVES = (
    "An item with a review period, a season or terms of supply is planned on dates, and its "
    "back-test needs the curves of each day (--curves)."
)
_WARM_UP_YEARS = 5.0
_LONGEST_DELAY = 366
_DAY = np.timedelta64(1, "D")


@dataclasses.dataclass(frozen=True)
class Trial:
    """The arguments of `backtest`, but for the item, and any `notes` on how they were found."""

    history: PriceHistory
    curves: Curves | None
    actual: Actual
    start: str | datetime.date | None
    delay: int
    current_rule: Levels | None
    seed: int
    resolution: int
    progress: bool
    reverting: bool | None
    keep: str | Iterable[str]
    refit: float
    window: float | None
    month_ends: bool
    review_period: float
    futures_cost: float
    season: Sequence[float] | None
    breaks: tuple[Numeric, Numeric] | None
    open_orders: tuple[Numeric, Numeric] | None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        delay = self.delay
        if not isinstance(delay, numbers.Integral) or not 0 <= delay <= _LONGEST_DELAY:
            raise ValueError(
                f"delay is {delay!r}, but must be whole days, from 0 to {_LONGEST_DELAY}."
            )
        rule = self.current_rule
        if rule is not None and not -math.inf < rule[0] < rule[1] < math.inf:
            raise ValueError(f"current_rule is {rule}, but must be (s, S) with s below S.")

    def over_the_purchases(self) -> "Trial":
        """Return the trial cut to the span of any log of purchases."""
        days = np.asarray(self.history.dates, "datetime64[D]")
        usable = days if self.curves is None else np.intersect1d(days, self.curves.dates)
        history, start = self.actual.span(self.history, self.start, usable)
        return dataclasses.replace(self, history=history, start=start)


def as_at_the_start(case: Case, trial: Trial) -> tuple[Params, Trial]:
    """Complete a case from what was known on the first day, and add its options to the trial.

    The market's fit is not used, since that has seen the whole history. A service level becomes a
    shortage cost once, at the start.
    """
    notes = []
    if case.errors:
        notes.append(
            "The demand is fitted to the whole usage, so the plan knows its mean in advance."
        )
    elif case.demand and case.season is case.demand.seasons:
        case = case.replace(season=None)  # the demand is stated, and the usage only replays it
    if trial.curves:
        days, prices, *_ = days_of(trial.history, trial.curves, trial.start)
        if "sigma" not in case.fields:
            notes.append("No sigma is given, so each plan takes its curve as certain.")
        flat = ForwardCurve(days[0], np.ones(1), prices[:1], np.ones(1), [])
        case = _in_years(case, prices[0]).replace(setting=Setting(days[0], flat))
        case = case.offered({"mu": 0.0, "sigma": 0.0, "review_period": YEARS["week"]}, "default")
        case = case.given({"premium": 0.0}, "in the prices already")
    else:
        if case.is_planned:
            raise ValueError(NEEDS_CURVES)
        if trial.reverting and case.fields.get("mu"):
            raise ValueError(
                "--reverting fits the price's trend with mu = 0. Give --mu 0, or take mu out of "
                "the item."
            )
        stated = [name for name in FITTED if name in case.fields]
        if stated:
            notes.append(f"Kept as stated, and not fitted: {', '.join(stated)}.")
        trial = dataclasses.replace(trial, keep=stated)
        history = trial.history
        known = history.dates <= first_day(history.dates, trial.start)
        first = estimate(PriceHistory(history.dates[known], history.prices[known]))
        case = _in_years(case, first.y_bar).offered({"mu": 0.0, "sigma": first.sigma}, "history")
    item = settle_one(case.with_defaults())
    if item.dated:
        calendar = item.dated.calendar
        trial = dataclasses.replace(
            trial,
            review_period=calendar.period,
            season=case.season,
            breaks=calendar.breaks,
            open_orders=calendar.open_orders,
        )
    params = priced_item(item.params, item.model, trial.resolution)
    return params, dataclasses.replace(trial, notes=(*notes, *item.notes))


def _in_years(case: Case, price: float) -> Case:
    case = case.given({"y_bar": price}, "the first price").with_holding_priced()
    return case.replace(
        fields=per_time(case.fields, 1 / case.labels.years_or_one()),
        labels=dataclasses.replace(case.labels, time_unit="year"),
    )


def first_day(dates: np.ndarray, start: str | datetime.date | None) -> np.datetime64:
    """Return the first day: `start`, or after five years or a third of the history."""
    seconds = dates.astype("datetime64[s]")
    warm_up = min(_WARM_UP_YEARS * YEAR, (seconds[-1] - seconds[0]) / 3)
    wanted = seconds[0] + warm_up if start is None else parse_date("start", start)
    if not seconds[0] < wanted < seconds[-1] or np.searchsorted(seconds, wanted) > seconds.size - 2:
        raise ValueError(
            f"The test must start after the first price, and before the last two: between "
            f"{dates[0]} and {dates[-2:][0]}."
        )
    return seconds[np.searchsorted(seconds, wanted)]


def _positive(history: PriceHistory, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    dates = np.asarray(history.dates, "datetime64")
    prices = np.asarray(history.prices, float)
    if dates.shape == prices.shape and (wrong := prices <= 0).any():
        notes.append(
            f"The model has no price of zero or less, so nothing was traded on "
            f"{counted(wrong.sum(), 'day')}: {examples(list(dates[wrong]))}."
        )
        dates = dates[~wrong]
        prices = prices[~wrong]
    return checked_history(PriceHistory(dates, prices))


def days_of(
    history: PriceHistory, curves: Curves, start: str | datetime.date | None
) -> tuple[np.ndarray, np.ndarray, PriceHistory, list[str]]:
    """Return each day of the test, the price known by then, the usable history, and notes.

    The test starts and ends on days that have both a price and a curve.
    """
    if not isinstance(curves, Curves):
        raise TypeError(f"Expected the Curves of read_curves, but got a {type(curves).__name__}.")
    notes = list[str]()
    dates, prices = _positive(history, notes)
    dates = dates.astype("datetime64[D]")
    quoted = curves.dates
    both = np.intersect1d(dates, quoted)
    first = max(dates[0], quoted[0])
    wanted = first if start is None else parse_date("start", start).astype("datetime64[D]")
    if wanted < first or (both := both[both >= wanted]).size < 2:
        raise ValueError(
            f"The test needs two days from its start on that have both a price and a curve. The "
            f"prices run from {dates[0]} to {dates[-1]}, and the curves from {quoted[0]} to "
            f"{quoted[-1]}."
        )
    days = np.arange(both[0], both[-1] + _DAY)
    return days, replay.known_at(dates, prices, days), PriceHistory(dates, prices), notes
