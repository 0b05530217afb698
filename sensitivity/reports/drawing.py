"""The plots of one item's report."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from sensitivity._common.axes import drawable
from sensitivity._common.figures import Labels, figure
from sensitivity.decisions.decision import ABOUT_A_YEAR, price_spread
from sensitivity.decisions.rows import one_by_one
from sensitivity.plots import plot_path, plot_policy
from sensitivity.reports.advice import effects
from spotinv_jax import PolicyCurve, Status, simulate
from spotinv_jax.extend import Price
from spotinv_jax.fields import INPUTS

if TYPE_CHECKING:
    from sensitivity.reports.item import ItemReport
    from sensitivity.reports.plan import PlanReport

_PRICES = 25
_DEVIATIONS = 2.0
_BARS = 7
_PLAIN = FuncFormatter(lambda x, _: figure(x, digits=6))


def _drawn(labels: Labels) -> Labels:
    return Labels(drawable(labels.unit), drawable(labels.currency))


def likely_curve(report: "ItemReport") -> PolicyCurve:
    """Solve at the prices that are likely within a year."""
    params, years = report.everything.params, report.labels.years
    year = 1 / years if years else ABOUT_A_YEAR / params.alpha
    today = np.log(params.y_bar)
    centre = float(Price.of(params).log_mean(today, year))
    reach = _DEVIATIONS * price_spread(params, year)
    low, high = min(centre - reach, today - reach / 2), max(centre + reach, today + reach / 2)
    prices = np.sort([params.y_bar, *np.exp(np.linspace(low, high, _PRICES))])
    found = one_by_one(report.model, report.resolution)(params.replace(y_bar=prices), True)
    return PolicyCurve(prices, found.s, found.S, found.cost, found.status)


def draw_policy(report: "ItemReport", ax: Axes) -> PolicyCurve:
    """Draw the policy, with today's price and stock marked. Return its curve."""
    params, labels, curve = report.everything.params, _drawn(report.labels), likely_curve(report)
    plot_policy(curve, report.ceiling if report.ceiling < curve.prices[-1] else None, ax)
    low, high = ax.get_ylim()
    margin = (high - low) / 12
    if low - 6 * margin < params.stock < high + 12 * margin:
        ax.plot(params.y_bar, params.stock, "o", color="black", label="today")
        ax.set_ylim(min(low, params.stock - margin), max(high, params.stock + margin))
    ax.axvline(params.y_bar, color="0.3", linestyle=":", linewidth=1, label="today's price")
    ax.set_xlim(curve.prices[0], curve.prices[-1])
    ax.set_xlabel(f"price{f' ({labels.currency})' * bool(labels.currency)}", parse_math=False)
    ax.set_ylabel(f"stock{f' ({labels.unit})' * bool(labels.unit)}", parse_math=False)
    ax.xaxis.set_major_formatter(_PLAIN)
    ax.yaxis.set_major_formatter(_PLAIN)
    ax.locator_params(axis="x", nbins=6)
    ax.legend(loc="upper center", bbox_to_anchor=(0.45, -0.2), ncols=3, frameon=False, fontsize=9)
    return curve


def draw_effects(report: "ItemReport", ax: Axes) -> None:
    """Draw how far 10% more of each input moves S and s."""
    found = dict(list(effects(report.everything).items())[:_BARS][::-1])
    places = np.arange(len(found))
    for level, shift, colour in (("S", 0.2, "C0"), ("s", -0.2, "C1")):
        ax.barh(places + shift, [x[level] for x in found.values()], 0.4, color=colour, label=level)
    ax.set_yticks(places, [INPUTS[name].label for name in found])
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.set_xlabel(
        f"change for 10% more ({_drawn(report.labels).unit or 'units'})", parse_math=False
    )
    ax.set_title("What moves the policy")
    ax.xaxis.set_major_formatter(_PLAIN)
    ax.locator_params(axis="x", nbins=5)
    ax.legend(loc="lower right")


def draw_months(report: "PlanReport", ax: Axes) -> None:
    """Draw the expected price, and under it each month's purchases, stock and spend."""
    months, labels, cells = report.months, _drawn(report.labels), ax.get_subplotspec()
    assert cells
    top, middle, bottom = np.ravel(
        cells.subgridspec(3, 1, height_ratios=[2, 3, 2]).subplots(sharex=True, squeeze=False)
    )
    ax.remove()
    places = np.arange(len(months))
    top.plot(places, months["price"], "o-", color="C1", markersize=4)
    middle.bar(places, months["purchases"], color="C0", label="purchases")
    middle.plot(places, months["stock"], "o-", color="black", markersize=4, label="stock")
    middle.legend(ncols=2, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 0.95))
    bottom.bar(places, months["spend"], color="0.55")
    bottom.set_xticks(places[::2], [month.strftime("%b\n%Y") for month in months.index[::2]])
    money = f"\n({labels.currency})" * bool(labels.currency)
    for panel, label in (
        (top, f"price{money}"),
        (middle, labels.unit or "units"),
        (bottom, f"spend{money}"),
    ):
        panel.set_ylabel(label, parse_math=False)
        panel.yaxis.set_major_formatter(_PLAIN)


def draw_shares(report: "PlanReport", ax: Axes) -> None:
    """Draw the year's spend against the share of the demand that is on a contract."""
    assert report.contract
    shares, labels = report.contract.shares, _drawn(report.labels)
    ax.plot(100 * shares["share"], shares["high"], "o-", color="C1", label="95% point")
    ax.plot(100 * shares["share"], shares["mean"], "o-", color="C0", label="mean")
    ax.set_xticks(100 * shares["share"])
    ax.set_xlabel("share of demand on a fixed volume (%)")
    money = f" ({labels.currency})" if labels.currency else ""
    ax.set_ylabel(f"the year's spend{money}", parse_math=False)
    ax.yaxis.set_major_formatter(_PLAIN)
    ax.legend(frameon=False)


def draw_path(report: "ItemReport", curve: PolicyCurve, ax: Axes) -> None:
    """Draw one simulated path under `curve`, if it ever orders."""
    params, kept = report.everything.params, np.isin(curve.status, (Status.OK, Status.NO_ORDER))
    if not np.any(curve.status == Status.OK):
        ax.set_axis_off()
        return
    policy = tuple(column[kept] for column in (curve.prices, curve.s, curve.S))
    brief = 1e-9 / params.alpha  # only the path is wanted, not the cost
    plot_path(simulate(params, policy, paths=4, horizon=brief, sample_path=True), ax)
