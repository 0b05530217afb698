"""Drawing prices, curves and back-tests."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from sensitivity._common.axes import GUIDE, axes
from spotinv_jax.fields import suggest

if TYPE_CHECKING:
    from sensitivity import Backtest, ForwardFit, PriceHistory


def plot_prices(history: "PriceHistory", ax: Axes | None = None) -> Axes:
    """Draw a price history on a log scale, where the model's price is a random walk.

    Parameters
    ----------
    history
        From `read_prices`.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib import dates, ticker

    ax = axes(ax)
    ax.semilogy(history.dates, history.prices, linewidth=0.9)
    ax.xaxis.set_major_locator(dates.AutoDateLocator(minticks=3, maxticks=8))
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.yaxis.set_major_formatter(ticker.LogFormatter())
    ax.yaxis.set_minor_formatter(ticker.LogFormatter(minor_thresholds=(2, 0.5)))
    ax.set(ylabel="price", title="Price history")
    return ax


def plot_forward(fit: "ForwardFit", ax: Axes | None = None) -> Axes:
    """Draw a forward curve's prices, and the model's expected price through them.

    Parameters
    ----------
    fit
        From `fit_forward_curve`.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, order = axes(ax), np.argsort(fit.maturities)
    ax.plot(fit.maturities, fit.prices, "o", color="C0", fillstyle="none", label="quoted")
    ax.plot(
        [0, *fit.maturities[order]], [fit.y_bar, *fit.fitted[order]], color="C1", label="fitted"
    )
    ax.set(xlabel="years to delivery", ylabel="price", title="Forward curve")
    ax.legend()
    return ax


def plot_backtest(result: "Backtest", policy: str = "optimal", ax: Axes | None = None) -> Axes:
    """Draw the prices of a back-test, with a dot for each of one policy's orders.

    Parameters
    ----------
    result
        From `backtest`.
    policy
        Whose orders to mark.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If the test has no such policy.
    """
    if policy not in result.cost:
        raise ValueError(f"Unknown policy {policy!r}. {suggest(policy, list(result.cost))}")
    ax, orders = plot_prices(result.history, ax), result.orders[result.orders["policy"] == policy]
    ax.lines[-1].set(color="0.6", zorder=1)
    size = 60 * orders["quantity"] / orders["quantity"].max()
    ax.scatter(orders["date"], orders["price"], size, "C0", alpha=0.6, linewidths=0)
    ax.set_title(f"Orders of the {policy} policy (area is quantity)")
    return ax


def plot_savings(result: "Backtest", ax: Axes | None = None) -> Axes:
    """Draw what the optimal policy saved against its main rival, year by year.

    Parameters
    ----------
    result
        From `backtest`.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, rival = axes(ax), result.main_rival
    saving = result.saved_by_year(rival)
    if result.hedges is None:
        ax.bar(saving.index, saving, color=["C0" if x >= 0 else "C3" for x in saving])
    else:
        ax.bar(saving.index - 0.2, saving, 0.4, color="0.7", label="as it stands")
        ax.bar(saving.index + 0.2, result.saved_by_year(rival, hedged=True), 0.4, label="hedged")
        ax.legend()
    ax.axhline(0, **GUIDE)
    ax.locator_params(axis="x", integer=True)
    ax.yaxis.set_major_formatter("{x:,.12g}")
    names = {"flat": "a flat curve", "current": "your rule", "actual": "your purchases"}
    against = names.get(rival, "the formula")
    ax.set(ylabel="saving", title=f"Saving against {against}, by year")
    return ax
