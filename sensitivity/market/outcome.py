"""What `backtest` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sensitivity._common.figures import Labels, percent
from sensitivity._common.formatting import counted
from sensitivity._common.sections import Section
from sensitivity.files.prices import PriceHistory
from sensitivity.market.replay import Timeline, keep_books
from spotinv_jax import Params

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest:
    """What each policy (``"optimal"``, ``"eoq"``, and maybe ``"current"``) did on a history.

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
    """

    cost: dict[str, float]
    breakdown: dict[str, dict[str, float]]
    fill_rate: dict[str, float]
    by_year: pd.DataFrame
    orders: pd.DataFrame
    fits: pd.DataFrame
    history: PriceHistory

    @classmethod
    def of(
        cls,
        params: Params,
        times: np.ndarray,
        timeline: Timeline,
        orders: dict[str, np.ndarray],
        fits: pd.DataFrame,
    ) -> "Backtest":
        """Add up the books of each policy's `orders`."""
        books = {name: pd.DataFrame(keep_books(params, timeline, x)) for name, x in orders.items()}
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
        )

    @property
    def saving(self) -> float:
        """What the optimal policy saved, as a share of the formula's cost. A loss is negative."""
        return 1 - self.cost["optimal"] / self.cost["eoq"]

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
        from sensitivity.market.plots import plot_backtest

        return plot_backtest(self, ax=ax)

    def as_json(self) -> dict[str, Any]:
        """Return the result as data."""
        totals = {
            name: getattr(self, name) for name in ("cost", "saving", "breakdown", "fill_rate")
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
        """Return the totals, then the years."""
        first, last = self.history.dates[[0, -1]].astype("datetime64[D]")
        gain, years = self.cost["eoq"] - self.cost["optimal"], self.by_year
        lines = [
            f"The optimal policy {'saved' if gain >= 0 else 'lost'} "
            f"{labels.money(abs(gain), digits=3)} "
            f"({abs(self.saving):.2%}) against the order-quantity formula (eoq). It was ahead in "
            f"{(years['saving'] > 0).sum()} of {counted(len(years), 'year')}."
        ]
        if failed := len(self.warnings):
            lines.append(
                f"{failed} of its {counted(len(self.fits), 'fit')} could not be solved, and "
                "the formula stood in."
            )
        counts = self.orders["policy"].value_counts()
        totals = [
            [
                name,
                labels.money(cost),
                f"{cost / self.cost['eoq'] - 1:+.2%}",
                f"{counts.get(name, 0):,}",
                percent(self.fill_rate[name]),
            ]
            for name, cost in self.cost.items()
        ]
        yearly = [
            [
                str(year),
                *(labels.money(x, digits=4 if n != "saving" else 2) for n, x in row.items()),
                f"{row['saving'] / row['eoq']:+.1%}" if row["eoq"] > 0 else "",
            ]
            for year, row in years.iterrows()
        ]
        return [
            Section(
                f"Back-test, {first} to {last}",
                lines,
                ("policy", "cost", "against eoq", "orders", "service"),
                totals,
            ),
            Section(
                "By year, with stock valued at each day's price",
                header=("year", *years, ""),
                rows=yearly,
            ),
        ]

    def __str__(self) -> str:
        return "\n\n".join(
            map(str, [*self.sections(Labels()), Section("Warnings", self.warnings)])
        ).strip()
