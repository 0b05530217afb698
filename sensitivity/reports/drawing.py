"""The plots of one item's report, and pictures of several plots side by side."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from sensitivity._common.figures import Labels, figure, with_unit
from sensitivity.decisions.decision import ABOUT_A_YEAR, price_spread
from sensitivity.plots import drawable, plot_forward, plot_path, plot_policy, plot_tornado
from sensitivity.reports.advice import effects
from sensitivity.reports.item import ItemReport
from sensitivity.reports.plan import PlanReport
from spotinv_jax import PolicyCurve, Status, simulate
from spotinv_jax.extend import Price
from spotinv_jax.fields import INPUTS

_PRICES = 25
_DEVIATIONS = 2.0
_BARS = 7
_PLAIN = FuncFormatter(lambda x, _: figure(x, digits=6))


def _drawn(labels: Labels) -> Labels:
    return Labels(drawable(labels.unit), drawable(labels.currency))


def likely_curve(report: ItemReport) -> PolicyCurve:
    """Solve at the prices that are likely within a year."""
    params = report.priced.params
    years = report.labels.years
    year = 1 / years if years else ABOUT_A_YEAR / params.alpha
    today = np.log(params.y_bar)
    centre = float(Price.of(params).log_mean(today, year))
    reach = _DEVIATIONS * price_spread(params, year)
    low = min(centre - reach, today - reach / 2)
    high = max(centre + reach, today + reach / 2)
    prices = np.sort([params.y_bar, *np.exp(np.linspace(low, high, _PRICES))])
    found = report.item.solver()(params.replace(y_bar=prices), True)
    return PolicyCurve(prices, found.s, found.S, found.cost, found.status)


def draw_policy(report: ItemReport, curve: PolicyCurve, ax: Axes) -> None:
    """Draw the policy's `curve`, with today's price and stock marked."""
    params = report.priced.params
    labels = _drawn(report.labels)
    plot_policy(curve, report.ceiling if report.ceiling < curve.prices[-1] else None, ax)
    low, high = ax.get_ylim()
    margin = (high - low) / 12
    if low - 6 * margin < params.stock < high + 12 * margin:
        ax.plot(params.y_bar, params.stock, "o", color="black", label="today")
        ax.set_ylim(min(low, params.stock - margin), max(high, params.stock + margin))
    ax.axvline(params.y_bar, color="0.3", linestyle=":", linewidth=1, label="today's price")
    ax.set_xlim(curve.prices[0], curve.prices[-1])
    ax.set_xlabel(with_unit("price", labels.currency), parse_math=False)
    ax.set_ylabel(with_unit("stock", labels.unit), parse_math=False)
    ax.xaxis.set_major_formatter(_PLAIN)
    ax.yaxis.set_major_formatter(_PLAIN)
    ax.locator_params(axis="x", nbins=6)
    ax.legend(loc="upper center", bbox_to_anchor=(0.45, -0.2), ncols=3, frameon=False, fontsize=9)


def draw_effects(report: ItemReport, ax: Axes) -> None:
    """Draw how far 10% more of each input moves S and s."""
    found = dict(list(effects(report.everything).items())[:_BARS][::-1])
    places = np.arange(len(found))
    for level, shift, colour in (("S", 0.2, "C0"), ("s", -0.2, "C1")):
        ax.barh(places + shift, [x[level] for x in found.values()], 0.4, color=colour, label=level)
    labels = {name: INPUTS[name].label for name in INPUTS} | {"service_level": "share not met"}
    ax.set_yticks(places, [labels[name] for name in found])
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.set_xlabel(
        f"change for 10% more ({_drawn(report.labels).unit or 'units'})", parse_math=False
    )
    ax.set_title("What moves the policy")
    ax.xaxis.set_major_formatter(_PLAIN)
    ax.locator_params(axis="x", nbins=5)
    ax.legend(loc="lower right")


def draw_months(report: PlanReport, ax: Axes) -> None:
    """Draw the expected price, and under it each month's purchases, stock and spend."""
    months = report.months
    labels = _drawn(report.labels)
    cells = ax.get_subplotspec()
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
    money = f"\n({labels.currency})" if labels.currency else ""
    for panel, label in (
        (top, f"price{money}"),
        (middle, labels.unit or "units"),
        (bottom, f"spend{money}"),
    ):
        panel.set_ylabel(label, parse_math=False)
        panel.yaxis.set_major_formatter(_PLAIN)


def draw_shares(report: PlanReport, ax: Axes) -> None:
    """Draw the year's spend against the share of the demand that is on a contract."""
    assert report.contract
    shares = report.contract.shares
    labels = _drawn(report.labels)
    ax.plot(100 * shares["share"], shares["high"], "o-", color="C1", label="95% point")
    ax.plot(100 * shares["share"], shares["mean"], "o-", color="C0", label="mean")
    ax.set_xticks(100 * shares["share"])
    ax.set_xlabel("share of demand on a fixed volume (%)")
    ax.set_ylabel(with_unit("the year's spend", labels.currency), parse_math=False)
    ax.yaxis.set_major_formatter(_PLAIN)
    ax.legend(frameon=False)


def draw_path(report: ItemReport, curve: PolicyCurve, ax: Axes) -> None:
    """Draw one simulated path under `curve`, if it ever orders."""
    params = report.priced.params
    kept = np.isin(curve.status, (Status.OK, Status.NO_ORDER))
    if not np.any(curve.status == Status.OK):
        ax.set_axis_off()
        return
    policy = tuple(column[kept] for column in (curve.prices, curve.s, curve.S))
    brief = 1e-9 / params.alpha  # only the path is wanted, not the cost
    plot_path(simulate(params, policy, paths=4, horizon=brief, sample_path=True), ax)


def side_by_side(*draws: Callable[[Axes], object]) -> Figure:
    """Return a picture with a panel for each function to draw on."""
    picture = Figure(figsize=(1.6 + 4.6 * len(draws), 4.4), layout="constrained")
    for draw, ax in zip(draws, picture.subplots(1, len(draws), squeeze=False)[0], strict=True):
        draw(ax)
    return picture


def item_picture(report: ItemReport) -> Figure:
    """Return the plots of a report."""
    effects_panel = partial(draw_effects, report)
    if report.plan:
        shares = [partial(draw_shares, report.plan)] if report.plan.contract else []
        return side_by_side(partial(draw_months, report.plan), effects_panel, *shares)
    curve = likely_curve(report)
    panels = [
        partial(draw_policy, report, curve),
        effects_panel
        if report.everything.solution.ok
        else partial(plot_tornado, report.everything, "cost"),
        partial(draw_path, report, curve),
    ]
    if report.case.evidence.forward:
        panels.append(partial(plot_forward, report.case.evidence.forward))
    return side_by_side(*panels)
