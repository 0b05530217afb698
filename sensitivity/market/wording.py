"""A back-test in words."""

from typing import TYPE_CHECKING

from sensitivity._common.figures import Labels, percent
from sensitivity._common.formatting import counted
from spotinv_jax._core.display import Section

if TYPE_CHECKING:
    from sensitivity.market.outcome import Backtest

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


def _ways(result: "Backtest") -> dict[str, bool]:
    return {"as it stands": False} | ({} if result.hedges is None else {"hedged": True})


def _totals(result: "Backtest", labels: Labels) -> Section:
    first, last = result.history.dates[[0, -1]].astype("datetime64[D]")
    rival, lines = result.main_rival, []
    for hedged in _ways(result).values():
        saving, gain = result.against(rival, hedged), result.saved_by_year(rival, hedged).sum()
        subject = "With the stock hedged, it" if hedged else "The optimal policy"
        lines.append(
            f"{subject} {'saved' if gain >= 0 else 'lost'} {labels.money(abs(gain), digits=3)} "
            f"({abs(saving.share):.2%}){f' against {_RIVALS[rival]}' * (not hedged)}. It was ahead "
            "in "
            f"{saving.ahead} of {counted(saving.years, 'year')}. That {saving.verdict}."
        )
    served, saved = result.fill_rate["optimal"], result.saved_by_year(rival).sum()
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
    if failed := len(result.warnings):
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


def _savings(result: "Backtest") -> Section:
    rows = [
        [
            rival,
            way,
            (x := result.against(rival, hedged)).verdict,
            str(x),
            f"{x.ahead} of {x.years}",
        ]
        for rival in result.rivals
        for way, hedged in _ways(result).items()
    ]
    notes = [
        "A saving is a share of all the rival's costs, purchases included, ± its standard error."
    ]
    header = "against", "", "verdict", "saving", "years ahead"
    return Section("Savings", (), header, rows, notes + [_ON_CURVES] * bool(result.curves), left=3)


def _years(result: "Backtest", labels: Labels) -> Section:
    rival, ways = result.main_rival, _ways(result)
    rows = []
    for year, costs in result.by_year[list(result.cost)].iterrows():
        rows.append([str(year), *map(labels.money, costs)])
        for hedged in ways.values():
            saved = result.saved_by_year(rival, hedged)[year]
            rows[-1] += [labels.money(saved, digits=2)] * (not result.curves)
            rows[-1].append(f"{saved / costs[rival]:+.1%}" if costs[rival] > 0 else "")
    savings = ["saving", "hedged"][: len(ways)] if result.curves else ["saving", ""]
    title = "By year, with stock valued at each day's price"
    return Section(title, header=("year", *result.cost, *savings), rows=rows)


def sections(result: "Backtest", labels: Labels) -> list[Section]:
    """Return the totals, the savings, then the years."""
    return [_totals(result, labels), _savings(result), _years(result, labels)]
