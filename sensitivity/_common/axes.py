"""What all plots share."""

from typing import Any

from matplotlib.axes import Axes

COLOURS = {"s": "C1", "S": "C0", "order_quantity": "C2", "cost": "C4"}
GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8}


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or new axes if it is None."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]
