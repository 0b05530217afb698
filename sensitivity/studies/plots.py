"""Drawing a study."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from sensitivity._common.axes import axes
from spotinv_jax.fields import check_output

if TYPE_CHECKING:
    from sensitivity import Study


def plot_study(result: "Study", of: str = "S", ax: Axes | None = None) -> Axes:
    """Draw the Sobol indices of one output with their intervals, the largest on top.

    Parameters
    ----------
    result
        From `study`.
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
    names, ax = result.ranked(check_output(of))[::-1], axes(ax)
    places = np.arange(len(names))
    for table, shift, colour, label in (
        ("ST", 0.2, "C0", "total (ST)"),
        ("S1", -0.2, "C9", "alone (S1)"),
    ):
        index, reach = (
            [getattr(result, t)[of][name] for name in names] for t in (table, f"{table}_conf")
        )
        ax.barh(places + shift, index, 0.4, xerr=reach, color=colour, label=label)
    remark = {"none": ": some points have no value", "constant": ": it is constant"}
    ax.set_yticks(places, names)
    ax.set(
        xlabel="share of the variance",
        xlim=(0, None),
        title=f"What moves {of}{remark.get(result.method[of], '')}",
    )
    ax.legend(loc="lower right")
    return ax
