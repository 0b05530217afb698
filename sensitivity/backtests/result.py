"""A back-test's books by policy and by year, and the savings that follow from them."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from sensitivity._common.figures import Labels, counted, percent
from sensitivity.backtests.replay import PLAIN, Arrangements, Timeline, keep_books
from sensitivity.files.prices import PriceHistory
from spotinv_jax import Params
from spotinv_jax._core.display import Displayed, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# How far a back-test's saving can be told from luck.


class Saving(NamedTuple):
    """A `share` of a cost, its standard `error`, and in how many `years` it was `ahead`."""

    share: float
    error: float
    ahead: int
    years: int

    @classmethod
    def of(cls, saved: pd.Series, cost: pd.Series) -> "Saving":
        """Take the years as independent. The error is that of a ratio of two sums."""
        share = saved.sum(skipna=False) / cost.sum()
        error = (saved - share * cost).std() * math.sqrt(len(saved)) / abs(cost.sum())
        return cls(float(share), float(error), int((saved > 0).sum()), len(saved))

    @property
    def verdict(self) -> str:
        """What a t test at 5% says."""
        if self.years < 2:
            return "is too short to judge"
        if abs(self.share) <= scipy.special.stdtrit(self.years - 1, 0.975) * self.error:
            return "cannot be told from luck"
        return "is more than luck" if self.share > 0 else "is a real loss"

    def __str__(self) -> str:
        share = f"{self.share:+.2%}"
        return f"{share} ± {100 * self.error:.2f}" if self.years > 1 else share


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest(Displayed):
    """What each policy did on a history.

    The policies are ``"optimal"``, ``"eoq"``, any ``"current"`` or ``"actual"``, and with curves
    ``"flat"``.

    Attributes
    ----------
    cost, breakdown, fill_rate
        By policy: the total, without discounting; its parts; and the share of demand met
        from the shelf. The part ``stock_value`` is the fall in the value of the stock.
    by_year
        A row a calendar year: each policy's cost, and the ``saving`` against ``"eoq"``.
    orders
        A row an order: ``policy``, ``date``, ``price`` and ``quantity``.
    fits
        A row a fit: its ``date``, its fields, and its ``problem`` if it could not be solved.
        In such a period the optimal policy follows the formula.
    history
        The prices over the test.
    hedges
        With curves of named contracts, a row a position: ``policy``, ``date``, ``delivery``, the
        quantity ``sold``, its ``price``, its ``gain`` by the next review, and the trade's ``fee``.
    notes
        What was missing or unusual in the prices, as sentences.
    contracted
        With a contract, how much each policy took on it. `orders` has only the spot orders.
    service_level
        The one that was asked for, if the item had one.
    """

    cost: dict[str, float]
    breakdown: dict[str, dict[str, float]]
    fill_rate: dict[str, float]
    by_year: pd.DataFrame
    orders: pd.DataFrame
    fits: pd.DataFrame
    history: PriceHistory
    hedges: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    contracted: dict[str, float] | None = None
    service_level: float | None = None

    @classmethod
    def of(
        cls,
        params: Params,
        times: np.ndarray,
        timeline: Timeline,
        orders: dict[str, np.ndarray],
        fits: pd.DataFrame,
        takes: dict[str, np.ndarray] | None = None,
        delivery: Arrangements = PLAIN,
    ) -> "Backtest":
        """Add up the books of each policy's `orders`, and its `takes` on any contract."""
        books = {
            name: pd.DataFrame(keep_books(params, timeline, x, (takes or {}).get(name), delivery))
            for name, x in orders.items()
        }
        met = {name: book.pop("met").sum() for name, book in books.items()}
        year = pd.Index(times.astype("datetime64[Y]").astype(int) + 1970, name="year")
        by_year = pd.DataFrame({n: b.sum(axis=1).groupby(year).sum() for n, b in books.items()})
        price = timeline.price[:-1]
        placed = [
            pd.DataFrame({"policy": name, "date": times, "price": price, "quantity": x})[x > 0]
            for name, x in orders.items()
        ]
        return cls(
            cost=by_year.sum().to_dict(),
            breakdown={name: book.sum().to_dict() for name, book in books.items()},
            fill_rate={
                name: float(x / (timeline.demand.sum() or np.nan)) for name, x in met.items()
            },
            by_year=by_year.assign(saving=by_year["eoq"] - by_year["optimal"]),
            orders=pd.concat(placed, ignore_index=True),
            fits=fits,
            history=PriceHistory(times, price),
            contracted={name: float(x.sum()) for name, x in takes.items()} if takes else None,
        )

    @property
    def saving(self) -> float:
        """What the optimal policy saved, as a share of the formula's cost. A loss is negative."""
        return 1 - self.cost["optimal"] / self.cost["eoq"]

    @property
    def saving_error(self) -> float:
        """The standard error of `saving`, from the yearly figures. NaN for a single year."""
        return self.against("eoq").error

    def saved_by_year(self, rival: str, hedged: bool = False) -> pd.Series:
        """Return what the optimal policy saved each year against `rival`, maybe both `hedged`."""
        saved = self.by_year[rival] - self.by_year["optimal"]
        if not hedged:
            return saved
        if self.hedges is None:
            return saved * np.nan
        side = (self.hedges["policy"] == "optimal") * 1 - (self.hedges["policy"] == rival)
        gains = side * (self.hedges["gain"] - self.hedges["fee"])
        return saved + gains.groupby(pd.DatetimeIndex(self.hedges["date"]).year).sum().reindex(
            saved.index, fill_value=0
        )

    def against(self, rival: str, hedged: bool = False) -> Saving:
        """Return that saving in all, as a share of the rival's cost, with its standard error."""
        return Saving.of(self.saved_by_year(rival, hedged), self.by_year[rival])

    @property
    def curves(self) -> dict[str, float] | None:
        """Against any flat plan: ``saving``, ``hedged_saving``, and the ``_error`` of each."""
        if "flat" not in self.cost:
            return None
        return self._figures("flat")

    def _figures(self, rival: str) -> dict[str, float]:
        plain = self.against(rival)
        hedged = self.against(rival, hedged=True)
        return {
            "saving": plain.share,
            "saving_error": plain.error,
            "hedged_saving": hedged.share,
            "hedged_saving_error": hedged.error,
        }

    @property
    def rivals(self) -> list[str]:
        """The policies that the optimal one is compared with."""
        return [name for name in self.cost if name != "optimal"]

    @property
    def main_rival(self) -> str:
        """What the user did, or else their rule, or else the first of the `rivals`."""
        return next(name for name in ("actual", "current", *self.rivals) if name in self.cost)

    @property
    def warnings(self) -> list[str]:
        """A sentence for each period whose fit could not be solved."""
        failed = self.fits[self.fits["problem"] != ""]
        return [
            f"The fit of {fit.date:%Y-%m-%d} could not be solved, so the formula stood in until "
            f"the next: {fit.problem}"
            for fit in failed.itertuples()
        ]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the prices, with the optimal policy's orders marked."""
        from sensitivity.plots import plot_backtest

        return plot_backtest(self, ax=ax)

    def as_json(self) -> dict[str, Any]:
        """Return the result as data."""
        totals = {
            name: getattr(self, name)
            for name in ("cost", "saving", "saving_error", "breakdown", "fill_rate", "notes")
        } | {"against": {rival: self._figures(rival) for rival in self.rivals}}
        totals |= {"main_rival": self.main_rival, "service_level": self.service_level}
        totals |= {"contracted": self.contracted} if self.contracted else {}
        if self.curves:
            years = {
                "saving": self.saved_by_year("flat"),
                "hedged_saving": self.saved_by_year("flat", True),
            }
            totals["curves"] = self.curves | {
                "by_year": pd.DataFrame(years).reset_index().to_dict("records")
            }
        tables = {"by_year": self.by_year.reset_index()} | {
            name: frame.assign(date=frame["date"].map(pd.Timestamp.isoformat))
            for name, frame in (("fits", self.fits), ("orders", self.orders))
        }
        return (
            totals
            | {"warnings": self.warnings}
            | {n: t.to_dict("records") for n, t in tables.items()}
        )

    def sections(self, labels: Labels) -> list[Section]:
        """Return the totals, the savings, then the years."""
        return sections(self, labels)

    def _sections(self) -> list[Section]:
        return [*self.sections(Labels()), Section("Warnings", [*self.warnings, *self.notes])]


# A back-test in words.

_RIVALS = {
    "eoq": "the order-quantity formula (eoq)",
    "flat": "the same plan on a flat curve (flat)",
    "current": "your rule (current)",
    "actual": "your own purchases (actual)",
}
_ON_CURVES = (
    "The plans order on review dates, and the rules on any day. To hedge, each policy sells "
    "futures against its stock. The store is taken as paid for, all trades are at published "
    "prices, and margin calls are not counted."
)


def _ways(result: Backtest) -> dict[str, bool]:
    return {"as it stands": False} | ({} if result.hedges is None else {"hedged": True})


def _totals(result: Backtest, labels: Labels) -> Section:
    first, last = result.history.dates[[0, -1]].astype("datetime64[D]")
    rival = result.main_rival
    lines = []
    for hedged in _ways(result).values():
        saving = result.against(rival, hedged)
        gain = result.saved_by_year(rival, hedged).sum()
        whom = "" if hedged else f" against {_RIVALS[rival]}"
        subject = "With the stock hedged, it" if hedged else "The optimal policy"
        lines.append(
            f"{subject} {'saved' if gain >= 0 else 'lost'} {labels.money(abs(gain), digits=3)} "
            f"({abs(saving.share):.2%}){whom}. It was ahead in "
            f"{saving.ahead} of {counted(saving.years, 'year')}. That {saving.verdict}."
        )
    served = result.fill_rate["optimal"]
    saved = result.saved_by_year(rival).sum()
    of_shortage = result.breakdown[rival]["shortage"] - result.breakdown["optimal"]["shortage"]
    if rival == "actual" and of_shortage > saved / 2 > 0:
        lines.append(
            f"Shortages make {labels.money(of_shortage, digits=3)} of the difference: here, "
            f"your purchases met {percent(result.fill_rate[rival])} of demand. If you were not "
            "really that short, the usage or the opening stock is wrong, and so is the saving."
        )
    if result.service_level and round(served, 3) < round(result.service_level, 3):
        lines.append(
            f"It met {percent(served)} of demand from the shelf, which is below the "
            f"{percent(result.service_level)} that was asked for."
        )
    failed = len(result.warnings)
    if failed:
        fits = counted(len(result.fits), "fit")
        lines.append(f"{failed} of its {fits} could not be solved, and the formula stood in.")
    counts = result.orders["policy"].value_counts()
    rows = [
        [
            name,
            labels.money(cost),
            f"{cost / result.cost[rival] - 1:+.2%}",
            f"{counts.get(name, 0):,}",
            percent(result.fill_rate[name]),
        ]
        for name, cost in result.cost.items()
    ]
    header = "policy", "cost", f"against {rival}", "orders", "service"
    return Section(f"Back-test, {first} to {last}", lines, header, rows)


def _savings(result: Backtest) -> Section:
    rows = []
    for rival in result.rivals:
        for way, hedged in _ways(result).items():
            saving = result.against(rival, hedged)
            rows.append(
                [rival, way, saving.verdict, str(saving), f"{saving.ahead} of {saving.years}"]
            )
    notes = [
        "A saving is a share of all the rival's costs, purchases included, ± its standard error."
    ]
    header = "against", "", "verdict", "saving", "years ahead"
    if result.curves:
        notes.append(_ON_CURVES)
    return Section("Savings", (), header, rows, notes, left=3)


def _years(result: Backtest, labels: Labels) -> Section:
    rival = result.main_rival
    ways = _ways(result)
    rows = []
    for year, costs in result.by_year[list(result.cost)].iterrows():
        rows.append([str(year), *map(labels.money, costs)])
        for hedged in ways.values():
            saved = result.saved_by_year(rival, hedged)[year]
            if not result.curves:
                rows[-1].append(labels.money(saved, digits=2))
            rows[-1].append(f"{saved / costs[rival]:+.1%}" if costs[rival] > 0 else "")
    savings = ["saving", "hedged"][: len(ways)] if result.curves else ["saving", ""]
    title = "By year, with stock valued at each day's price"
    return Section(title, header=("year", *result.cost, *savings), rows=rows)


def sections(result: Backtest, labels: Labels) -> list[Section]:
    """Return the totals, the savings, then the years."""
    return [_totals(result, labels), _savings(result), _years(result, labels)]
