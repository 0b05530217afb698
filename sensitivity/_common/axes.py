"""What all plots share."""

from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes

COLOURS = {"s": "C1", "S": "C0", "order_quantity": "C2", "cost": "C4"}
GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8}


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or new axes if it is None."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def drawable(text: str) -> str:
    """Return a user's `text`, or nothing if the plot's fonts would draw it as empty boxes."""
    families = matplotlib.rcParams["font.family"]
    fonts = [
        font_manager.get_font(font_manager.findfont(font_manager.FontProperties(family=[x])))
        for x in families
    ]
    return text if all(any(font.get_char_index(ord(x)) for font in fonts) for x in text) else ""
