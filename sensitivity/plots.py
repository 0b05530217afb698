"""Plots. Each function draws on the axes that it is given, or on new ones, and returns them."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from sensitivity._common.axes import COLOURS, GUIDE, axes
from sensitivity.calibration.plots import plot_fit
from sensitivity.market.plots import plot_backtest, plot_forward, plot_prices, plot_savings
from sensitivity.studies.plots import plot_study
from spotinv_jax import Plan, PolicyCurve, Simulation
from spotinv_jax.fields import check_output

if TYPE_CHECKING:
    from sensitivity import Gradients, Sweep

__all__ = [
    "plot_backtest",
    "plot_fit",
    "plot_forward",
    "plot_path",
    "plot_plan",
    "plot_policy",
    "plot_prices",
    "plot_savings",
    "plot_study",
    "plot_sweep",
    "plot_tornado",
]

_LABELS = {"s": "s, reorder point", "S": "S, order-up-to level"}
# An outlier is this many interquartile ranges beyond the nearer quartile.
_OUTLIER = 3


def plot_sweep(
    result: "Sweep", of: str | None = None, wrt: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw lines for a sweep over one axis, or a heat map for one over two.

    Parameters
    ----------
    result
        From `sweep`.
    of
        The output. By default s and S for lines, and the order quantity for a heat map.
    wrt
        Draw the derivative with respect to this field instead of the value.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If there are more than two axes, or the sweep lacks `of` or `wrt`.
    """
    if len(result.axes) not in (1, 2):
        raise ValueError(f"Only a sweep over one or two axes can be drawn, not {len(result.axes)}.")
    if wrt is not None and wrt not in result.wrt:
        raise ValueError(f"The sweep has no gradients for {wrt!r}, only for {result.wrt}.")
    default = ("S", "s") if len(result.axes) == 1 else ("order_quantity",)
    outputs = (check_output(of),) if of else default
    ax, names = axes(ax), list(result.axes)
    orders = [np.argsort(axis) for axis in result.axes.values()]
    ticks = [axis[order] for axis, order in zip(result.axes.values(), orders, strict=True)]
    for output in outputs:
        values = (result.jacobian[output][wrt] if wrt else getattr(result, output))[np.ix_(*orders)]
        label = f"d {output} / d {wrt}" if wrt else _LABELS.get(output, output)
        if len(names) == 1:
            marker = "o" if values.size < 15 else ""
            ax.plot(ticks[0], values, color=COLOURS[output], label=label, marker=marker)
            ax.legend()
        else:
            _heat_map(ax, ticks, values, label)
            ax.set(ylabel=names[1], facecolor="0.85")
    missing = np.isnan(values).sum()
    gaps = f" ({missing:,} points have no value)" if missing else ""
    ax.set(xlabel=names[0], title=f"{result.model} model{gaps}")
    return ax


def _heat_map(ax: Axes, ticks: list[np.ndarray], values: np.ndarray, label: str) -> None:
    """Let outliers, as next to the price ceiling, run off the ends of the colour scale."""
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    least, first, third, most = np.percentile(known, [0, 25, 75, 100])
    fence = _OUTLIER * (third - first) or np.inf
    low, high = max(least, first - fence), min(most, third + fence)
    mesh = ax.pcolormesh(*ticks, values.T, shading="nearest", vmin=low, vmax=high)
    ends = [["neither", "max"], ["min", "both"]][int(low > least)][int(high < most)]
    ax.figure.colorbar(mesh, ax=ax, label=label, extend=ends)


def plot_tornado(result: "Gradients", of: str = "cost", ax: Axes | None = None) -> Axes:
    """Draw the elasticities of one output as bars, the largest on top.

    Parameters
    ----------
    result
        From `gradients`.
    of
        The output.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If `of` is no output.
    """
    elasticities = result.elasticity[check_output(of)]
    names = sorted(elasticities, key=lambda name: np.nan_to_num(abs(elasticities[name])))
    values = np.array([elasticities[name] for name in names])
    ax = axes(ax)
    bars = ax.barh(names, np.nan_to_num(values), color=["C3" if x > 0 else "C0" for x in values])
    ax.bar_label(bars, ["n/a" if np.isnan(x) else f"{x:.2g}" for x in values], padding=3)
    ax.axvline(0, **GUIDE)
    ax.use_sticky_edges = False
    ax.margins(x=0.22)
    ax.set(xlabel=f"% change in {of} for 1% more", title=f"Elasticities of {of}")
    return ax


def plot_policy(curve: PolicyCurve, ceiling: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw s and S against the price, with the region in which to order and the ceiling.

    Parameters
    ----------
    curve
        From `policy_curve`.
    ceiling
        A price to mark as the ceiling.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = axes(ax)
    order = np.argsort(curve.prices)
    prices, s, S = (np.asarray(x)[order] for x in (curve.prices, curve.s, curve.S))
    for name, levels in (("S", S), ("s", s)):
        ax.plot(prices, levels, color=COLOURS[name], label=_LABELS[name])
    if np.isfinite(s).any():
        # s runs off to minus infinity at the ceiling, which would flatten all the rest.
        top, typical = np.nanmax(S), np.nanmedian(S - s)
        bottom = max(np.nanmin(s), np.nanmedian(s) - typical) - 0.2 * typical
        ax.fill_between(
            prices, s, bottom, color=COLOURS["s"], alpha=0.15, linewidth=0, label="order now"
        )
        ax.set_ylim(bottom, top + 0.1 * typical)
    if ceiling is not None and np.isfinite(ceiling):
        ax.axvline(ceiling, color="C3", linestyle="--", label="price ceiling")
    ax.axhline(0, **GUIDE)
    ax.set(xlabel="price", ylabel="stock", title="Policy at each price")
    ax.legend(loc="best")
    return ax


def plot_plan(plan: Plan, ax: Axes | None = None) -> Axes:
    """Draw the purchases, the stock and the demand that a plan expects on each date.

    Parameters
    ----------
    plan
        From `plan`, for one item.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If the plan is of several items.
    """
    if np.ndim(plan.cost):
        raise ValueError("Only the plan of one item can be drawn.")
    ax = axes(ax)
    ax.bar(plan.times, plan.purchases, 0.8 * plan.calendar.period, color="C0", label="purchases")
    ax.plot(plan.times, plan.stock, color="black", label="stock before the order")
    ax.plot(plan.times, plan.demand, color="C1", label="demand")
    ax.axhline(0, **GUIDE)
    ax.set(xlabel="time", ylabel="quantity", title="What the plan expects")
    ax.legend()
    return ax


def plot_path(simulation: Simulation, ax: Axes | None = None) -> Axes:
    """Draw a simulated stock path, with its price on a second scale.

    Parameters
    ----------
    simulation
        From `simulate`.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If it was made without ``sample_path=True``.
    """
    if simulation.path is None:
        raise ValueError("The simulation has no path. Call simulate with sample_path=True.")
    ax, path = axes(ax), simulation.path
    ax.plot(path.time, path.stock, color="C0")
    ax.axhline(0, **GUIDE)
    ax.set(xlabel="time", title="A simulated path")
    ax.set_ylabel("stock", color="C0")
    prices = ax.twinx()
    prices.plot(path.time, path.price, color="0.5", linewidth=0.8)
    prices.set_ylabel("price", color="0.4")
    return ax
