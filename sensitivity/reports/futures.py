"""The futures that a plan calls for, in words and in a table."""

from typing import TYPE_CHECKING

import numpy as np

from sensitivity._common.figures import figure
from spotinv_jax._core.display import Section

if TYPE_CHECKING:
    from sensitivity.reports.plan import PlanReport

_NOT_COVERED = (
    "A hedge does not cover demand that turns out otherwise, a change in your premium or a "
    "spike in the spot price alone, or the cash that margin calls need."
)


def _trade(size: float, least: float) -> str:
    return (
        "-"
        if abs(size) < least
        else f"{'buy' if size > 0 else 'sell'} {figure(abs(size), digits=3)}"
    )


def _lines(report: "PlanReport", span: str) -> list[str]:
    assert report.futures and report.dated.quoted
    lines = []
    if report.futures.short:
        ends = report.in_years.duration(report.dated.quoted.maturities[-1])
        lines.append(
            f"The curve ends after {ends}, which is too soon to fix the year's spend. Its last "
            "contract stands in for all later months only until it expires: roll it then."
        )
    verb = "covers" if report.futures.short else "fixes the price of"
    lines.append(
        "Choose one of two hedges. The first locks in the saving on what today's order adds to the "
        f"stock, or leaves out. The second {verb} {span} purchases."
    )
    if not report.plan.params.sigma:
        return [*lines, "To see how much that narrows the spend, give sigma or a price history."]
    return [
        *lines,
        f"With the second, the year's spend is {report.range_of('hedged_spend')}, and without it "
        f"{report.range_of('spend')}. Net of the change in the stock's worth, it is "
        f"{report.range_of('hedged_use')} with, and {report.range_of('use')} without.",
    ]


def futures_section(report: "PlanReport") -> Section:
    """Return both hedges, in whole contracts if their size is known."""
    futures, quoted, labels = report.futures, report.dated.quoted, report.labels
    assert futures and quoted
    if not futures.live.any():
        line = (
            "Every contract on the curve expires before the next review, so none can fix the spend."
        )
        return Section("Futures to trade", [line])
    span = "the year's" if report.outlook.dates == report.plan.calendar.steps else "the plan's"
    header = ["contract", "price", "to lock in today's saving", f"to fix {span} spend"]
    least, notes = report.plan.demand.sum() / 1000, [_NOT_COVERED]
    columns = [futures.rolled(x) for x in (report.lock_in, report.deltas)]
    if futures.size:
        gap = (left_open := columns[1] - futures.position(report.deltas)).sum()
        columns, least = (
            [futures.position(report.lock_in) / futures.size, futures.trades(report.deltas)],
            1e-6,
        )
        header += ["held now", f"left open ({labels.unit or 'units'})"]
        notes.append(
            f"The second hedge is net of the contracts that you hold. Rounding leaves it "
            f"{labels.quantity(abs(gap))} too {'small' if gap > 0 else 'large'}."
        )
    else:
        notes.append(
            "Give --contract-size for whole contracts, and --held for those that you have."
        )
    rows = []
    for i in np.flatnonzero((np.abs([*columns, futures.held]) >= least).any(axis=0)):
        price = figure(quoted.prices[i] - report.dated.premium, digits=6)
        rows.append([futures.names[i], price, *(_trade(x[i], least) for x in columns)])
        if futures.size:
            rows[-1] += [figure(futures.held[i]), figure(left_open[i], digits=3)]
    if expiring := [x for x, live in zip(futures.names, futures.live, strict=True) if not live]:
        notes.append(
            f"No position is kept in {' or '.join(expiring)}, which may expire before the next "
            "review."
        )
    if any(day.day != 1 for day in futures.days):
        notes.append(
            "A contract is named by the month of its date. The exchange may name it by the next."
        )
    if min(report.deltas) < -report.plan.demand.sum() / 1000:
        notes.append("A late sale in the second hedge is against the stock left at the horizon.")
    unit = (
        f"contracts of {labels.quantity(futures.size, digits=9)}"
        if futures.size
        else labels.unit or "units"
    )
    return Section(
        f"Futures to trade ({unit})", _lines(report, span), header if rows else (), rows, notes
    )
