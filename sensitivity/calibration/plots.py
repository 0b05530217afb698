"""Drawing a fit."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from sensitivity._common.axes import COLOURS, axes

if TYPE_CHECKING:
    from sensitivity import Calibration


def plot_fit(result: "Calibration", ax: Axes | None = None) -> Axes:
    """Draw the fitted against the target policies, or the costs if there are no others.

    Parameters
    ----------
    result
        From `calibrate`.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, table = axes(ax), result.to_pandas()
    levels = table[table["output"] != "cost"]
    table = table if levels.empty else levels
    by_price = table["y_bar"].nunique() > 1
    table = table.assign(x=table["y_bar"] if by_price else table["row"] + 1).sort_values("x")
    for output, rows in table.groupby("output"):
        x, colour = rows["x"], COLOURS[output]
        ax.plot(x, rows["target"], "o", color=colour, fillstyle="none", label=f"{output}, target")
        ax.plot(x, rows["fitted"], ".-", color=colour, label=f"{output}, fitted")
    ax.set(xlabel="price" if by_price else "row", ylabel="cost" if levels.empty else "stock")
    ax.set_title(f"Fit of {', '.join(result.fit)}")
    ax.legend()
    return ax
